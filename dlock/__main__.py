"""``python -m dlock`` is the ``dlock`` command."""

from dlock.cli import main

if __name__ == "__main__":
    main(prog_name="dlock")

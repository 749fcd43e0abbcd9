"""Starting the command as if the user had: the same files, environment and signal settings."""

import contextlib
import errno
import os
import signal
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from dlock.cli.run._terminal import Terminal, say
from dlock.cli.run._tripwires import Tripwire

EXIT_CANNOT_RUN = 126
EXIT_NOT_FOUND = 127


def environment() -> dict[str, str]:
    """Without the LC_CTYPE that Python sets for itself in the C locale, as under cron."""
    env = dict(os.environ)
    if "LC_CTYPE" in env:
        with contextlib.suppress(OSError):
            given = os.fsdecode(Path("/proc/self/environ").read_bytes()).split("\0")
            del env["LC_CTYPE"]
            env.update(item.partition("=")[::2] for item in given if item.startswith("LC_CTYPE="))
    return env


def launch(argv: Sequence[str], env: dict[str, str], mask: set[int], terminal: Terminal) -> int:
    """Returns the pid of the command, which leads a new process group."""
    tripwire = Tripwire()
    pid = os.fork()
    if pid == 0:
        try:
            os.setpgid(0, 0)
            tripwire.arm(os.getpid())
            if terminal.alone:
                terminal.lend(os.getpid())
            _become(argv, env, mask)
        finally:
            os._exit(EXIT_CANNOT_RUN)
    # On both sides, so that the group exists whichever runs first.
    with contextlib.suppress(OSError):
        os.setpgid(pid, pid)
    return pid


def _become(argv: Sequence[str], env: dict[str, str], mask: set[int]) -> NoReturn:
    # Undo what Python did at start-up.
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    try:
        _search(argv, env)
    except FileNotFoundError:
        if "/" in argv[0] and Path(argv[0]).exists():
            say(f"{argv[0]!r}: its interpreter was not found")
        else:
            hint = "; for a command line, use -c" if " " in argv[0] else ""
            say(f"{argv[0]!r}: command not found{hint}")
        os._exit(EXIT_NOT_FOUND)
    except OSError as error:
        say(f"{argv[0]!r}: {error.strerror}")
        os._exit(EXIT_CANNOT_RUN)


def _search(argv: Sequence[str], env: dict[str, str]) -> NoReturn:
    """execvp(3). Python's own passes over a script without #!, for a later one of its name."""
    name, *args = argv
    if not name:
        raise FileNotFoundError
    if "/" in name:
        _execute(name, name, args, env)
    refusal: OSError | None = None
    for directory in os.get_exec_path(env):
        try:
            _execute(f"{directory or '.'}/{name}", name, args, env)
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            refusal = refusal or error
    raise refusal or FileNotFoundError


def _execute(path: str, name: str, args: list[str], env: dict[str, str]) -> NoReturn:
    try:
        os.execve(path, [name, *args], env)
    except OSError as error:
        if error.errno != errno.ENOEXEC or _is_binary(path):
            raise
    os.execve("/bin/sh", ["/bin/sh", "--", path, *args], env)


def _is_binary(path: str) -> bool:
    """As a shell tells: a program for another machine must not be read as a script."""
    with Path(path).open("rb") as file:
        return b"\0" in file.readline(128)

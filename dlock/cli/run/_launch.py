"""Starting the command as if the user had: the same files, environment and signal settings."""

import contextlib
import errno
import os
import signal
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from dlock.cli.run._processes import DeadMansSwitch
from dlock.cli.run._terminal import Terminal, say

EXIT_CANNOT_RUN = 126
EXIT_NOT_FOUND = 127


def environment() -> dict[str, str]:
    """The environment as dlock got it. In the C locale, as under cron, Python sets LC_CTYPE."""
    env = dict(os.environ)
    if "LC_CTYPE" in env:
        with contextlib.suppress(OSError):
            given = os.fsdecode(Path("/proc/self/environ").read_bytes()).split("\0")
            del env["LC_CTYPE"]
            env.update(item.partition("=")[::2] for item in given if item.startswith("LC_CTYPE="))
    return env


def launch(argv: Sequence[str], env: dict[str, str], mask: set[int], terminal: Terminal) -> int:
    """Start the command in a new process group, with the signal mask `mask`. Returns its pid."""
    switch = DeadMansSwitch()  # stays open for as long as the watchdog lives
    pid = os.fork()
    if pid == 0:
        try:
            os.setpgid(0, 0)
            switch.arm(os.getpid())
            if terminal.alone_in_job:
                terminal.lend(os.getpid())
            _exec_or_exit(argv, env, mask)
        finally:
            os._exit(EXIT_CANNOT_RUN)
    # Parent and child both set the group, so that it exists whichever of them runs first.
    with contextlib.suppress(OSError):
        os.setpgid(pid, pid)
    return pid


def _exec_or_exit(argv: Sequence[str], env: dict[str, str], mask: set[int]) -> NoReturn:
    # Restore the signal actions that Python changed when it started.
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    try:
        _execvp(argv, env)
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


def _execvp(argv: Sequence[str], env: dict[str, str]) -> NoReturn:
    """Like execvp(3). `os.execvp` would skip a script that has no #!, and search on in PATH."""
    name, *args = argv
    if not name:
        raise FileNotFoundError
    if "/" in name:
        _execute(name, name, args, env)
    first_error: OSError | None = None
    for directory in os.get_exec_path(env):
        try:
            _execute(f"{directory or '.'}/{name}", name, args, env)
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            first_error = first_error or error
    raise first_error or FileNotFoundError


def _execute(path: str, name: str, args: list[str], env: dict[str, str]) -> NoReturn:
    try:
        os.execve(path, [name, *args], env)
    except OSError as error:
        if error.errno != errno.ENOEXEC or _is_binary(path):
            raise
    os.execve("/bin/sh", ["/bin/sh", "--", path, *args], env)


def _is_binary(path: str) -> bool:
    """The test that shells use, so that a binary for another machine is not run as a script."""
    with Path(path).open("rb") as file:
        return b"\0" in file.readline(128)

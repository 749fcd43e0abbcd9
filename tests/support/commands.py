"""Running the operator's commands: in this process, which is quick, or as a child on a terminal."""

import contextlib
import json
import os
import pty
import select
import sys
import termios

from click.testing import CliRunner

from dlock.cli import main

from .processes import Child
from .waiting import eventually

DLOCK = [sys.executable, "-m", "dlock"]


class Commands:
    """`cli("ls")` runs a command on one server and namespace, and checks its exit status."""

    def __init__(self, url, namespace):
        self.options = ["--url", url, "--namespace", namespace]

    def __call__(self, command, *args, status=0, **more):
        result = CliRunner().invoke(
            main, [command, *self.options, *args], catch_exceptions=False, **more
        )
        assert result.exit_code == status, result.output
        return result

    def json(self, command, *args, status=0):
        return json.loads(self(command, "--json", *args, status=status).stdout)

    def argv(self, command, *args):
        return [*DLOCK, command, *self.options, *args]

    def on_terminal(self, command, *args, **options):
        return contextlib.closing(Terminal(self.argv(command, *args), **options))


class Terminal(Child):
    def __init__(self, argv, columns=120, lines=24, **env):
        self._ours, self._theirs = pty.openpty()
        self.output = b""
        self.resize(columns, lines)
        unsized = {k: v for k, v in os.environ.items() if k not in ("COLUMNS", "LINES")}
        env = unsized | {"TERM": "xterm", "NO_COLOR": "1", "PYTHONIOENCODING": "utf-8"} | env
        self.launch(argv, stdin=self._theirs, stdout=self._theirs, stderr=self._theirs, env=env)

    def resize(self, columns, lines):
        termios.tcsetwinsize(self._ours, (lines, columns))

    def modes(self):
        return termios.tcgetattr(self._theirs)[3]

    def read(self):
        while select.select([self._ours], [], [], 0)[0]:
            self.output += os.read(self._ours, 65536)
        return self.output.decode(errors="replace").replace("\r\n", "\n")

    def expect(self, text):
        """Wait for the text, and forget the output up to it."""
        try:
            eventually(lambda: text in self.read())
        except AssertionError:
            raise AssertionError(f"no {text!r} in {self.read()!r}") from None
        before, _, self.output = self.output.partition(text.encode())
        return before.decode(errors="replace")

    def type(self, keys):
        os.write(self._ours, keys.encode())

    def status(self):
        eventually(lambda: self.read() is not None and self.process.poll() is not None)
        return self.process.returncode

    def close(self):
        self.kill()
        os.close(self._ours)
        os.close(self._theirs)

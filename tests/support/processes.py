"""Child processes that cannot outlive the test run, and ports that nobody else can take."""

import functools
import os
import signal
import socket
import subprocess
import sys

from .waiting import PATIENCE, STARTUP, eventually


def _new_reaper():
    # Its input ends when this process does, even by SIGKILL. It then kills its own group.
    return subprocess.Popen(
        ["sh", "-c", "read _; kill -s KILL 0"],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        process_group=0,
    )


_reaper = functools.cache(_new_reaper)


class Child:
    def launch(self, argv, **options):
        self.process = subprocess.Popen(argv, process_group=_reaper().pid, **options)

    @property
    def pid(self):
        return self.process.pid

    def signal(self, number):
        self.process.send_signal(number)

    def pause(self):
        self.signal(signal.SIGSTOP)
        os.waitpid(self.pid, os.WUNTRACED)

    def resume(self):
        self.signal(signal.SIGCONT)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Service:
    """`python ...`, run in `directory`. Closing it also kills every process that it started."""

    def __init__(self, directory, *argv, path, **options):
        env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path))}
        self._reaper = _new_reaper()
        self._log = directory / f"service-{self._reaper.pid}.log"
        with self._log.open("wb") as log:
            options |= {"env": env, "cwd": directory, "stdout": log, "stderr": log}
            self.process = subprocess.Popen(
                [sys.executable, *argv],
                stdin=subprocess.DEVNULL,
                process_group=self._reaper.pid,
                **options,
            )

    def log(self):
        return self._log.read_text()

    def wait_for_log(self, text):
        """Waits for the line with which the program says that it has started."""
        eventually(lambda: text in self.log(), within=STARTUP)

    def stop(self):
        self.process.terminate()
        self.process.wait(PATIENCE)

    def close(self):
        self._reaper.communicate()
        self.process.wait()
        print(self.log())


def reserve_port():
    """A loopback socket that is bound but not listening, so its port refuses connections."""
    sock = socket.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind(("127.0.0.1", 0))
    return sock

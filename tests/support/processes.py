"""Child processes that cannot outlive the test run, and ports that nobody else can take."""

import functools
import os
import signal
import socket
import subprocess


@functools.cache
def _reaper():
    # Its input ends when this process does, even by SIGKILL. It then kills its own group.
    return subprocess.Popen(
        ["sh", "-c", "read _; kill -s KILL 0"],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        process_group=0,
    )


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


def reserve_port():
    """A loopback socket that is bound but not listening, so its port refuses connections."""
    sock = socket.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind(("127.0.0.1", 0))
    return sock

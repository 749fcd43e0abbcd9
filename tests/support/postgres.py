"""A real PostgreSQL on loopback, with a data directory of its own."""

import os
import pwd
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psycopg

from .processes import Child, reserve_port
from .waiting import STARTUP, eventually


def programs():
    """The directory of `initdb` and `postgres`, or None. Debian keeps them off the PATH."""
    if chosen := os.environ.get("DLOCK_TEST_POSTGRES"):
        return Path(chosen)
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    return Path(found).resolve().parent if found else None


class Postgres(Child):
    """`url` is the superuser's."""

    def __init__(self):
        # PostgreSQL refuses to run as root, and no other user may enter pytest's directories.
        self._directory = tempfile.TemporaryDirectory(prefix="dlock-postgres-")
        home = Path(self._directory.name)
        options = {"cwd": home, "stdin": subprocess.DEVNULL}
        password = secrets.token_hex()
        (home / "password").write_text(password)
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            for path in (home, home / "password"):
                os.chown(path, nobody.pw_uid, nobody.pw_gid)

        initdb = "-D data -U test -A scram-sha-256 --pwfile=password -E UTF8 --no-locale --no-sync"
        subprocess.run([programs() / "initdb", *initdb.split()], check=True, **options)

        with reserve_port() as reservation:
            port = reservation.getsockname()[1]
            if sys.platform != "linux":  # only Linux lets a server listen beside the reservation
                reservation.close()
            self.url = f"postgresql://test:{password}@127.0.0.1:{port}/postgres"
            argv = f"-D data -h 127.0.0.1 -p {port} -c unix_socket_directories= -c fsync=off"
            self._log = home / "server.log"
            with self._log.open("wb") as log:
                argv = [programs() / "postgres", *argv.split()]
                self.launch(argv, stdout=log, stderr=log, **options)
            eventually(self._ready, within=STARTUP)

    def _ready(self):
        assert self.process.poll() is None, self._log.read_text()
        try:
            psycopg.connect(self.url).close()
        except psycopg.OperationalError:
            return False
        return True

    def close(self):
        self.signal(signal.SIGQUIT)  # unlike SIGKILL, this frees the server's shared memory
        self.process.wait()
        self._directory.cleanup()

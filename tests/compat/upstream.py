"""Runs redis-py's own lock tests on dlock.compat, with a throwaway server. It needs the network.

The tests come from the source distribution of the installed version. Arguments go to pytest.
"""

import collections
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest
import redis

import dlock.compat
import dlock.compat.asyncio
from dlock.embedded import Server

SUITES = {
    "tests/test_lock.py": dlock.compat.Lock,
    "tests/test_asyncio/test_lock.py": dlock.compat.asyncio.Lock,
}


class Substitute:
    """A pytest plugin: puts our class in place of redis-py's, and checks that it is used."""

    def __init__(self):
        self.counts = collections.Counter()

    @pytest.fixture(autouse=True)
    def _substitute(self, request, monkeypatch, caplog):
        ours, made = SUITES[request.node.nodeid.partition("::")[0]], []
        (theirs,) = ours.__bases__
        original = theirs.__init__

        def record(lock, *args, **kwargs):
            made.append(type(lock))
            original(lock, *args, **kwargs)

        monkeypatch.setattr(request.module, "Lock", ours)
        monkeypatch.setattr(theirs, "__init__", record)
        yield
        assert set(made) <= {ours}, "it ran on redis-py's class"
        assert not [r for r in caplog.get_records("call") if "falls back" in r.getMessage()]
        self.counts[f"{ours.__module__}.Lock" if made else "a class of the test's own"] += 1

    def pytest_terminal_summary(self, terminalreporter):
        for kind, count in self.counts.items():
            terminalreporter.write_line(f"{count} tests ran on {kind}")


def pip(*words):
    command = [sys.executable, "-m", "pip", *map(str, words), "-q", "--disable-pip-version-check"]
    subprocess.run(command, check=True)


def fetch(directory):
    """Returns the unpacked source tree."""
    source_only = "--no-binary", ":all:", "--no-build-isolation"
    pip("download", *source_only, "--no-deps", "--dest", directory, f"redis=={redis.__version__}")
    with tarfile.open(next(directory.glob("redis-*.tar.gz"))) as archive:
        # Without its redis package, which would hide the installed one.
        wanted = [m for m in archive if Path(m.name).parts[1] in ("tests", "pyproject.toml")]
        archive.extractall(directory, wanted, filter="data")
    tree = directory / f"redis-{redis.__version__}"
    # Not into the environment, where it would take over dlock's own async tests.
    pip("install", "--no-deps", "--target", directory / "plugins", "pytest-asyncio")
    sys.path.insert(0, str(directory / "plugins"))
    return tree


def main():
    os.environ.pop("RE_CLUSTER", None)  # with it, their conftest ignores the URLs below
    with tempfile.TemporaryDirectory(prefix="dlock-compat-") as directory, Server() as server:
        os.chdir(fetch(Path(directory)))
        # They flush what these name, and the defaults are the usual ports of localhost.
        options = [f"--redis-{kind}={server.url}" for kind in ("url", "mod-url", "ssl-url")]
        options += [f"--sentinels=127.0.0.1:{server.port}", "-p", "no:valkey", "-q"]
        return pytest.main([*SUITES, *options, *sys.argv[1:]], plugins=[Substitute()])


if __name__ == "__main__":
    sys.exit(main())

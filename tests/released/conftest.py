"""The release, taken from git's history and run in a process of its own.

`old` is a client in that process, and `client` one of the current code. Asking for `one` and
`other` runs a test twice, with each of the two in each part. Only the public interface is used.

Leases are `LONG`, so the first renewal comes well after a test has run out of patience: a waiter
that gets through was woken.
"""

import contextlib
import shutil
import subprocess
from pathlib import Path

import pytest

from released import remote
from support.waiting import LONG

RELEASE = "f7e182ce7a3f332f9b726085a84297e34a6f7704"
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def old_source(tmp_path_factory):
    def git(*args, check):
        return subprocess.run(["git", *args], cwd=ROOT, capture_output=True, check=check)

    if not shutil.which("git") or git("cat-file", "-e", RELEASE, check=False).returncode:
        pytest.skip(f"needs git, and a clone with the release {RELEASE[:7]} in its history")
    source = tmp_path_factory.mktemp("release").resolve()
    archive = git("archive", RELEASE, "dlock", "lua", check=True).stdout
    subprocess.run(["tar", "-xf", "-"], cwd=source, input=archive, check=True)
    return source


@pytest.fixture(scope="session")
def _old_process(old_source):
    with contextlib.closing(remote.Process(old_source, old_source / "socket")) as process:
        assert remote.Caller(process)(remote.location) == str(old_source) != remote.location()
        yield process


@pytest.fixture
def in_release(_old_process):
    """`in_release(fn, ...)` calls a function where `dlock` is the release."""
    return remote.Caller(_old_process)


@pytest.fixture
def old(in_release, url, namespace, stage):
    """It asks for `stage` to be closed before it, which ends the waits of that stage's actors."""
    client = in_release(remote.connect, url, namespace=namespace, lease=LONG)
    yield client
    client.close()


@pytest.fixture(params=["old-new", "new-old"])
def _versions(request, old, client):
    return (old, client) if request.param == "old-new" else (client, old)


@pytest.fixture
def one(_versions):
    return _versions[0]


@pytest.fixture
def other(_versions):
    return _versions[1]

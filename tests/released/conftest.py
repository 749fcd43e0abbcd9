"""Each release, taken from git's history and run in a process of its own.

A test runs once for each release, or for those that its mark `since` or `before` selects. `old` is
a client in the release's process, and `client` one of the current code. Asking for `one` and
`other` runs a test twice, with each of the two in each part.

Leases are `LONG`, so the first renewal comes well after a test has run out of patience: a waiter
that gets through was woken.
"""

import contextlib
import functools
import shutil
import subprocess
from pathlib import Path

import pytest

from released import remote
from support.waiting import LONG

RELEASES = {  # oldest first
    "f7e182c": "f7e182ce7a3f332f9b726085a84297e34a6f7704",
    "f843618": "f843618ce29ebf785c403d25c5367b8119cd98b4",
}
ROOT = Path(__file__).parents[2]


def pytest_generate_tests(metafunc):
    if "release" not in metafunc.fixturenames:
        return
    names = list(RELEASES)
    if mark := metafunc.definition.get_closest_marker("since"):
        names = names[names.index(*mark.args) :]
    if mark := metafunc.definition.get_closest_marker("before"):
        names = names[: names.index(*mark.args)]
    # One xdist worker runs all the tests of a release, so that its process is started only once.
    groups = [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in names]
    metafunc.parametrize("release", groups)


def unpack(commit, directory):
    def git(*args, check):
        return subprocess.run(["git", *args], cwd=ROOT, capture_output=True, check=check)

    if not shutil.which("git") or git("cat-file", "-e", commit, check=False).returncode:
        pytest.skip(f"needs git, and a clone with the release {commit[:7]} in its history")
    archive = git("archive", commit, "dlock", "lua", check=True).stdout
    subprocess.run(["tar", "-xf", "-"], cwd=directory, input=archive, check=True)


@pytest.fixture(scope="session")
def _process_of(tmp_path_factory):
    @functools.cache
    def start(release):
        source = tmp_path_factory.mktemp("release").resolve()
        unpack(RELEASES[release], source)
        process = remote.Process(source, source / "socket")
        stack.callback(process.close)
        assert remote.Caller(process)(remote.location) == str(source) != remote.location()
        return process

    with contextlib.ExitStack() as stack:
        yield start


@pytest.fixture
def old_source(_process_of, release):
    """The directory that has the release's `dlock`."""
    return _process_of(release).source


@pytest.fixture
def in_release(_process_of, release):
    """`in_release(fn, ...)` calls a function where `dlock` is the release."""
    return remote.Caller(_process_of(release))


@pytest.fixture
def old(in_release, url, namespace, stage):
    """It asks for `stage` to be closed before it, which ends the waits of that stage's actors."""
    client = in_release(remote.connect, url, namespace=namespace, lease=LONG)
    yield client
    client.close()


@pytest.fixture(params=["old-new", "new-old"])
def ordered(request):
    """`ordered(old, new)` gives the two in that order, and in the test's second run swapped."""
    return lambda old, new: (old, new) if request.param == "old-new" else (new, old)


@pytest.fixture
def one(ordered, old, client):
    return ordered(old, client)[0]


@pytest.fixture
def other(ordered, old, client):
    return ordered(old, client)[1]

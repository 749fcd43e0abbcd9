"""All that a release offered is still there. More may be, if it asks nothing more of callers."""

import subprocess
import sys

import pytest

from released import remote, surface


def breaches(old, new):
    (offered, demanded), (offers, demands) = old, new
    found = []
    for path, promises in offered.items():
        if path not in offers:
            found.append(f"{path} is gone")
            continue
        found += [f"{path} no longer {promise}" for promise in promises - offers[path]]
        more = demands.get(path, set()) - demanded.get(path, set())
        found += [f"{path} now {demand}" for demand in more]
    return sorted(found)


def test_the_library(in_release, url, namespace):
    old = offered, _ = in_release(surface.library, url, namespace)
    assert "gives a dlock.ReadLock" in offered["dlock.RWLock.read"]
    assert "is called and awaited" in offered["dlock.asyncio.Condition.acquire"]
    assert "can be subscripted" in offered["dlock.Hold"]
    found = breaches(old, surface.library(url, namespace, only=offered))
    assert not found, "\n".join(found)


@pytest.mark.since("f843618")
def test_compat_and_celery(in_release):
    old = offered, _ = in_release(surface.integrations)
    assert "derives from redis.lock.Lock" in offered["dlock.compat.Lock"]
    assert "is awaited" in offered["dlock.compat.asyncio.Lock.acquire"]
    assert "is 0 by default" in offered["dlock.celery.Gated.job_priority"]
    found = breaches(old, surface.integrations(only=offered))
    assert not found, "\n".join(found)


def test_the_commands_and_their_options(in_release):
    old = offered, _ = in_release(surface.commands)
    assert "takes --no-fair with 0 values" in offered["dlock run"]
    found = breaches(old, surface.commands())
    assert not found, "\n".join(found)


def test_importing_dlock_is_enough_for_asyncio():
    script = "import dlock; dlock.asyncio.Client"
    subprocess.run(
        [sys.executable, "-c", script], check=True, **remote.importing(remote.location())
    )

"""The decorator that names a lock after its function's arguments."""

import asyncio
import dataclasses
import enum
import functools
import inspect
import time
import types

import pytest

import dlock
from support.waiting import BRIEF, LONG, STEADY, eventually, takes


@pytest.fixture
def synchronized(client, stage, flavor):
    """Decorates a blocking function, whichever the client."""

    def decorate(function, name, **options):
        if flavor == "threads":
            return client.synchronized(name, **options)(function)

        @client.raw.synchronized(name, **options)
        @functools.wraps(function)
        async def twin(*args, **kwargs):
            return await asyncio.to_thread(function, *args, **kwargs)

        return lambda *args, **kwargs: stage.loop.call(lambda: twin(*args, **kwargs))

    return decorate


@pytest.fixture
def other(stage):
    return stage.connect(flavor="threads")


class Color(str, enum.Enum):  # noqa: UP042
    RED = "red"


def test_the_name_comes_from_each_calls_arguments(synchronized, other):
    def held(order, kind="sale", *, width=3):
        return [info.name for info in other.infos()]

    held = synchronized(held, "{{{kind}}}:{order.ids[0]:>0{width}}")
    order = types.SimpleNamespace(ids=[7])
    assert held(order) == ["{sale}:007"]
    assert held(kind=Color.RED, order=order, width=1) == ["{red}:7"]
    assert held(order, "{width} <a at 0x1>") == ["{{width} <a at 0x1>}:007"]
    assert other.infos() == []


Tagged = dataclasses.make_dataclass("Tagged", ["tags"])


@pytest.mark.parametrize("value", [object(), (1, object()), {"a"}, {"a": 1}, [Tagged({"a"})]])
@pytest.mark.threads
def test_a_value_whose_text_differs_between_processes_is_refused(synchronized, value):
    with pytest.raises(TypeError, match="between processes"):
        synchronized(lambda value: pytest.fail("it ran"), "a:{value}")(value)


@pytest.mark.parametrize(
    ("name", "options", "error"),
    [
        ("{missing}", {}, "no such argument"),
        ("{}", {}, "no such argument"),
        ("{id:{missing}}", {}, "no such argument"),
        ("{id", {}, "expected"),
        ("", {}, "name"),
        (len, {}, "needs a name"),
        ("a", {"if_busy": "wait"}, "if_busy"),
        ("a", {"timeout": -2}, "timeout"),
        ("a", {"at_least": -1}, "at_least"),
        ("a", {"lease": 0}, "lease"),
    ],
)
def test_mistakes_are_found_when_decorating(synchronized, name, options, error):
    with pytest.raises((ValueError, TypeError), match=error):
        synchronized(lambda id, **others: None, name, **options)


async def test_each_client_takes_only_its_own_kind_of_function(aclient, other):
    async def coroutine(): ...

    def generator():
        yield

    for client, function in ((other, coroutine), (other, generator), (aclient, generator)):
        with pytest.raises(TypeError):
            client.synchronized("a")(function)
    assert inspect.iscoroutinefunction(aclient.synchronized("a")(coroutine))


@pytest.mark.threads
def test_it_is_reentrant_and_works_on_methods(client):
    class Account:
        id = 42

        @client.synchronized("account:{self.id}", if_busy="skip")
        def depth(self, more):
            """Its docstring."""
            return self.depth(more - 1) if more else client.lock("account:42").hold_count

    assert (Account().depth(2), Account.depth.__doc__) == (3, "Its docstring.")


def test_a_busy_lock_is_waited_for_raised_or_skipped(synchronized, other, spawn):
    job = functools.partial(synchronized, lambda: "ran", "name")
    with other.lock("name"):
        assert job(if_busy="skip")() is None
        with takes(at_least=BRIEF):
            assert job(if_busy="skip", timeout=BRIEF)() is None
        with pytest.raises(dlock.AcquireTimeout):
            job(timeout=0)()
        waiting = spawn(job())
        eventually(other.lock("name").queue_length, 1)
    assert waiting.result() == "ran"


def test_skip_does_not_hide_the_functions_own_timeout(synchronized):
    def job():
        raise dlock.AcquireTimeout("another lock")

    with pytest.raises(dlock.AcquireTimeout, match="another lock"):
        synchronized(job, "name", if_busy="skip")()


@pytest.mark.parametrize("fails", [False, True])
def test_at_least_makes_a_job_run_once(synchronized, client, other, fails):
    def job():
        runs.append(None)
        assert not fails

    runs, job = [], synchronized(job, "name", if_busy="skip", at_least=LONG, lease=STEADY)
    for _ in range(3):
        try:
            job()
        except AssertionError:
            assert fails
    client.close()
    assert len(runs) == 1
    assert LONG - 10 < other.info("name").holders[0].expires_in <= LONG


def test_at_least_counts_from_the_start_and_then_lets_the_next_in(synchronized, other):
    with takes(at_least=BRIEF):
        synchronized(lambda: None, "name", at_least=BRIEF)()
        with other.lock("name"):
            pass
    synchronized(lambda: time.sleep(BRIEF), "name", at_least=BRIEF)()
    assert other.info("name") is None


@pytest.mark.threads
def test_at_least_outlasts_a_killed_process(worker, other):
    victim = worker()
    job = f"client.synchronized('name', at_least={LONG}, lease={STEADY})"
    victim.start(f"import time; {job}(lambda: time.sleep(600))()")
    eventually(lambda: (info := other.info("name")) and info.holders[0].expires_in > STEADY)
    victim.kill()
    assert not other.lock("name").acquire(timeout=2 * STEADY)

"""A question gives up after about a second, so that it cannot stall a health check."""

import pytest

import dlock
from support.waiting import SLACK, takes

QUESTIONS = {
    "leader": lambda client: client.election("name").leader(),
    "locked": lambda client: client.lock("name").locked(),
    "queue_length": lambda client: client.lock("name").queue_length(),
    "info": lambda client: client.lock("name").info(),
    "client.info": lambda client: client.info("name"),
    "infos": lambda client: client.infos(),
    "multilock": lambda client: client.multilock(["name", "other"]).locked(),
    "available": lambda client: client.semaphore("name", 1).available(),
    "condition": lambda client: client.lock("name").condition().queue_length(),
    "count": lambda client: client.latch("name", 1).count(),
    "n_waiting": lambda client: client.barrier("name", 2).n_waiting,
    "stats": lambda client: client.jobs("name", 1).stats(),
}


@pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)
def test_a_silent_server_is_an_error_within_a_second(connect, proxy, ask):
    client = connect(proxy.url)
    ask(client)
    proxy.blackhole()
    with takes(at_most=1 + SLACK), pytest.raises(dlock.UnavailableError):
        ask(client)

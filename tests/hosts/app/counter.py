"""The app that every host runs: a count in a file, which nothing but the lock protects.

The request that finds it at 0 stays inside until the host is full of others, and for longer than
a lease. So a lock that lets two in, or that is not renewed, fails however the host schedules them.
"""

import asyncio
import contextlib
import os
import time
import uuid
from pathlib import Path

import dlock
import dlock.asyncio
from support.waiting import LONG, STEADY, eventually

AT_ONCE = int(os.environ["COUNTER_AT_ONCE"])
ARRIVALS, COUNT = Path("arrivals"), Path("count")
PAUSE = 0.005

client = dlock.Client(namespace=os.environ["COUNTER_NAMESPACE"], lease=LONG)
aclient = dlock.asyncio.Client(namespace=os.environ["COUNTER_NAMESPACE"], lease=LONG)
lock, alock = client.lock("counter"), aclient.lock("counter")

# A hold and a wait, so that a parent has all its connections and threads when it forks.
with client.lock(f"import:{os.getpid()}"):
    assert not client.lock("busy").acquire(timeout=0.05)


def arrive():
    with ARRIVALS.open("a") as file:
        print(os.getpid(), file=file)


def _read():
    return int(COUNT.read_text() or 0)  # empty only if another is writing


def _linger():
    time.sleep(STEADY)
    eventually(lambda: len(ARRIVALS.read_text().split()) >= AT_ONCE)


def add_one():
    if not (count := _read()):
        with client.lock(uuid.uuid4().hex, lease=STEADY):
            _linger()
    time.sleep(PAUSE)
    COUNT.write_text(str(count + 1))
    return "ok"


async def add_one_async():
    if not (count := _read()):
        async with aclient.lock(uuid.uuid4().hex, lease=STEADY):
            await asyncio.to_thread(_linger)
    await asyncio.sleep(PAUSE)
    COUNT.write_text(str(count + 1))  # noqa: ASYNC240
    return "ok"


def serve(lock=lock):
    arrive()
    with lock:
        return add_one()


async def serve_async():
    arrive()
    async with alock:
        return await add_one_async()


def wsgi(environ, start_response):
    body = serve(contextlib.nullcontext() if environ["PATH_INFO"] == "/unlocked" else lock)
    start_response("200 OK", [("Content-Length", str(len(body)))])
    return [body.encode()]

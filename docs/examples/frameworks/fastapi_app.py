"""Locks in FastAPI endpoints, dependencies and background tasks.

cd docs/examples/frameworks
DLOCK_URL=redis://localhost:6379 uvicorn fastapi_app:app
curl -X POST localhost:8000/accounts/42/async
"""

import asyncio
import contextlib
import time
import uuid
from typing import Annotated

from fastapi import BackgroundTasks, Depends, FastAPI, HTTPException
from fastapi.responses import JSONResponse

import dlock
import dlock.asyncio

# One for `async def` and one for `def`. They contend for the same locks.
locks = dlock.asyncio.Client(namespace="examples")
thread_locks = dlock.Client(namespace="examples")


@contextlib.asynccontextmanager
async def lifespan(app):
    with thread_locks:
        async with locks:
            yield


app = FastAPI(lifespan=lifespan)


@app.exception_handler(dlock.DlockError)
async def refuse(request, error):
    busy = isinstance(error, dlock.AcquireTimeout | dlock.QueueFull)
    return JSONResponse({"detail": type(error).__name__}, 429 if busy else 503)


def work(grant, seconds):
    start = time.time()
    time.sleep(seconds)
    return {"token": grant.token, "start": start, "end": time.time()}


@app.post("/accounts/{account}/async")
async def in_a_task(account: int, seconds: float = 0):
    async with locks.lock(f"account:{account}", fair=True).hold(timeout=10) as grant:
        return await asyncio.to_thread(work, grant, seconds)  # A blocked loop renews nothing.


@app.post("/accounts/{account}/sync")
def in_a_thread(account: int, seconds: float = 0):
    with thread_locks.lock(f"account:{account}", fair=True).hold(timeout=10) as grant:
        return work(grant, seconds)


async def account_lock(account: int):
    """The dependency to prefer, also for `def` endpoints: its waiters take up no thread."""
    async with locks.lock(f"account:{account}", fair=True).hold(timeout=10) as grant:
        yield grant


def sync_account_lock(account: int):
    with thread_locks.lock(f"account:{account}", fair=True).hold(timeout=10) as grant:
        yield grant


# scope="function" releases before the response is sent, so that a loss can still be reported.
@app.post("/accounts/{account}/async-dependency")
def by_async_dependency(
    grant: Annotated[dlock.Grant, Depends(account_lock, scope="function")], seconds: float = 0
):
    return work(grant, seconds)


@app.post("/accounts/{account}/sync-dependency")
def by_sync_dependency(
    grant: Annotated[dlock.Grant, Depends(sync_account_lock, scope="function")], seconds: float = 0
):
    return work(grant, seconds)


@app.post("/tenants/{tenant}/jobs")
async def run_job(tenant: str, seconds: float = 0):
    gate = locks.semaphore(f"jobs:{tenant}", 2, fair=True, max_queue=3)
    async with gate.hold(timeout=30) as grant:
        return await asyncio.to_thread(work, grant, seconds)


@app.post("/exports/{report}", status_code=202)
def start_export(report: str, background: BackgroundTasks, pages: int = 1):
    # The background task releases, on another thread, so the owner is named. It never runs if the
    # response fails, so the hold is not renewed by itself.
    lock = thread_locks.lock(f"export:{report}", owner=uuid.uuid4().hex, renew=False, lease=60)
    if not lock.acquire(blocking=False):
        raise HTTPException(409, "this export is already running")
    background.add_task(export, lock, pages)
    return {"token": lock.token}


def export(lock, pages):
    try:
        for _ in range(pages):
            lock.extend()  # Progress earns another lease.
            with thread_locks.lock("printer"):
                time.sleep(0.01)
    finally:
        lock.release()

"""A web service whose replicas elect one of themselves to start a billing run every second.

cd docs/examples/frameworks
export DLOCK_URL=redis://localhost:6379 BILLING_URL=http://localhost:9000/runs
uvicorn leader_app:app --port 8001    # and more replicas, on other ports
curl localhost:8001/health
"""

import asyncio
import contextlib
import logging
import os
import socket
import urllib.request

from fastapi import FastAPI
from fastapi.responses import JSONResponse

import dlock

BILLING_URL = os.environ["BILLING_URL"]
INTERVAL = float(os.environ.get("INTERVAL", "1"))
LEASE = float(os.environ.get("LEASE", "10"))  # how long a crash leaves the service without a leader
MAX_HOLD = float(os.environ.get("MAX_HOLD", "20"))  # the same for a hang; above the slowest round
REPLICA = f"{socket.gethostname()}:{os.getpid()}"

logging.basicConfig(level=logging.INFO)
log = logging.getLogger(__name__)

# The blocking client gives the leader's work a thread of its own, away from the event loop.
client = dlock.Client(namespace="examples", lease=LEASE, restart_grace=True)
election = client.election("billing", value=REPLICA, max_hold=MAX_HOLD)


def start_billing_run(token):
    # A call can arrive after its leader was replaced, so the receiver should refuse a token that
    # is lower than one it has seen.
    headers = {"Fencing-Token": str(token), "User-Agent": REPLICA}
    request = urllib.request.Request(BILLING_URL, method="POST", headers=headers)
    # This timeout is for each read, so a server that answers slowly enough can still hang the call.
    with urllib.request.urlopen(request, timeout=10) as response:
        response.read()


def lead(grant, stop):
    while not stop.is_set():
        start_billing_run(grant.token)  # After an error, the next replica takes over.
        grant.heartbeat()
        stop.wait(INTERVAL)


@contextlib.asynccontextmanager
async def lifespan(app):
    with client:
        app.state.campaign = campaign = election.start(lead, retry=True)
        yield  # On SIGTERM, uvicorn finishes its requests and then goes on from here.
        try:
            # Work that has not returned within MAX_HOLD has lost its term anyway.
            await asyncio.to_thread(campaign.stop, timeout=MAX_HOLD)
        except TimeoutError:
            log.warning("shutting down without waiting for the leader's work")


app = FastAPI(lifespan=lifespan)


@app.get("/health")
async def health():
    """For a liveness probe: it fails only if restarting this replica would help."""
    campaign = app.state.campaign
    state, stuck, error = campaign.state, campaign.is_stuck, campaign.error
    status = 503 if stuck or state in ("failed", "stopped") else 200
    last_error = type(error).__name__ if error else None
    return JSONResponse({"state": state, "stuck": stuck, "last_error": last_error}, status)

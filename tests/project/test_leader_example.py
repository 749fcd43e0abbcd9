"""Three replicas of the leader example, under uvicorn, against a billing server that we control."""

import contextlib
import http.client
import itertools
import json
import math
import queue
import socket
import threading
import time
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import dlock
from support.processes import Service, reserve_port
from support.waiting import PATIENCE, STARTUP, eventually, throughout

ROOT = Path(__file__).parents[2]
PATH = [ROOT, ROOT / "docs" / "examples" / "frameworks"]
MAX_HOLD = 3
SETTINGS = {"INTERVAL": "0.05", "LEASE": "2", "MAX_HOLD": str(MAX_HOLD), "no_proxy": "*"}


@dataclass
class Run:
    """One call from a leader. It is answered once `may_end` is set."""

    replica: str = ""
    token: int = 0
    start: float = math.inf
    end: float = math.inf
    may_end: threading.Event = field(default_factory=threading.Event)


class Billing(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), BillingHandler)
        self.url = f"http://127.0.0.1:{self.server_port}/runs"
        self.runs, self.status, self.to_hold = [], 200, queue.SimpleQueue()
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def hold_next_run(self):
        self.to_hold.put(run := Run())
        eventually(lambda: run in self.runs)
        return run

    def next_run(self):
        count = len(self.runs)
        return eventually(lambda: self.runs[count:])[0]

    def length_of_last_term(self):
        last = self.runs[-1]
        return last.start - next(run.start for run in self.runs if run.token == last.token)

    def close(self):
        for run in self.runs:
            run.may_end.set()
        self.shutdown()
        self.server_close()


class BillingHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        try:
            run = self.server.to_hold.get_nowait()
        except queue.Empty:
            run = Run()
            run.may_end.set()
        run.replica, run.token = self.headers["User-Agent"], int(self.headers["Fencing-Token"])
        run.start = time.monotonic()
        self.server.runs.append(run)
        time.sleep(0.02)  # long enough for two leaders' runs to overlap
        with contextlib.suppress(ConnectionError):  # The replica may have exited.
            if run.may_end.is_set():
                run.end = time.monotonic()
                self.send_response(self.server.status)
                self.end_headers()
                return
            self.send_response(200)
            self.end_headers()
            while not run.may_end.wait(0.1):
                self.wfile.write(b" ")  # keeps the caller's timeout from ending the call
            run.end = time.monotonic()

    def log_message(self, *_):
        pass


class Replica(Service):
    def __init__(self, directory):
        with reserve_port() as listener:
            listener.listen()
            self._address, fd = listener.getsockname(), listener.fileno()
            argv = f"-m uvicorn leader_app:app --fd {fd} --no-access-log".split()
            super().__init__(directory, *argv, path=PATH, pass_fds=[fd])
        self.name = f"{socket.gethostname()}:{self.process.pid}"

    def health(self, *fields):
        """The status of the answer, and those fields of its body."""
        with contextlib.closing(http.client.HTTPConnection(*self._address, STARTUP)) as link:
            link.request("GET", "/health")
            response = link.getresponse()
            body = json.load(response)
            return response.status, *[body[name] for name in fields]


class Fleet:
    def __init__(self, start_replica, billing, client):
        self._start_replica, self.billing, self.client = start_replica, billing, client
        self.replicas = {}

    def add(self):
        replica = self._start_replica()
        self.replicas[replica.name] = replica

    def health(self, *fields):
        return sorted((replica.health(*fields) for replica in self.replicas.values()), key=str)

    def settle(self):
        """Waits until one replica leads and works, and two are queued behind it."""
        eventually(lambda: self.health("state"), [(200, "following")] * 2 + [(200, "leading")])
        eventually(lambda: (info := self.client.info("billing")) and len(info.waiters), 2)
        assert self.billing.next_run().replica in self.replicas

    def wait_for_exit(self, replica):
        replica.process.wait(PATIENCE)
        assert "Application shutdown complete" in replica.log()
        leader = self.client.election("billing").leader(PATIENCE)
        assert leader.value != replica.name  # It has resigned, and not left a lease to run out.
        del self.replicas[replica.name]


@pytest.fixture
def redis_server(start_server):
    return start_server()


@pytest.fixture
def fleet(redis_server, _cleanup, monkeypatch, tmp_path):
    billing = _cleanup(Billing())
    for name, value in (
        SETTINGS | {"DLOCK_URL": redis_server.url, "BILLING_URL": billing.url}
    ).items():
        monkeypatch.setenv(name, value)
    with dlock.Client(redis_server.url, namespace="examples") as client:
        yield Fleet(lambda: _cleanup(Replica(tmp_path)), billing, client)


def restart_each_replica(fleet):
    """Each is stopped when its turn to lead comes, in the middle of a run."""
    old_replicas = set(fleet.replicas)
    while old_replicas & set(fleet.replicas):
        run = fleet.billing.hold_next_run()
        leader = fleet.replicas[run.replica]
        leader.process.terminate()
        leader.wait_for_log("Waiting for application shutdown")
        throughout(0.2, lambda leader=leader: leader.process.poll() is None)
        run.may_end.set()
        fleet.wait_for_exit(leader)
        assert "Traceback" not in leader.log()
        assert fleet.billing.next_run().token > run.token
        fleet.add()
        fleet.settle()


def restart_redis(fleet, redis_server):
    token = fleet.billing.next_run().token
    redis_server.kill()
    eventually(lambda: fleet.health("state"), [(200, "disconnected")] * 3)
    redis_server.start()
    eventually(lambda: fleet.billing.runs[-1].token > token)


def fail_every_replica(fleet):
    fleet.billing.status = 500
    eventually(lambda: fleet.health("last_error"), [(200, "HTTPError")] * 3)
    fleet.billing.status = 200


def hang_the_leader(fleet):
    run = fleet.billing.hold_next_run()
    hung = fleet.replicas[run.replica]
    assert fleet.billing.next_run().replica != hung.name
    assert hung.health("state", "stuck") == (503, "following", True)
    eventually(lambda: "in start_billing_run" in hung.log().partition("without a heartbeat")[2])
    run.may_end.set()
    return run


def stop_a_hung_leader(fleet):
    run = fleet.billing.hold_next_run()
    hung = fleet.replicas[run.replica]
    hung.process.terminate()
    fleet.wait_for_exit(hung)
    assert "without waiting for the leader's work" in hung.log()
    assert fleet.billing.next_run().token > run.token
    return run


@pytest.mark.timeout(4 * STARTUP)
def test_one_replica_at_a_time_works_through_every_kind_of_trouble(fleet, redis_server):
    for _ in range(3):
        fleet.add()
    fleet.settle()
    eventually(lambda: fleet.billing.length_of_last_term() > MAX_HOLD + 0.2)  # by its heartbeats

    restart_each_replica(fleet)

    restart_redis(fleet, redis_server)
    fleet.settle()

    fail_every_replica(fleet)
    fleet.settle()

    hung_runs = [hang_the_leader(fleet)]
    fleet.settle()
    hung_runs.append(stop_a_hung_leader(fleet))

    runs = sorted(fleet.billing.runs, key=lambda run: run.start)
    for earlier, later in itertools.pairwise(runs):
        assert earlier.token <= later.token
        assert earlier.token < later.token or earlier.replica == later.replica
        assert earlier.end < later.start or earlier in hung_runs

"""One independent run: its own servers, workers and seeded faults. It leaves a history."""

import contextlib
import dataclasses
import json
import logging
import random
import time
import traceback

from support.proxy import Proxy
from support.waiting import eventually

from . import leftovers
from .causes import NOTICE
from .crew import PROXIED, WORKERS, Crew
from .heartbeat import Pulse
from .history import Journal, State
from .menus import FAULTS, MENUS, SERVERS
from .store import Store
from .worker import LOCKS

REST = 1.3  # leases after a fault, so that what it causes is put down to it


@dataclasses.dataclass(frozen=True)
class Plan:
    lock: str = "dlock"
    topology: str = "standalone"
    seed: int = 0
    rounds: int = 1  # times through the topology's faults
    lease: float = 0.5
    only: tuple[str, ...] = ()
    bug: str | None = None
    grace: bool = True

    def __str__(self):
        return f"{self.lock}-{self.topology}-{self.seed}"

    def faults(self):
        menu = [kind for kind in MENUS[self.topology] if kind in self.only or not self.only]
        shuffle = random.Random(self.seed).sample
        return [kind for _ in range(self.rounds) for kind in shuffle(menu, len(menu))]

    def options(self):
        """What docs/how-to/operations.md has dlock's users set on this topology."""
        if self.lock == "dlock" and self.topology == "endpoint":
            return {"replicas": 1}
        if self.lock == "dlock" and self.topology in ("standalone", "durable") and self.grace:
            return {"restart_grace": True}
        return {}


class Scene:
    """What a fault can reach."""

    def __init__(self, plan, directory, stack):
        def own(thing):
            return stack.enter_context(contextlib.closing(thing))

        self.lock, self.lease, self.random = plan.lock, plan.lease, random.Random(plan.seed)
        self.grace, self._unnoticed = "restart_grace" in plan.options(), 0.0
        logging.getLogger("asyncio").setLevel(logging.ERROR)  # it warns of each cut link
        (directory / "servers").mkdir(parents=True)
        self.servers = own(SERVERS[plan.topology](directory / "servers"))
        self.nodes = getattr(self.servers, "nodes", [self.servers])
        urls, self.proxy = [self.servers.url] * WORKERS, None
        if plan.topology == "standalone":
            self.proxy = own(Proxy(self.servers.port))
            urls[PROXIED] = self.proxy.url
        elif (plan.lock, plan.topology) == ("redis-py", "cluster"):
            urls = ["cluster://" + ",".join(f"127.0.0.1:{n.port}" for n in self.nodes)] * WORKERS
        own(Store(directory))
        own(Pulse(directory, self.nodes))
        self.journal = own(Journal(directory / "faults.jsonl"))
        settings = {"lock": plan.lock, "lease": plan.lease, "seed": plan.seed}
        self.crew = own(Crew(directory, urls, plan.bug, options=plan.options(), **settings))
        self.await_grace()
        # No promise bounds a client's first contact, so the history starts after it.
        logs = [directory / f"worker-{life}.jsonl" for life in range(WORKERS)]
        eventually(lambda: all(log.exists() and b'"grant"' in log.read_bytes() for log in logs))
        time.sleep(1)

    def sleep(self, least, most):
        time.sleep(self.random.uniform(least, most))

    def linger(self, least, most):
        self.sleep(least * self.lease, most * self.lease)

    def rest(self):
        """Outlasts what the last outage may cost, so that the next cannot hide a stall."""
        time.sleep(max(self._unnoticed - time.monotonic(), 0) + REST * self.lease)

    @contextlib.contextmanager
    def outage(self, state, worker=None):
        start = time.monotonic()
        try:
            yield
        finally:
            self.journal.write("outage", state, start, end := time.monotonic(), worker)
            if state in State.SLOW_TO_NOTICE:
                self._unnoticed = end + NOTICE

    def await_grace(self):
        """For a server that has just started. It tells its uptime in whole seconds."""
        if self.grace:
            with self.outage(State.GRACE):
                time.sleep(self.lease + 1)

    def inject(self, kind):
        start, victim = time.monotonic(), None
        try:
            victim = FAULTS[kind](self)
        finally:
            self.journal.write("fault", kind, start, time.monotonic(), victim)
        if self.proxy:  # it keeps all that it has seen
            self.proxy.requests, self.proxy.pushed = [], b""


def run(plan, directory, deadline=float("inf")):
    """Starts no fault after the deadline. Returns why it could not inject one, if it could not."""
    trouble = None
    with contextlib.ExitStack() as stack:
        scene = Scene(plan, directory, stack)
        start = time.monotonic()
        time.sleep(1)
        for kind in plan.faults():
            if time.monotonic() > deadline:
                break
            try:
                scene.inject(kind)
            except Exception:
                trouble = f"{kind}: {traceback.format_exc()}"
                break
            scene.rest()
        facts = {"lease": plan.lease, "grace": scene.grace, "start": start, "end": time.monotonic()}
        if plan.lock == "dlock" and not trouble:
            for index in range(WORKERS):
                scene.crew.kill(index)
            leftovers.drain(scene.servers.url, plan.lease, plan.options(), scene.journal)
    (directory / "segment.json").write_text(json.dumps(facts | {"names": LOCKS[plan.lock].NAMES}))
    return trouble

"""One independent run: its own servers, workers and seeded faults. It leaves a history."""

import contextlib
import dataclasses
import json
import logging
import random
import time
import traceback

from support.proxy import Proxy
from support.server import Server
from support.topologies import Cluster, Sentinels
from support.waiting import eventually

from .crew import PROXIED, WORKERS, Crew
from .faults import FAULTS, MENUS, WIPING
from .history import SLACK, Journal
from .store import Store
from .worker import LOCKS

SERVERS = {
    "standalone": Server,
    "durable": lambda directory: Server(directory, appendonly="yes", appendfsync="always"),
    "sentinel": Sentinels,
    "cluster": Cluster,
}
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
    slack: float = SLACK

    def __str__(self):
        return f"{self.lock}-{self.topology}-{self.seed}"

    def faults(self):
        menu = [kind for kind in MENUS[self.topology] if kind in self.only or not self.only]
        shuffle = random.Random(self.seed).sample
        return [kind for _ in range(self.rounds) for kind in shuffle(menu, len(menu))]


class Scene:
    """What a fault can reach."""

    def __init__(self, plan, directory, stack):
        def own(thing):
            return stack.enter_context(contextlib.closing(thing))

        self.lock, self.lease, self.random = plan.lock, plan.lease, random.Random(plan.seed)
        (directory / "servers").mkdir(parents=True)
        self.servers = own(SERVERS[plan.topology](directory / "servers"))
        self.nodes = getattr(self.servers, "nodes", [self.servers])
        urls, self.proxy = [self.servers.url] * WORKERS, None
        if plan.topology == "standalone":
            logging.getLogger("asyncio").setLevel(logging.ERROR)  # it warns of each cut link
            self.proxy = own(Proxy(self.servers.port))
            urls[PROXIED] = self.proxy.url
        elif (plan.lock, plan.topology) == ("redis-py", "cluster"):
            urls = ["cluster://" + ",".join(f"127.0.0.1:{n.port}" for n in self.nodes)] * WORKERS
        own(Store(directory))
        self.journal = own(Journal(directory / "faults.jsonl"))
        settings = {"lock": plan.lock, "lease": plan.lease, "seed": plan.seed}
        self.crew = own(Crew(directory, urls, plan.bug, **settings))
        eventually(lambda: len(list(directory.glob("worker-*"))), WORKERS)

    def inject(self, kind):
        start, victim = time.monotonic(), None
        try:
            victim = FAULTS[kind](self)
        finally:
            self.journal.write("fault", kind, start, time.monotonic(), victim, kind in WIPING)
        if self.proxy:  # it keeps all that it has seen
            self.proxy.requests, self.proxy.pushed = [], b""


def run(plan, directory, deadline=float("inf")):
    """Starts no fault after the deadline. Returns why it could not inject one, if it could not."""
    trouble = None
    with contextlib.ExitStack() as stack:
        scene = Scene(plan, directory, stack)
        start = time.monotonic()
        time.sleep(2 * plan.lease)
        for kind in plan.faults():
            if time.monotonic() > deadline:
                break
            try:
                scene.inject(kind)
            except Exception:
                trouble = f"{kind}: {traceback.format_exc()}"
                break
            time.sleep(REST * plan.lease)
        facts = {"lease": plan.lease, "slack": plan.slack, "start": start, "end": time.monotonic()}
    (directory / "segment.json").write_text(json.dumps(facts | {"names": LOCKS[plan.lock].NAMES}))
    return trouble

"""One schedule: a play, its faults, and then calm, in which all has to finish and clear up."""

import contextlib
import functools
import itertools
import json
import logging

from dlock._owners.ownership import Caller, Registry
from dlock._session.session import Session
from dlock._transport.settings import Deployment, Endpoint

from .checker import Checker, read
from .network import Network
from .plays import CALM_PLAYS, LEASE, PLAYS, Actor, Barging, Latch, Scheduled
from .server import Server
from .world import Process, World

STORM = 4.0  # faults stop after this many seconds
PATIENCE = 80.0
FAULTS = ("pause", "pause", "cancel", "cancel", "cut", "flush", "kill", "freeze")
AIMED_FAULTS = ("kill", "kill", "kill", "freeze", "freeze", "pause", "long cut")


def is_calm(seed):
    """A calm network at most loses messages, so it excuses few delays."""
    return seed % 3 == 0


def play_of(seed):
    plays = CALM_PLAYS if is_calm(seed) else PLAYS
    return plays[seed // 3 % len(plays)]


class _Errors(logging.Handler):
    """The background jobs log what they did not expect, and carry on."""

    def emit(self, record):
        if record.exc_info:
            raise record.exc_info[1]


@contextlib.contextmanager
def _strict_log():
    log, handler = logging.getLogger("dlock"), _Errors()
    log.addHandler(handler)
    before, log.propagate = log.propagate, False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.propagate = before


def _finished(tasks):
    return all(task.done or task.process.dead for task in tasks)


class Schedule:
    def __init__(self, seed, trace=False):
        self.world = world = World(seed, trace)
        self.random = random = world.random
        calm = is_calm(seed)
        self.trouble = 0 if calm else random.choice([0.01, 0.03, 0.1, 0.2])
        self.server = Server(world, steps=random.choice([2, 3, 100]))
        self.network = Network(world, self.server, self.trouble, LEASE)
        self.network.loss = random.choice([0, 0, 0.3]) if calm else 0
        # Clients go on barging only when they are near Redis.
        if play_of(seed) is Barging or random.random() < 0.3:
            self.network.usual = 0.00005, 0.0004
        self.checker = Checker(world, self.server, issubclass(play_of(seed), Scheduled))
        self.processes = [Process(world, f"p{n}") for n in range(random.randint(2, 4))]
        hosts = self.processes + random.choices(self.processes, k=random.randint(0, 2))
        self.play = play_of(seed)(random, len(hosts))
        world.say(type(self.play).__name__, "with trouble", self.trouble)
        self._registries = []
        registries = {process: self._registry(process) for process in self.processes}
        self.actors = []
        for number, process in enumerate(hosts):
            actor = self._actor(registries[process], b"t%d" % number)
            self.actors.append(process.start(self.play.run(actor, number)))
        for _ in range(random.randint(0, 1 if calm else 6)):
            fault = functools.partial(
                self._strike, random.choice(FAULTS), random.choice(self.processes)
            )
            world.at(STORM * random.random() ** 3, fault)
        aims = random.randint(0, 3) if calm and self.play.aimed_calls else 0
        self._aims = [random.choice(self.play.aimed_calls) for _ in range(aims)]
        self._aims_at_naps = calm and random.random() < 0.7
        self._scripts = itertools.count()
        self.server.after_script = self._after_script

    def _registry(self, process):
        session = Session(process, self.network.dial, Deployment(Endpoint(object, {})), "model")
        session.id = process.name.encode()
        session._channel = b"model:" + session.id
        self.checker.sessions[process.name] = session
        self._registries.append(registry := Registry(session))
        return registry

    def _actor(self, registry, id):
        caller = Caller(registry, "thread", lambda: True)
        caller.id, caller.who = id, b"host 0 thread"  # not random, so that a seed can be replayed
        return Actor(caller, self.checker)

    def _after_script(self, key, request, reply):
        self.checker.after_script(key, request := json.loads(request), reply)
        caller = request["id"]
        if self.world.time >= STORM:
            return
        if next(self._scripts) in self._aims:
            state = read(self.server.hash(key))[0]
            head = state.get("head") or state.get("alarmed", caller)
            self._aim(caller, head, head, state.get("newest", caller))
        elif self._aims_at_naps and b" nap " in reply and self.random.random() < 0.1:
            self._aim(caller, caller, read(self.server.hash(key))[0].get("head", caller))

    def _aim(self, *ids):
        """Chance would seldom strike one of those who matter in the moment after a call."""
        process = self.checker.sessions[self.random.choice(ids).partition(".")[0]].runtime
        fault = functools.partial(self._strike, self.random.choice(AIMED_FAULTS), process)
        self.world.at(self.world.time + self.random.uniform(0, 0.002), fault)

    def _strike(self, fault, process):
        random = self.random
        if fault in ("kill", "freeze") and not self.play.survives_crashes:
            fault = "pause"
        self.world.say("fault:", fault, process.name)
        if fault == "pause":
            process.paused_until = self.world.time + random.choice([0.1, 0.8, 1.1, 3.5]) * LEASE
            process.faults.hold_up(process.paused_until - self.world.time)
        elif fault == "long cut":  # long enough to miss its turn
            process.paused_until = max(process.paused_until, self.world.time + 0.05)
            process.faults.hold_up(0.05)
        elif fault == "cancel":
            random.choice(self.actors).cancel()
        elif fault == "flush":
            self.server.scripts.clear()
        elif fault in ("kill", "freeze"):
            process.dead = True
            process.faults.die(killed=fault == "kill")
            self.checker.review()
        for stream in self.network.streams if fault in ("cut", "long cut", "kill") else ():
            if stream.process is process:
                stream.reset()

    def _finished(self):
        return _finished(self.actors)

    def _start_janitor(self):
        """Jobs and stored limits stay until someone removes them, and all actors may be dead."""
        self.processes.append(process := Process(self.world, "janitor"))
        actor, others = self._actor(self._registry(process), b"janitor"), self.actors[:]
        self.actors.append(process.start(self.play.clear_up(actor, lambda: _finished(others))))

    def run(self):
        with _strict_log():
            try:
                self._run()
            finally:
                self.world.before_step = self.world.after_step = lambda: None
                for task in (task for process in self.processes for task in process.tasks):
                    with contextlib.suppress(RuntimeError):  # its clean-up would wait
                        task.steps.close()

    def _run(self):
        world = self.world
        world.run(STORM)
        self.network.trouble = self.network.loss = 0
        if isinstance(self.play, Scheduled):
            self._start_janitor()
        world.run(PATIENCE, self._finished)
        assert self._finished(), "no progress"
        world.run(world.time + (120 if isinstance(self.play, Latch) else 25))
        assert not self.server.keys(), "a key is left"
        for registry in self._registries:
            if not (session := registry.session).runtime.dead:
                table, checks = session.table, session.table.checks
                assert not any([table.entries, registry.by_owner]), "an entry is left"
                assert not any([checks.awaited, checks.deferred]), "an expiry check is left"
                assert not session.subscriber.subscriptions, "a subscription is left"
                assert all(task.done for task in session.runtime.tasks), "a job is left"

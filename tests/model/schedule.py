"""One schedule: a play, its faults, and then calm, in which all has to finish and clear up."""

import contextlib
import logging

from dlock._session.owners import Owner
from dlock._session.session import Session
from dlock._transport.settings import Deployment, Endpoint

from .checker import Checker
from .network import Network
from .plays import LEASE, PLAYS, Actor, Latch
from .server import Server
from .world import Process, World

STORM = 4.0  # faults stop after this many seconds
PATIENCE = 80.0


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


class Schedule:
    def __init__(self, seed, trace=False):
        self.world = world = World(seed, trace)
        self.random = random = world.random
        self.trouble = random.choice([0, 0.01, 0.03, 0.1, 0.2])
        self.server = Server(world, steps=random.choice([2, 3, 100]))
        self.network = Network(world, self.server, self.trouble, LEASE)
        self.checker = Checker(world, self.server, calm=not self.trouble)
        self.processes = [Process(world, f"p{n}") for n in range(random.randint(2, 4))]
        hosts = self.processes + random.choices(self.processes, k=random.randint(0, 2))
        self.play = random.choice(PLAYS)(random, len(hosts))
        world.say(type(self.play).__name__, "with trouble", self.trouble)
        sessions = {process: self._session(process) for process in self.processes}
        self.actors = []
        for number, process in enumerate(hosts):
            caller = Owner(b"t%d" % number, b"host 0 thread", lambda: True, False)
            actor = Actor(sessions[process], caller, self.checker)
            self.actors.append(process.start(self.play.run(actor, number)))
        for _ in range(random.randint(0, 6) if self.trouble else 0):
            world.at(STORM * random.random() ** 3, self._strike)

    def _session(self, process):
        session = Session(process, self.network.dial, Deployment(Endpoint(object, {})), "model")
        session.table.id = process.name.encode()
        session._channel = b"model:" + session.table.id
        self.checker.sessions.append(session)
        return session

    def _strike(self):
        random, process = self.random, self.random.choice(self.processes)
        fault = random.choice(
            ["pause", "pause", "cancel", "cancel", "cut", "flush", "kill", "freeze"]
        )
        if fault in ("kill", "freeze") and not self.play.survives_crashes:
            fault = "pause"
        self.world.say("fault:", fault, process.name)
        if fault == "pause":
            process.paused_until = self.world.time + random.choice([0.1, 0.8, 1.1, 3.5]) * LEASE
        elif fault == "cancel":
            random.choice(self.actors).cancel()
        elif fault == "flush":
            self.server.scripts.clear()
        process.dead = process.dead or fault in ("kill", "freeze")
        for stream in self.network.streams if fault in ("cut", "kill") else ():
            if stream.process is process:
                stream.reset()

    def _finished(self):
        return all(task.done or task.process.dead for task in self.actors)

    def run(self):
        with _strict_log():
            try:
                self._run()
            finally:
                self.world.after_step = lambda: None
                for task in (task for process in self.processes for task in process.tasks):
                    with contextlib.suppress(RuntimeError):  # its clean-up would wait
                        task.steps.close()

    def _run(self):
        world = self.world
        world.run(STORM)
        self.network.trouble = 0
        world.run(PATIENCE, self._finished)
        assert self._finished(), "no progress"
        world.run(world.time + (120 if isinstance(self.play, Latch) else 25))
        assert not self.server.keys(), "a key is left"
        for session in self.checker.sessions:
            if not session.runtime.dead:
                table, checks = session.table, session.table.checks
                assert not any([table.rows, table.by_owner]), "an entry is left"
                assert not any([checks.awaited, checks.naps]), "an expiry check is left"
                assert not session.subscriber.subscriptions, "a subscription is left"
                assert all(task.done for task in session.runtime.tasks), "a job is left"

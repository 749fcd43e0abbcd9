"""The demo's worker processes: start them, give them jobs, collect what the jobs return."""

import multiprocessing
import re
import signal
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, Self, TypeVar

import click
import redis

import dlock
from dlock.cli._options import Target

NAMES = "ABCD"
TIMEOUT = 30.0  # seconds; a scene that takes this long has hung

Store = redis.Redis | redis.RedisCluster

_T = TypeVar("_T")


@dataclass(frozen=True)
class Setup:
    """The server of one run of the demo, and the random prefix of that run's names."""

    target: Target
    prefix: str

    def name(self, what: str) -> str:
        return f"{self.prefix}:{what}"

    @property
    def balance_key(self) -> str:
        return f"{self.target.namespace}:{self.name('balance')}"


@dataclass(frozen=True)
class Worker:
    """What a job has to work with, inside its process."""

    name: str
    setup: Setup
    client: dlock.Client
    store: Store


def open_store(target: Target) -> Store:
    """A redis-py client, for the balance. Raises ValueError if redis-py cannot serve the URL."""
    url = re.sub("^valkey", "redis", str(target.url))
    timeouts: dict[str, Any] = {"socket_timeout": 5, "socket_connect_timeout": 5}
    scheme, sentinel, rest = url.partition("+sentinel://")
    if sentinel:
        return redis.Redis.from_url(f"{scheme}://{_with_primary_address(target, rest)}", **timeouts)
    store = redis.Redis.from_url(url, **timeouts)
    if _server(target).topology == "cluster":
        return redis.RedisCluster.from_url(url, **timeouts)
    return store


def _server(target: Target) -> dlock.ServerInfo:
    with dlock.Client(target.url, namespace=target.namespace) as client:
        return client.servers()[0]


def _with_primary_address(target: Target, rest: str) -> str:
    """A Sentinel URL after its scheme, with the primary in place of the Sentinels and service."""
    rest, _, query = rest.partition("?")
    credentials, at, rest = rest.rpartition("@")
    db = "".join(rest.split("/")[2:])
    host, _, port = _server(target).address.rpartition(":")
    host = f"[{host}]" if ":" in host else host
    options = [option for option in query.split("&") if not option.startswith("sentinel_")]
    return f"{credentials}{at}{host}:{port}/{db}?{'&'.join(options)}"


class WorkerPool:
    """One process for each of `NAMES`. They last for all the scenes, since starting is slow."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._processes: dict[str, BaseProcess] = {}
        self._pipes: dict[str, Connection] = {}

    def __enter__(self) -> Self:
        context = multiprocessing.get_context("spawn")
        # Ctrl-C reaches the whole process group. Workers start with it ignored, so that only the
        # main process handles it.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            for name in NAMES:
                self._pipes[name], theirs = context.Pipe()
                process = context.Process(
                    target=_serve, args=(name, self.setup, theirs), daemon=True
                )
                process.start()
                theirs.close()
                self._processes[name] = process
        finally:
            signal.signal(signal.SIGINT, handler)
        return self

    def __exit__(self, *exc_info: object) -> None:
        for name in NAMES:
            self.kill(name)
            self._pipes[name].close()

    @property
    def pids(self) -> dict[str, int | None]:
        return {name: process.pid for name, process in self._processes.items()}

    def start(self, name: str, job: Callable[..., object], *args: object) -> None:
        """Have one process call ``job(worker, *args)``."""
        with suppress(ConnectionError):  # the process has died, which `result` reports
            self._pipes[name].send((job, args))

    def result(self, name: str) -> Any:
        """Wait for the job that `start` gave this process. Returns or raises as the job did."""
        pipe = self._pipes[name]
        try:
            if not pipe.poll(TIMEOUT):
                raise click.ClickException(f"process {name} did not finish in {TIMEOUT:g} s")
            outcome = pipe.recv()
        except (EOFError, ConnectionError):
            raise click.ClickException(f"process {name} died unexpectedly") from None
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def run(self, job: Callable[..., _T], *args: object) -> list[_T]:
        """Run `job` in every process at once."""
        for name in NAMES:
            self.start(name, job, *args)
        return [self.result(name) for name in NAMES]

    def kill(self, name: str) -> None:
        self._processes[name].kill()
        self._processes[name].join()


def _serve(name: str, setup: Setup, pipe: Connection) -> None:
    with (
        setup.target.connect() as client,
        open_store(setup.target) as store,
        suppress(EOFError, ConnectionError),  # the demo has gone
    ):
        worker = Worker(name, setup, client, store)
        while True:
            job, args = pipe.recv()
            try:
                outcome = job(worker, *args)
            except (dlock.DlockError, redis.RedisError) as error:
                outcome = error
            pipe.send(outcome)

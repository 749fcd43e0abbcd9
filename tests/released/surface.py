"""The public interface of whichever dlock this process has imported, found by looking and trying.

It is told in sentences, under the dotted path that they are about. An *offer* is something that a
caller may rely on, and a *demand* is something that a caller must supply.
"""

import asyncio
import collections
import contextlib
import dataclasses
import importlib
import inspect
import threading
import uuid

import click
from redis.commands.core import DataAccessCommands

import dlock
import dlock.asyncio
import dlock.cli
import dlock.embedded
from support.waiting import PATIENCE

MODULES = dlock, dlock.asyncio, dlock.embedded
INTEGRATIONS = "dlock.compat", "dlock.compat.asyncio", "dlock.celery"
PROTOCOLS = "__enter__", "__aenter__", "__call__", "__next__", "__anext__", "close", "aclose"
PLAIN = type(None), bool, int, float, str, tuple, list, dict, threading.Event, asyncio.Event
CONSTRUCTED = dlock.Client, dlock.asyncio.Client, dlock.Interrupt, dlock.embedded.Server, Exception
CLASSES = {
    f"{module.__name__}.{name}": it
    for module in MODULES
    for name in module.__all__
    if isinstance(it := getattr(module, name), type)
}


class Surface:
    def __init__(self):
        self.offers, self.demands = collections.defaultdict(set), collections.defaultdict(set)

    def signature(self, path, fn):
        for position, it in enumerate(inspect.signature(fn).parameters.values()):
            if it.kind in (it.VAR_POSITIONAL, it.VAR_KEYWORD):
                self.offers[path].add(f"takes {it.kind.description} arguments")
                continue
            if it.kind != it.POSITIONAL_ONLY:
                self.offers[path].add(f"takes {it.name} by name")
            if it.kind != it.KEYWORD_ONLY:
                self.offers[path].add(f"takes {it.name} at position {position}")
            if it.default is it.empty:
                self.demands[path].add(f"requires {it.name}")
            else:
                default = float(it.default) if type(it.default) is int else it.default
                self.offers[path].add(f"has {it.name}={default!r} by default")

    def told(self):
        return dict(self.offers), dict(self.demands)


def library(url, namespace, only=None):
    """Tries every member, or with `only` those at these paths: a later one may need anything."""
    surface = Surface()
    for module in MODULES:
        for name in module.__all__:
            _describe(surface, f"{module.__name__}.{name}", getattr(module, name))
    for path, cls in CLASSES.items():
        if (only is None or path in only) and not dataclasses.is_dataclass(cls):
            asyncio.run(_try_members(surface, path, url, namespace, only))
    return surface.told()


def _describe(surface, path, it):
    offers = surface.offers[path]
    offers.add("is a class" if isinstance(it, type) else "is a function")
    if not isinstance(it, type) or issubclass(it, CONSTRUCTED):
        surface.signature(path, it)
    if not isinstance(it, type):
        return
    offers |= {f"derives from {name}" for name, cls in CLASSES.items() if cls in it.__mro__[1:]}
    if issubclass(it, Exception):
        offers |= _foreign_bases(it)
    if dataclasses.is_dataclass(it):
        offers |= {f"has the field {field.name}" for field in dataclasses.fields(it)}
        offers |= {"is frozen"} if it.__dataclass_params__.frozen else set()
    with contextlib.suppress(TypeError):
        it[dlock.Grant]
        offers.add("can be subscripted")


def _is_ours(cls):
    return cls.__module__.partition(".")[0] == "dlock"


def _foreign_bases(cls):
    foreign = [base for base in cls.__mro__ if not _is_ours(base)]
    return {f"derives from {base.__module__}.{base.__name__}" for base in foreign}


def _traits(value):
    kinds = CLASSES | {f"{cls.__module__}.{cls.__name__}": cls for cls in PLAIN}
    traits = {f"a {name}" for name, cls in kinds.items() if isinstance(value, cls)}
    return traits | {f"something with {name}" for name in PROTOCOLS if hasattr(value, name)}


async def _done(value):
    return await value if inspect.isawaitable(value) else value


async def _try_members(surface, path, url, namespace, only):
    async with _specimen(path, None, url, namespace) as it:
        surface.offers[path] |= {f"makes {trait}" for trait in _traits(it)}
        names = [name for name in dir(it) if not name.startswith("_")]
    untried = dir(OSError) if isinstance(it, Exception) else ()
    if path.endswith(".Transaction"):
        untried = [*dir(DataAccessCommands), "execute"]  # redis-py's, and one that only refuses
        surface.offers[path] |= {f"has {name}" for name in names}
    for name in sorted(set(names).difference(untried)):
        if only is None or f"{path}.{name}" in only:
            async with _specimen(path, name, url, namespace) as it:
                await _try(surface, f"{path}.{name}", it, name)


async def _try(surface, path, it, name):
    """Only how a member is used counts, not whether it is an attribute, a property or a method."""
    value, use = getattr(it, name), "read"
    if callable(value):
        surface.signature(path, value)
        words = ["PING"] if name == "execute_command" else []
        value, use = value(*words, **_arguments(path, value)), "called"
    if inspect.isawaitable(value):
        value, use = await value, f"{use} and awaited"
    surface.offers[path] |= {f"is {use}", *(f"gives {trait}" for trait in _traits(value))}


def _arguments(path, fn):
    """Those with which a call succeeds at once."""

    async def lead(grant):
        pass

    samples = {"name": "unused", "names": ["unused"], "predicate": bool, "timeout": 0}
    samples |= dict.fromkeys(["permits", "count", "parties", "seconds"], 1)
    samples |= {"payload": "text", "id": "id", "token": 1, "channel": "channel", "message": "text"}
    samples["fn"] = lead if path.startswith("dlock.asyncio.") else bool
    parameters = inspect.signature(fn).parameters.values()
    wanted = [it.name for it in parameters if it.default is it.empty or it.name == "timeout"]
    if path.endswith(".configure"):
        wanted.append("permits")
    if path.endswith(".Campaign.stop"):
        wanted.remove("timeout")
    return {name: samples[name] for name in wanted if name in samples}


@contextlib.asynccontextmanager
async def _specimen(path, member, url, namespace):
    """A new instance of the class, in a state in which that member can be used."""
    cls = CLASSES[path]
    if issubclass(cls, Exception):
        yield cls("message", "name")
    elif cls is dlock.Interrupt:
        yield cls()
    elif cls is dlock.embedded.Server:
        server = cls()
        try:
            yield server.start() if member in ("url", "port") else server
        finally:
            server.stop()
    else:
        module = dlock.asyncio if path.startswith("dlock.asyncio.") else dlock
        client = module.Client(url, namespace=f"{namespace}-{uuid.uuid4().hex}", lease=120)
        try:
            yield await _handle(client, path.rpartition(".")[2], member)
        finally:
            await _done(client.close() if module is dlock else client.aclose())


async def _enter(block):
    return await _done(block.__enter__() if hasattr(block, "__enter__") else block.__aenter__())


async def _handle(client, kind, member):
    async def held(it):
        await _done(it.acquire())
        return it

    lock, multilock = client.lock("name"), client.multilock(["name"])
    match kind:
        case "Lock" | "MultiLock":
            return await held(lock if kind == "Lock" else multilock)
        case "Grant" | "MultiGrant":
            return (await held(lock if kind == "Grant" else multilock)).grant
        case "ReadLock":
            return await held(client.rwlock("name").read)
        case "Semaphore":
            return await held(client.semaphore("name", 2))
        case "Condition":
            return await held(lock.condition())
        case "Gate" | "Jobs" | "Job" | "Take" | "Campaign" | "Transaction":
            return await _handle_since_f843618(client, kind, member)
    return {
        "Client": client,
        "Hold": lock.hold(),
        "RWLock": client.rwlock("name"),
        "Latch": client.latch("name", 0),
        "Barrier": client.barrier("name", 1),
        "Election": client.election("name"),
    }[kind]


async def _handle_since_f843618(client, kind, member):
    jobs = client.jobs("name", 2)
    match kind:
        case "Gate":
            await _done((gate := client.gate("name", 2)).acquire())
            return gate
        case "Job":
            await _done(jobs.submit("text"))
            return await _enter(jobs.take())
        case "Campaign":
            campaign = client.election("name").start()
            async with asyncio.timeout(PATIENCE):
                while not campaign.is_leader:  # noqa: ASYNC110
                    await asyncio.sleep(0.001)
            return campaign
        case "Transaction":
            block = (await _enter(client.lock("name"))).transaction()
            transaction = await _enter(block)
            if member == "results":
                end = getattr(block, "__aexit__", None) or block.__exit__
                await _done(end(None, None, None))
            return transaction
    return jobs if kind == "Jobs" else jobs.take()


def integrations(only=None):
    """The subclasses of redis-py's and Celery's classes, and the members that dlock gives them.

    With `only`, the members at these paths instead, which by now may be inherited.
    """
    surface = Surface()
    for module in map(importlib.import_module, INTEGRATIONS):
        for name in module.__all__:
            path, cls = f"{module.__name__}.{name}", getattr(module, name)
            surface.offers[path] |= _foreign_bases(cls)
            own = {member for base in filter(_is_ours, cls.__mro__) for member in vars(base)}
            if only or "__init__" in own:
                surface.signature(path, cls)
            for member in dir(cls):
                wanted = member in own if only is None else f"{path}.{member}" in only
                if wanted and not member.startswith("_"):
                    _describe_member(surface, f"{path}.{member}", getattr(cls, member))
    return surface.told()


def _describe_member(surface, path, value):
    offers = surface.offers[path]
    if inspect.isroutine(value):
        surface.signature(path, value)
        offers.add("is awaited" if inspect.iscoroutinefunction(value) else "is called")
    elif isinstance(value, PLAIN):
        offers.add(f"is {value!r} by default")


def commands():
    surface, main = Surface(), dlock.cli.main
    root = click.Context(main, **main.context_settings)
    _describe_command(surface, "dlock", root)
    for name in main.list_commands(root):
        context = click.Context(main.get_command(root, name), root)
        _describe_command(surface, f"dlock {name}", context)
    return surface.told()


def _describe_command(surface, path, context):
    parameters = context.command.get_params(context)
    arguments = [it for it in parameters if isinstance(it, click.Argument)]
    offers = surface.offers[path]
    for it in parameters:
        if getattr(it, "hidden", False):
            continue
        flag = getattr(it, "is_flag", False)
        spellings = [f"argument {arguments.index(it)}"] if it in arguments else it.opts
        for spelling in spellings + it.secondary_opts:
            offers.add(f"takes {spelling} with {0 if flag else it.nargs} values")
            if isinstance(it.default, str | int | float) and it.default is not False:
                offers.add(f"has {spelling} {it.default} by default")
            if it.required:
                surface.demands[path].add(f"requires {spelling}")

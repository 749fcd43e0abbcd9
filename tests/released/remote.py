"""A process that runs another copy of dlock, and stand-ins for the objects in it.

A stand-in is used like the threaded object itself. Each thread that calls it is shadowed by a
thread over there, so an actor is one owner in either version. No class of dlock's crosses over,
because a pickle would name its private module.
"""

import contextlib
import dataclasses
import operator
import os
import subprocess
import sys
import threading
import traceback
from multiprocessing import connection
from pathlib import Path
from types import SimpleNamespace

import dlock
from support.processes import Child
from support.waiting import PATIENCE

TESTS = Path(__file__).parents[1]
RECORDS = "Info", "Party", "Leader", "Stats", "KeyStats"  # These are copied, and get no stand-in.


def importing(source):
    """The options for a subprocess whose `dlock` is the one in that directory."""
    path = os.pathsep.join([str(source), str(TESTS)])
    return {"cwd": source, "env": os.environ | {"PYTHONPATH": path}}


def location():
    return str(Path(dlock.__file__).resolve().parents[1])


class Process(Child):
    def __init__(self, source, address):
        self.source, self.address = source, str(address)
        script = f"import {__name__} as remote; remote.serve({self.address!r})"
        self.launch([sys.executable, "-c", script], stdout=subprocess.PIPE, **importing(source))
        with self.process.stdout as output:
            assert output.readline() == b"ready\n"

    def close(self):
        self.kill()


class Caller:
    """`caller(fn, ...)` calls an importable function in the process."""

    def __init__(self, process):
        self._address, self._thread = process.address, threading.local()

    def __call__(self, fn, *args, **kwargs):
        if not hasattr(self._thread, "line"):
            self._thread.line = connection.Client(self._address)
        line = self._thread.line
        line.send((fn, [arg.ref if isinstance(arg, StandIn) else arg for arg in args], kwargs))
        assert line.poll(2 * PATIENCE), "the other process did not answer"
        error, value = line.recv()
        if error:
            raise getattr(dlock, error, AssertionError)(value)
        return StandIn(self, value) if isinstance(value, Ref) else value


@dataclasses.dataclass
class Ref:
    index: int


class StandIn:
    def __init__(self, caller, ref):
        self.caller, self.ref = caller, ref

    def __getattr__(self, name):
        return self.caller(getattr, self, name)

    def __call__(self, *args, **kwargs):
        return self.caller(operator.call, self, *args, **kwargs)

    def __next__(self):
        return self.caller(next, self)

    def __enter__(self):
        return self.__getattr__("__enter__")()

    def __exit__(self, kind, *_):
        """Of an exception, only whether it is an `Exception` crosses over."""
        kind = kind and (Exception if issubclass(kind, Exception) else BaseException)
        self.__getattr__("__exit__")(kind, kind and kind(), None)


def connect(url, **options):
    return dlock.Client(url, **options)


def connect_compat(url, patience):
    """A compat client of f843618. Within `patience`, its waiters neither poll nor expire."""
    import dlock.compat

    dlock.compat._line.RECHECK = dlock.compat._backend.LEASE = patience
    return dlock.compat.Redis.from_url(url)


_objects = {}


def _export(value):
    if value is None or isinstance(value, int | float | str | bytes | set):
        return value
    if isinstance(value, list | tuple):
        return type(value)(map(_export, value))
    if isinstance(value, dict):
        return {key: _export(item) for key, item in value.items()}
    if type(value).__name__ in RECORDS:
        names = [field.name for field in dataclasses.fields(value)]
        return SimpleNamespace(**{name: _export(getattr(value, name)) for name in names})
    _objects[id(value)] = value
    return Ref(id(value))


def _shadow(line):
    with line, contextlib.suppress(EOFError, ConnectionError):
        while True:
            fn, args, kwargs = line.recv()
            args = [_objects[arg.index] if isinstance(arg, Ref) else arg for arg in args]
            try:
                reply = None, _export(fn(*args, **kwargs))
            except Exception as error:
                names = [cls.__name__ for cls in type(error).__mro__]
                public = next((name for name in names if name in dlock.__all__), names[0])
                reply = public, traceback.format_exc()
            line.send(reply)


def serve(address):
    with connection.Listener(address, backlog=64) as listener:
        print("ready", flush=True)
        while True:
            threading.Thread(target=_shadow, args=[listener.accept()], daemon=True).start()

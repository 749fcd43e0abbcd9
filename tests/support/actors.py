"""Write a test once, as blocking code, and run it over threads and over asyncio.

An `Actor` is one more thread for the test to act through. `Blocking` gives an asyncio client the
threaded interface: each calling thread is shadowed by a task of its own, which makes the call.
So an actor is one owner in either flavor.
"""

import asyncio
import contextlib
import dataclasses
import functools
import inspect
import queue
import threading
from concurrent import futures

import dlock
import dlock.asyncio

from .waiting import PATIENCE

FLAVORS = ("threads", "asyncio")


class Pending(futures.Future):
    """A future that will not hang the test."""

    def result(self, timeout=PATIENCE):
        # A TimeoutError from here would pass for an AcquireTimeout.
        assert futures.wait([self], timeout).done, f"the call did not end within {timeout} s"
        return super().result()


class Loop:
    """An event loop on its own thread, which keeps the errors that asyncio would only log."""

    def __init__(self):
        self.errors = []
        self.loop = asyncio.new_event_loop()
        self.loop.set_exception_handler(lambda _, context: self.errors.append(context))
        self._shadows = {}
        self._thread = threading.Thread(target=self.loop.run_forever, name="harness", daemon=True)
        self._thread.start()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(PATIENCE)

    def call(self, fn):
        """Call `fn`, and await what it returns, in the task that shadows this thread."""
        thread, pending = threading.current_thread(), Pending()
        if thread is self._thread:
            return fn()
        if thread not in self._shadows:
            self._shadows[thread] = self.run(self._shadow())
        self.loop.call_soon_threadsafe(self._shadows[thread][1].put_nowait, (fn, pending))
        return pending.result(4 * PATIENCE)

    async def _shadow(self):
        async def serve():
            while job := await jobs.get():
                fn, pending = job
                try:
                    value = fn()
                    pending.set_result(await value if inspect.isawaitable(value) else value)
                except BaseException as error:
                    pending.set_exception(error)
                    if asyncio.current_task().cancelling():
                        raise

        jobs = asyncio.Queue()
        return asyncio.create_task(serve(), name="harness"), jobs

    def end_shadow(self):
        async def end(task, jobs):
            jobs.put_nowait(None)
            await task

        if shadow := self._shadows.pop(threading.current_thread(), None):
            self.run(end(*shadow))

    def close(self):
        async def drain():
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        self.run(drain())
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()


class Blocking:
    """The threaded face of an object from `dlock.asyncio`, and of the objects that it makes."""

    def __init__(self, raw, loop):
        self.raw, self._loop = raw, loop

    def _call(self, fn, *args, **kwargs):
        args = [arg.raw if isinstance(arg, Blocking) else arg for arg in args]
        kwargs = {k: v.raw if isinstance(v, Blocking) else v for k, v in kwargs.items()}
        value = self._loop.call(lambda: fn(*args, **kwargs))
        if inspect.ismethod(value):
            return functools.partial(self._call, value)
        ours = type(value).__module__.partition(".")[0] == "dlock"
        data = dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen
        if (ours and not data) or isinstance(value, asyncio.Event) or hasattr(value, "__aenter__"):
            return Blocking(value, self._loop)
        return value

    def __getattr__(self, name):
        return self._call(getattr, self.raw, "aclose" if name == "close" else name)

    def __enter__(self):
        return self._call(self.raw.__aenter__)

    def __exit__(self, *exc_info):
        return self._call(self.raw.__aexit__, *exc_info)

    def __eq__(self, other):
        return self.raw == getattr(other, "raw", other)

    def __hash__(self):
        return hash(self.raw)

    def __repr__(self):
        return repr(self.raw)


class Actor:
    """`actor(fn, ...)` makes a call as this owner; `actor.start(fn, ...)` does not wait for it."""

    def __init__(self, on_end):
        self._jobs = queue.SimpleQueue()
        self._thread = threading.Thread(
            target=self._serve, args=[on_end], name="harness", daemon=True
        )
        self._thread.start()

    def _serve(self, on_end):
        while job := self._jobs.get():
            fn, pending = job
            try:
                pending.set_result(fn())
            except BaseException as error:
                pending.set_exception(error)
        on_end()

    def start(self, fn, *args, **kwargs):
        pending = Pending()
        self._jobs.put((functools.partial(fn, *args, **kwargs), pending))
        return pending

    def __call__(self, fn, *args, **kwargs):
        return self.start(fn, *args, **kwargs).result()

    def end(self):
        """End the thread, and its task, without releasing anything."""
        self._jobs.put(None)
        self._thread.join(PATIENCE)
        assert not self._thread.is_alive(), "an actor is still blocked"


class Stage:
    """Makes the clients and actors of one test, and clears them away."""

    def __init__(self, url, **defaults):
        self._url, self._defaults = url, defaults
        self._clients, self._actors, self._loop = [], [], None

    @property
    def loop(self):
        self._loop = self._loop or Loop()
        return self._loop

    def connect(self, server=..., *, flavor, **options):
        server = self._url if server is ... else server
        options = self._defaults | options
        if flavor == "threads":
            client = dlock.Client(server, **options)
        else:
            client = Blocking(dlock.asyncio.Client(server, **options), self.loop)
        self._clients.append(client)
        return client

    def actor(self):
        self._actors.append(actor := Actor(lambda: self._loop and self._loop.end_shadow()))
        return actor

    def spawn(self, fn, *args, **kwargs):
        """Start a call as a new owner, who lives until the test ends."""
        return self.actor().start(fn, *args, **kwargs)

    def close(self):
        with contextlib.ExitStack() as stack:
            stack.callback(self._close_loop)
            for actor in self._actors:
                stack.callback(actor.end)
            for client in self._clients:
                stack.callback(client.close)

    def _close_loop(self):
        if self._loop:
            self._loop.close()
            assert not self._loop.errors

"""Ctrl-C at a chosen point in the library."""

import contextlib
import gc
import itertools
import sys
from pathlib import Path

import dlock
from dlock._protocol import scripts

_LIBRARY, _LINKER = str(Path(dlock.__file__).parent), scripts.__file__


def _is_struck(code):
    """Linking a script takes thousands of calls and changes nothing until the result is cached.

    A sweep would start it afresh at each step, and learn no more than from a strike at its entry.
    """
    return code.co_filename.startswith(_LIBRARY) and code.co_filename != _LINKER


def _is_finalizer(code):
    """Python discards what one raises."""
    return code.co_name in ("__del__", "_remove") or code.co_qualname == "finalize.__call__"


@contextlib.contextmanager
def keyboard_interrupt(nth, times, handler=None, error=KeyboardInterrupt):
    """Raise it at the nth place in dlock where a signal could: on entry to a Python function, or
    as a built-in one returns. With a `handler`, that runs there instead.
    """
    calls, fired = itertools.count(), []

    def strike(place):
        if len(fired) < times and next(calls) >= nth:
            fired.append(place)
            if not handler:
                raise error
            handler()

    def on_call(frame, event, arg):
        caller = frame.f_back.f_code
        if _is_struck(caller) and not _is_finalizer(frame.f_code):
            strike(f"{frame.f_code.co_qualname} from {caller.co_qualname}")

    # A hook that raises is removed, so a second strike has to come from the other one.
    def on_any(frame, event, arg):
        if event == "call" and fired:
            on_call(frame, event, arg)
        elif event == "c_return" and _is_struck(frame.f_code):
            strike(f"after {arg.__qualname__} in {frame.f_code.co_qualname}")

    previous = sys.gettrace()
    gc.disable()  # or other tests' finalizers would run here
    sys.settrace(on_call)
    sys.setprofile(on_any)
    try:
        yield fired
    except error:
        pass
    else:
        assert handler or not fired, f"the interrupt in {fired} was swallowed"
    finally:
        sys.setprofile(None)
        sys.settrace(previous)
        gc.enable()

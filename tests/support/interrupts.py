"""Ctrl-C at a chosen point in the library."""

import contextlib
import gc
import itertools
import sys
from pathlib import Path

import dlock


def _is_finalizer(code):
    """Python discards what one raises."""
    return code.co_name in ("__del__", "_remove") or code.co_qualname == "finalize.__call__"


@contextlib.contextmanager
def keyboard_interrupt(nth, times):
    """Raise it on entry to the nth Python function that dlock calls, as a signal could."""
    library, calls, fired = str(Path(dlock.__file__).parent), itertools.count(), []

    def hook(frame, event, arg):
        caller = frame.f_back.f_code
        if _is_finalizer(frame.f_code):
            return
        if event == "call" and caller.co_filename.startswith(library) and next(calls) >= nth:
            fired.append(f"{frame.f_code.co_qualname} from {caller.co_qualname}")
            if len(fired) < times:
                sys.setprofile(hook)  # A hook that raises is removed, so use the other kind.
            raise KeyboardInterrupt

    previous = sys.gettrace()
    gc.disable()  # or other tests' finalizers would run here
    sys.settrace(hook)
    try:
        yield fired
    except KeyboardInterrupt:
        pass
    else:
        assert not fired, f"the interrupt in {fired} was swallowed"
    finally:
        sys.setprofile(None)
        sys.settrace(previous)
        gc.enable()

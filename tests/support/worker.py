"""A real process that runs Python source sent by the test, on its main thread.

The source sees `client`, `connect`, `spawn`, `url` and `namespace` as the test does, and `fork`.
The value of its last expression comes back, or its exception is raised in the test.
"""

import ast
import contextlib
import functools
import os
import pickle
import queue
import subprocess
import sys
import textwrap
import threading
import time
import traceback
import warnings
from pathlib import Path

import dlock

from .actors import Pending, Stage
from .processes import Child
from .waiting import LONG, PATIENCE, STARTUP


class Worker(Child):
    """`worker(source, **names)` waits for the result; `worker.start(...)` does not."""

    def __init__(self, url, namespace, flavor, errors):
        self._errors, self._pending = errors, queue.SimpleQueue()
        self._started = Pending()
        self._pending.put(self._started)
        roots = [Path(__file__).parents[1], Path(dlock.__file__).parents[1]]
        with errors.open("wb") as stderr:
            self.launch(
                [sys.executable, "-m", __name__, url, namespace, flavor],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, roots))},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stderr,
            )
        threading.Thread(target=self._collect, name="harness", daemon=True).start()

    def _collect(self):
        with self.process.stdout as results, contextlib.suppress(EOFError):
            while True:
                ok, value = pickle.load(results)
                pending = self._pending.get()
                (pending.set_result if ok else pending.set_exception)(value)

    def start(self, source, **names):
        # A test's patience is for dlock, so it must not be spent on the interpreter's start.
        self._started.result(STARTUP)
        self._pending.put(pending := Pending())
        pickle.dump((textwrap.dedent(source), names), self.process.stdin)
        self.process.stdin.flush()
        return pending

    def __call__(self, source, **names):
        return self.start(source, **names).result()

    def exit(self):
        """Let the interpreter exit normally, which must be silent. No client is closed first."""
        self.process.stdin.close()
        assert (self.process.wait(PATIENCE), self._errors.read_text()) == (0, "")

    def close(self):
        self.kill()
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.close()
        sys.stderr.write(self._errors.read_text())


def _outcome(fn):
    try:
        return True, fn()
    except (Exception, KeyboardInterrupt) as error:
        error.add_note(traceback.format_exc())
        return False, error


def _fork(fn):
    """Return what `fn` gives in a forked child, once that child has exited normally."""
    read, write = os.pipe()
    # Python 3.12 warns of any fork beside threads, which is just what is being tested.
    warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
    if not (pid := os.fork()):
        os.write(write, pickle.dumps(_outcome(fn)))
        sys.exit()
    os.close(write)
    with os.fdopen(read, "rb") as pipe:
        ok, value = pickle.load(pipe)
    assert os.waitpid(pid, 0)[1] == 0
    if not ok:
        raise value
    return value


def _run(source, scope):
    tree = ast.parse(source)
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, "<worker>", "exec"), scope)
    return last and eval(compile(ast.Expression(last.value), "<worker>", "eval"), scope)


def _main(url, namespace, flavor):
    results, sys.stdout = sys.stdout.buffer, sys.stderr
    stage = Stage(url, namespace=namespace, lease=LONG)
    connect = functools.partial(stage.connect, flavor=flavor)
    scope = {"client": connect(), "connect": connect, "spawn": stage.spawn, "fork": _fork}
    scope |= {"url": url, "namespace": namespace, "dlock": dlock, "time": time}
    results.write(pickle.dumps((True, "started")))
    results.flush()
    while sys.stdin.buffer.peek():
        source, names = pickle.load(sys.stdin.buffer)
        scope |= names
        results.write(pickle.dumps(_outcome(functools.partial(_run, source, scope))))
        results.flush()
    return scope


if __name__ == "__main__":
    alive_until_exit = _main(*sys.argv[1:])

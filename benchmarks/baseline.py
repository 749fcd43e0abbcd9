"""Runs trials on an earlier commit of dlock, with today's workloads.

A process can import only one dlock. So a second one, which has the commit on its PYTHONPATH,
starts those trials in the same way as the harness starts the others.
"""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

import dlock
from benchmarks.figures import Figures
from benchmarks.trial import Trial, TrialError, Workload, isolated

_ROOT = Path(__file__).resolve().parent.parent


class BaselineError(Exception):
    """The commit cannot be had."""


@dataclass(frozen=True)
class Baseline:
    commit: str
    tree: Path
    host: Connection

    def has(self, module: str) -> bool:
        path = self.tree.joinpath(*module.split("."))
        return path.is_dir() or path.with_suffix(".py").is_file()

    def isolated(self, workload: Workload, trial: Trial) -> Figures:
        try:
            self.host.send((partial(_checked, self.tree, workload), trial))
            outcome = self.host.recv()
        except (EOFError, OSError):
            raise TrialError(f"the process that runs {self.commit} died") from None
        if isinstance(outcome, TrialError):
            raise outcome
        return outcome


@contextmanager
def checked_out(revision: str) -> Iterator[Baseline]:
    found = _run("git", "rev-parse", "--short", "--verify", "--end-of-options", f"{revision}^0")
    commit = found.decode().strip()
    with tempfile.TemporaryDirectory(prefix="dlock-baseline-") as tree:
        _run("tar", "-xC", tree, given=_run("git", "archive", commit, "dlock", "lua"))
        # Without a safe path, the working directory and its dlock would come first.
        paths = {"PYTHONPATH": f"{tree}{os.pathsep}{_ROOT}", "PYTHONSAFEPATH": "1"}
        code = f"from {__name__} import serve; serve()"
        ours, theirs = Pipe()
        with theirs:
            host = subprocess.Popen(
                [sys.executable, "-c", code], stdin=theirs.fileno(), env=os.environ | paths
            )
        try:
            yield Baseline(commit, Path(tree), ours)
        except BaseException:
            host.terminate()  # it may be in the middle of a trial
            raise
        finally:
            ours.close()
            host.wait()


def serve() -> None:
    """Run the trials that come in on stdin, until that is closed."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the trial is ended too
    os.setsid()  # Ctrl-C is for the harness, which passes it on
    harness = Connection(os.dup(0))
    with suppress(EOFError, ConnectionError, KeyboardInterrupt):
        while True:
            try:
                harness.send(isolated(*harness.recv()))
            except TrialError as error:
                harness.send(error)


def _checked(tree: Path, workload: Workload, trial: Trial) -> Figures:
    if not Path(dlock.__file__).is_relative_to(tree):
        raise RuntimeError(f"the baseline was hidden by {dlock.__file__}")
    return workload(trial)


def _run(*words: str, given: bytes = b"") -> bytes:
    try:
        return subprocess.run(words, input=given, cwd=_ROOT, capture_output=True, check=True).stdout
    except subprocess.CalledProcessError as error:
        raise BaselineError(error.stderr.decode(errors="replace").strip()) from None
    except OSError as error:
        raise BaselineError(str(error)) from None

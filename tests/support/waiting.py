"""Waiting for a state rather than for a time, so that a slow machine only makes a test slow."""

import contextlib
import time

PATIENCE = 15.0  # The most a test waits for something that should happen.
STARTUP = 45.0  # The most it waits for a new Python process, whose imports are all computation.
LONG = 120.0  # A lease far beyond PATIENCE: whatever happens under it was not caused by expiry.
STEADY = 1.5  # The shortest lease that a busy machine can be trusted to renew in time.
BRIEF = 0.4  # A lease that is meant to run out.
SLACK = 2.0  # What scheduling may add to a documented upper bound.


def eventually(probe, expected=..., *, within=PATIENCE):
    """Poll until `probe()` is true, or equals `expected`, and return its value."""
    __tracebackhide__ = True
    deadline, pause = time.monotonic() + within, 0.001
    while True:
        overdue = time.monotonic() > deadline
        value = probe()
        if value if expected is ... else value == expected:
            return value
        if overdue:
            wanted = "something true" if expected is ... else repr(expected)
            raise AssertionError(f"still {value!r} after {within} s, expected {wanted}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.05)


def throughout(seconds, probe):
    """Check that `probe()` stays true. The one way to show that something does not happen."""
    __tracebackhide__ = True
    start = time.monotonic()
    while True:
        elapsed = time.monotonic() - start
        assert probe(), f"no longer true after {elapsed:.2f} s"
        if elapsed >= seconds:
            return
        time.sleep(0.05)


@contextlib.contextmanager
def takes(at_least=0.0, at_most=PATIENCE):
    start = time.monotonic()
    yield
    elapsed = time.monotonic() - start
    assert at_least <= elapsed <= at_most, f"took {elapsed:.3f} s, not {at_least} to {at_most}"

"""Reading a gate or a job queue, whose `Info` does not mean quite what a lock's does."""

from dlock import Client, ConflictError, Gate, Info, Jobs, Stats

KINDS = ("gate", "jobs")


def handle(client: Client, name: str, kind: str) -> Gate | Jobs:
    """Its lack of limits changes nothing, since it never asks for a permit."""
    return client.jobs(name, None) if kind == "jobs" else client.gate(name, None)


def stats(client: Client, info: Info) -> Stats | None:
    """None for the other kinds."""
    if info.kind not in KINDS:
        return None
    try:
        return handle(client, info.name, info.kind).stats()
    except ConflictError:  # the name has changed its kind since `info` was read
        return None


def waiting(info: Info) -> int:
    """The backlog of any kind. A job queue's `waiters` are idle workers, which are none of it."""
    if info.kind != "jobs":
        return len(info.waiters)
    # Redis counts a dead worker's job as running until the next request puts it back in line.
    orphans = max(int(info.state.get("running", 0)) - len(info.holders), 0)
    return int(info.state.get("waiting", 0)) + orphans

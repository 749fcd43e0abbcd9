"""Reading gates and job queues, which have statistics and limits as well as an `Info`."""

from dlock import Client, ConflictError, Gate, Info, Jobs, Stats

KINDS = ("gate", "jobs")


def handle(client: Client, name: str, kind: str) -> Gate | Jobs:
    """A handle with no limits. A handle's limits apply only when it asks for a permit."""
    return client.jobs(name, None) if kind == "jobs" else client.gate(name, None)


def stats(client: Client, info: Info) -> Stats | None:
    """None unless `info` is of a gate or a job queue."""
    if info.kind not in KINDS:
        return None
    try:
        return handle(client, info.name, info.kind).stats()
    except ConflictError:  # the name has changed its kind since `info` was read
        return None


def backlog(info: Info) -> int:
    """How many wait for a name of any kind. For a job queue that is jobs, not idle workers."""
    if info.kind != "jobs":
        return len(info.waiters)
    # Redis counts a dead worker's job as running until the next request puts it back in line.
    orphans = max(int(info.state.get("running", 0)) - len(info.holders), 0)
    return int(info.state.get("waiting", 0)) + orphans

"""What happened in a segment: how it is written down, and read back.

Times are on the monotonic clock, which all processes of one machine share.
"""

import dataclasses
import json
import math
import os


class Journal:
    """Each event is one unbuffered append, so SIGKILL loses none that the writer has acted on."""

    def __init__(self, path):
        self._fd = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT)

    def write(self, *event):
        os.write(self._fd, json.dumps(event).encode() + b"\n")

    def close(self):
        os.close(self._fd)


@dataclasses.dataclass(slots=True)
class Grant:
    id: str
    worker: int
    name: str
    token: int | None
    asked: float
    queued: float | None  # by when it had a place in the queue
    start: float
    vouched: float  # the lock has said that it stays valid until then
    weight: int = 1  # how much of the name it takes; 0 for a reader
    limit: int = 1
    fair: bool = True
    owner: str | None = None  # if it is named
    max_hold: float | None = None
    ended: float = math.inf  # written before the release is sent
    beat: tuple[float, float] | None = None  # its last heartbeat came between these times
    hung: bool = False  # the holder then slept until well after its `max_hold`

    @property
    def end(self):
        return min(self.ended, self.vouched)

    @property
    def due(self):
        """By when its `max_hold` has passed."""
        return (self.beat[1] if self.beat else self.start) + (self.max_hold or math.inf)

    @property
    def key(self):
        """The holds of a named owner that share a token are one grant."""
        return (self.owner, self.token) if self.owner else self.id


@dataclasses.dataclass
class Fault:
    kind: str
    start: float
    end: float
    worker: int | None = None  # None if it strikes a server, and so everyone


class State:
    """What an outage does to the worker that it strikes, or to all."""

    KILLED = "killed"
    SILENT = "silent"  # nothing gets through from the worker
    DOWN = "down"  # Redis is away, slow or unreliable
    RESET = "reset"  # connections close, and new ones work
    FULL = "full"  # open connections work, and new ones are refused
    WIPED = "wiped"  # down, and it loses data
    GRACE = "grace"  # `restart_grace` runs
    JUMP = "jump"  # the server's clock steps forward
    BEHIND = "behind"  # it has stepped back, and has not caught up
    FAILOVER = "failover"  # the servers do not yet agree who serves and who confirms
    PLANNED = "planned"  # the same, at an operator's wish
    SLOW_TO_NOTICE = FULL, FAILOVER, PLANNED  # no event tells a client that these are over


@dataclasses.dataclass
class Outage:
    state: str
    start: float
    end: float
    worker: int | None = None


@dataclasses.dataclass
class Error:
    kind: str  # "lost", "unavailable" or "other"
    worker: int
    name: str
    asked: float  # when the turn began
    time: float
    text: str = ""
    hang: str | None = None  # the id of the grant under which the actor had hung in that turn


@dataclasses.dataclass(frozen=True)
class Finding:
    kind: str
    time: float
    name: str
    detail: str
    excused: bool = False  # the guarantees allow it


@dataclasses.dataclass
class History:
    lease: float
    start: float
    end: float
    grace: bool = False  # whether the clients had `restart_grace`
    names: list = dataclasses.field(default_factory=list)  # always in demand
    grants: list = dataclasses.field(default_factory=list)
    faults: list = dataclasses.field(default_factory=list)
    outages: list = dataclasses.field(default_factory=list)
    errors: list = dataclasses.field(default_factory=list)
    # The rest are the fields of the events of that name.
    write: list = dataclasses.field(default_factory=list)  # grant, name, time, accepted
    # name, id, token, time sent; the highest token before it; the last write's token and id
    landed: list = dataclasses.field(default_factory=list)
    fenced: list = dataclasses.field(default_factory=list)  # name, time; Redis refused it
    count_down: list = dataclasses.field(default_factory=list)  # name, time
    counted: list = dataclasses.field(default_factory=list)  # name, count, asked, time, left
    opened: list = dataclasses.field(default_factory=list)  # name, count, time
    arrive: list = dataclasses.field(default_factory=list)  # name, time
    passed: list = dataclasses.field(default_factory=list)  # name, parties, time, index
    notify: list = dataclasses.field(default_factory=list)  # name, time
    woken: list = dataclasses.field(default_factory=list)  # name, since, time
    submitted: list = dataclasses.field(default_factory=list)  # job, key, asked, time
    ran: list = dataclasses.field(default_factory=list)  # job, time; to its end
    # name, worker, time, errors in a row; a campaign began, or its function ended
    stood: list = dataclasses.field(default_factory=list)
    elected: list = dataclasses.field(default_factory=list)  # name, worker, time
    drained: list = dataclasses.field(default_factory=list)  # time; no job was left in Redis
    lag: list = dataclasses.field(default_factory=list)  # start, end, worker or None for servers

    def parts(self, name):
        """The name, or a multilock's names: one of those may idle while all wait for another."""
        granted = {grant.name for grant in self.grants}
        return sorted(part for part in granted if part.startswith(f"{name}-")) or [name]


def _events(path):
    # What follows the last newline is a write that SIGKILL cut short.
    return json.loads(b"[" + b",".join(path.read_bytes().split(b"\n")[:-1]) + b"]")


def _update(grant, kind, *times):
    if kind == "hang":
        grant.hung = True
    elif kind == "beat":
        grant.beat = times
    else:
        grant.vouched = max(grant.vouched, times[1])
        if kind == "end":
            grant.ended = times[0]


def read(directory):
    history = History(**json.loads((directory / "segment.json").read_text()))
    for path in sorted(directory.glob("*.jsonl")):
        held = {}
        for kind, *fields in _events(path):
            if kind == "grant":
                history.grants.append(grant := Grant(*fields))
                held.setdefault(grant.id, []).append(grant)  # a multilock has several names
            elif kind in ("still", "beat", "hang", "end"):
                for grant in held[fields[0]]:
                    _update(grant, kind, *fields[1:])
            elif kind == "fault":
                history.faults.append(Fault(*fields))
            elif kind == "outage":
                history.outages.append(Outage(*fields))
            elif kind == "error":
                history.errors.append(Error(*fields))
            else:
                getattr(history, kind).append(fields)
    history.grants.sort(key=lambda grant: grant.start)
    return history

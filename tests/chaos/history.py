"""What happened in a segment: how it is written down, and read back.

Times are on the monotonic clock, which all processes of one machine share.
"""

import dataclasses
import json
import math
import os

SLACK = 3.0  # seconds that a busy machine may add to a stall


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
    queued: float | None  # by when it had a place in a fair queue
    start: float
    vouched: float  # the lock has said that it stays valid until then
    weight: int = 1  # how much of the name it takes; 0 for a reader
    limit: int = 1
    ended: float = math.inf  # written before the release is sent
    signs: tuple[float, ...] = ()  # when else its holder was seen at work

    @property
    def end(self):
        return min(self.ended, self.vouched)


@dataclasses.dataclass
class Fault:
    kind: str
    start: float
    end: float
    worker: int | None = None  # None if it strikes a server, and so everyone
    wipes: bool = False


@dataclasses.dataclass
class History:
    lease: float
    start: float
    end: float
    slack: float = SLACK
    names: list = dataclasses.field(default_factory=list)  # always in demand
    grants: list = dataclasses.field(default_factory=list)
    faults: list = dataclasses.field(default_factory=list)
    # The rest are the fields of the events of that name.
    write: list = dataclasses.field(default_factory=list)  # grant, name, time, accepted
    count_down: list = dataclasses.field(default_factory=list)  # name, time
    counted: list = dataclasses.field(default_factory=list)  # name, count, asked, time, left
    opened: list = dataclasses.field(default_factory=list)  # name, count, time
    arrive: list = dataclasses.field(default_factory=list)  # name, time
    passed: list = dataclasses.field(default_factory=list)  # name, parties, time, index
    notify: list = dataclasses.field(default_factory=list)  # name, time
    woken: list = dataclasses.field(default_factory=list)  # name, since, time
    lag: list = dataclasses.field(default_factory=list)  # start, end: the runner itself stood still
    error: list = dataclasses.field(default_factory=list)  # time, text

    def parts(self, name):
        """The name, or a multilock's names: one of those may idle while all wait for another."""
        granted = {grant.name for grant in self.grants}
        return sorted(part for part in granted if part.startswith(f"{name}-")) or [name]


def _events(path):
    # What follows the last newline is a write that SIGKILL cut short.
    return json.loads(b"[" + b",".join(path.read_bytes().split(b"\n")[:-1]) + b"]")


def read(directory):
    history = History(**json.loads((directory / "segment.json").read_text()))
    for path in sorted(directory.glob("*.jsonl")):
        held = {}
        for kind, *fields in _events(path):
            if kind == "grant":
                history.grants.append(grant := Grant(*fields))
                held.setdefault(grant.id, []).append(grant)  # a multilock has several names
            elif kind == "still":
                for grant in held[fields[0]]:
                    grant.signs += (fields[1],)
                    grant.vouched = max(grant.vouched, fields[2])
            elif kind == "end":
                for grant in held.pop(fields[0]):
                    grant.ended, grant.vouched = fields[1], max(grant.vouched, fields[2])
            elif kind == "fault":
                history.faults.append(Fault(*fields))
            else:
                getattr(history, kind).append(fields)
    history.grants.sort(key=lambda grant: grant.start)
    return history

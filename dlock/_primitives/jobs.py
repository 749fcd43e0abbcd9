"""A queue of jobs that wait in Redis. A worker's grant comes with the job whose turn it is."""

from __future__ import annotations

from typing import Any, Generic, TypeVar

from dlock import _checks
from dlock._primitives.acquire import acquire
from dlock._primitives.scheduler import Scheduler, check_key, check_priority
from dlock._protocol import calls
from dlock._protocol.replies import Reply
from dlock._protocol.text import escape, new_id, unescape
from dlock._session.grant import Grant
from dlock._session.release import Release, give_up
from dlock._session.session import Session
from dlock._session.table import Holder, SessionEntry, entry_of
from dlock._session.wait import Wait
from dlock._state.entry import HELD, RELEASED_ELSEWHERE, Entry
from dlock._telemetry import Switch

MAX_JOBS = 1_000_000
MAX_PAYLOAD = 2**20

GrantT = TypeVar("GrantT", bound=Grant)


class BaseJob(Generic[GrantT]):
    id: str
    """As `submit` returned it."""
    key: str
    """As it was submitted."""
    payload: Any
    """The `bytes` or `str` that was submitted."""
    attempt: int
    """1, and one more each time that it is run again."""
    grant: GrantT
    """Its permit. If that is lost, the job goes to another worker."""

    def __init__(self, grant: GrantT, heading: bytes, payload: bytes) -> None:
        id, key, attempt, text = heading.decode().split(" ")[:4]
        self.id, self.key = unescape(id), unescape(key)
        self.attempt, self.grant = int(attempt), grant
        self.payload = payload.decode("utf-8", "surrogatepass") if text else payload

    def __repr__(self) -> str:
        return f"<Job {self.id!r} key={self.key!r} attempt={self.attempt}>"


def _check_id(id: object) -> str:
    return escape(_checks.text(id, "id"))


def _encode(payload: object) -> bytes:
    if not isinstance(payload, bytes | str):
        kind = type(payload).__name__
        raise TypeError(f"payload must be bytes or str, not {kind}; encode it, as with json.dumps")
    data = payload if isinstance(payload, bytes) else str.encode(payload, "utf-8", "surrogatepass")
    if len(data) > MAX_PAYLOAD:
        raise ValueError(f"payload must be at most {MAX_PAYLOAD:,} bytes long, not {len(data):,}")
    return data


def claim_fields(id: str, token: int) -> bytes:
    """What an entry adds, in order to take over the job that the grant with that token has."""
    token = _checks.integer(token, "token", most=2**63 - 1)
    return b',"claims":"%b","from":"%d"' % (_check_id(id).encode(), token)


class WorkerEntry(SessionEntry):
    """A worker's request for a job."""

    __slots__ = ("attachment", "release_fields")

    accepts_messages = False  # the job comes only with a reply

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.attachment = self.release_fields = b""

    def after_reply(self, reply: Reply, now: float) -> None:
        if self.state is HELD:
            self.attachment = reply.attachment

    def finish(self) -> None:
        """Makes the release finish the job, and not give it back."""
        self.release_fields = b',"finished":true'

    def is_loss_expected(self) -> bool:
        """Another worker has claimed the job, with a token that this one passed on."""
        return self.state is RELEASED_ELSEWHERE


class Jobs:
    def __init__(
        self, scheduler: Scheduler, max_queue: int | None, job_type: type[BaseJob[Any]]
    ) -> None:
        self.scheduler, self.options, self._job_type = scheduler, scheduler.options, job_type
        self._room = MAX_JOBS
        if max_queue is not None:
            self._room = _checks.integer(max_queue, "max_queue", 1, MAX_JOBS)

    async def submit(
        self, session: Session, payload: bytes | str, key: str, priority: int, id: str | None
    ) -> str:
        job = new_id().decode() if id is None else _check_id(id)
        data, text = _encode(payload), {"text": "t"} if isinstance(payload, str) else {}
        place = {"key": check_key(key), "priority": check_priority(priority), "room": self._room}
        await session.numbered(self.options, "submit", (data,), job=job, **place, **text)
        return unescape(job)

    async def cancel(self, session: Session, id: str) -> bool:
        return bool((await session.numbered(self.options, "cancel", job=_check_id(id))).answer)

    async def take(
        self, session: Session, holder: Holder, wait: Wait, fields: bytes = b""
    ) -> BaseJob[Any] | None:
        """Waits for the next job that may run, or with `claim_fields` asks for that one."""
        while True:
            entry = WorkerEntry(session.table, self.options, holder, 1, fields)
            if not (grant := await acquire(session, entry, wait)):
                return None
            try:
                heading, _, payload = entry.attachment.partition(b"\n")
                if Switch.recorder and not fields:  # a claimed job has started already
                    Switch.recorder.job_started(entry.subject, int(heading.split(b" ")[4]) / 1000)
                if not heading.endswith(b" large"):
                    return self._job_type(grant, heading, payload)
                # The grant is held and renewed meanwhile, however long the download takes.
                session.table.apply(entry, Entry.stop_max_hold)
                payload = (await session.call(self.options, calls.payload(entry), wait)).attachment
                if payload and grant.valid:
                    grant.heartbeat()
                    return self._job_type(grant, heading, payload)
                await give_up(entry)  # the job was lost before it began, so ask for another
            except BaseException as error:
                wait.failed = True  # the session gives the job back, even after a second Ctrl-C
                await give_up(entry, error)
                raise


def release(job: BaseJob[Any], finished: bool) -> Release:
    """Ends a worker's grant. Unless the job is `finished`, it goes back to its key's line."""
    entry = entry_of(job.grant)
    assert isinstance(entry, WorkerEntry)
    if finished and job.grant.valid:  # a worker that lost its grant may have stopped half-way
        entry.finish()
    return Release([(job.grant, 1)])

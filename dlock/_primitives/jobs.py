"""A queue of jobs that wait in Redis. A worker's grant comes with the job whose turn it is."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from dlock import _checks
from dlock._errors import AcquireTimeout, DlockError, LockLostError
from dlock._primitives.acquire import acquire
from dlock._primitives.holdable import OneName
from dlock._primitives.scheduler import Scheduler, check_key, check_priority
from dlock._protocol.text import escape, new_id, unescape
from dlock._session import holds
from dlock._session.grant import Grant
from dlock._session.owners import Owner
from dlock._session.release import Release
from dlock._session.session import Session
from dlock._session.wait import Wait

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

    def __init__(self, grant: GrantT) -> None:
        heading, _, payload = grant._entry.attachment.partition(b"\n")
        id, key, attempt, text = heading.decode().split(" ")[:4]
        self.id, self.key = unescape(id), unescape(key)
        self.attempt, self.grant = int(attempt), grant
        self.payload = payload.decode("utf-8", "surrogatepass") if text else payload

    def _is_owed(self) -> bool:
        return self.grant._is_owed()

    def _is_valid(self) -> bool:
        return self.grant.valid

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


class Jobs(OneName):
    """To acquire it is to take a job, which only a `with` block does."""

    def __init__(
        self, scheduler: Scheduler, max_queue: int | None, job_type: Callable[[Any], object]
    ) -> None:
        super().__init__(scheduler.options)
        self.options.has_job = True
        self.scheduler, self._job_type, self._claim = scheduler, job_type, b""
        self._room = MAX_JOBS
        if max_queue is not None:
            self._room = _checks.integer(max_queue, "max_queue", 1, MAX_JOBS)

    def claiming(self, id: str, token: int) -> Jobs:
        """The same handle, asking for the job that another grant has."""
        terms = _check_id(id).encode(), _checks.integer(token, "token", most=2**63 - 1)
        claiming = Jobs(self.scheduler, self._room, self._job_type)
        claiming._claim = b',"claims":"%b","from":"%d"' % terms
        return claiming

    async def submit(
        self, session: Session, payload: bytes | str, key: str, priority: int, id: str | None
    ) -> str:
        job = new_id().decode() if id is None else _check_id(id)
        data, text = _encode(payload), {"text": "t"} if isinstance(payload, str) else {}
        terms = {"key": check_key(key), "priority": check_priority(priority), "room": self._room}
        await session.numbered(self.options, "submit", (data,), job=job, **terms, **text)
        return unescape(job)

    async def cancel(self, session: Session, id: str) -> bool:
        return bool((await session.numbered(self.options, "cancel", job=_check_id(id))).answer)

    async def acquire(self, session: Session, caller: Owner, wait: Wait, count: int = 1) -> Any:
        grant = await acquire(session, self.options, caller, wait, terms=self._claim)
        try:
            return grant and self._job_type(grant)
        except BaseException:
            wait.failed = True  # Ctrl-C: the session gives the job back
            raise

    def timed_out(self, timeout: float) -> DlockError:
        if self._claim:
            reason = "it has ended, or was claimed already"
            return LockLostError(f"that grant no longer has the job: {reason}", self.options.name)
        return AcquireTimeout(f"no job could run for {timeout:g} seconds", self.options.name)

    def end_block(
        self, session: Session, caller: Owner, count: int, taken: Any, raised: Any
    ) -> Release:
        """Only a loss, an interruption or a cancellation leaves the job unfinished."""
        if raised is None or issubclass(raised, Exception):
            holds.finish(session, taken.grant._entry)
        return Release(session, self.options, caller, grant=taken.grant)

    def grant(self, session: Session, caller: Owner) -> None:
        """A grant is reached through its job."""

    async def locked(self, session: Session) -> bool:
        return await self.scheduler.is_full(session)

    async def queue_length(self, session: Session) -> int:
        return await self.scheduler.waiting(session)

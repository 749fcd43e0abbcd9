"""Writes that Redis itself fences."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, NoReturn, Self

from redis.commands.core import DataAccessCommands

from dlock._errors import ConflictError, UnavailableError
from dlock._protocol import commands
from dlock._protocol.replies import Reply
from dlock._runtime.threads import run
from dlock._session.requests import Requester
from dlock._state.entry import Entry


class Fence(NamedTuple):
    """The grants that Redis must still have for a transaction to run."""

    session: Requester
    entries: Callable[[], list[Entry]]  # those that are behind the grants now
    check: Callable[[], None]  # raises `LockLostError` unless all are valid by the local clock
    lose: Callable[[int], None]  # marks the nth as lost, and raises `LockLostError`


class BaseTransaction(DataAccessCommands):
    _is_async_client: Literal[False] = False  # by which type checkers choose redis-py's overloads
    _event_dispatcher: Any = None

    def __init__(self, fence: Fence) -> None:
        self._fence = fence
        self._locks = [entry.options for entry in fence.entries()]
        self._commands: list[commands.Command] | None = None  # None outside the `with` block
        self._results: list[Any] | None = None

    @property
    def results(self) -> list[Any]:
        """Each command's reply, once the block has ended. Text is not decoded."""
        if self._results is None:
            raise RuntimeError("a transaction has results only after its block has run to its end")
        return self._results

    def execute_command(self, *args: Any, **options: Any) -> Any:
        """Queues any command, such as a module's. Its reply will be in `results`."""
        if self._commands is None:
            raise RuntimeError("a transaction takes commands only inside its `with` block")
        self._commands.append(commands.command(args, options, self._locks))
        return self

    def publish(self, channel: str | bytes, message: Any) -> Any:
        """Queues a PUBLISH."""
        return self.execute_command("PUBLISH", channel, message)

    def watch(self, *names: Any) -> NoReturn:
        """Not supported: the lock is what keeps other writers out."""
        raise TypeError("a transaction cannot WATCH; it is the lock that keeps other writers out")

    def execute(self) -> NoReturn:
        """Not needed, unlike in a pipeline."""
        raise TypeError("a transaction runs when its block ends; then read tx.results")

    def get_encoder(self) -> Any:
        """For redis-py's commands."""
        return commands.ENCODER

    def __bool__(self) -> NoReturn:
        """`if tx.exists(key):` would always pass."""
        raise TypeError("a queued command has no reply yet; read tx.results after the block")

    def _begin(self) -> Self:
        if self._commands is not None:
            raise RuntimeError("this transaction has begun already")
        self._commands, self._results = [], None
        return self

    async def _end(self, raised: object) -> None:
        queued, self._commands = self._commands or [], None
        if raised:
            return
        reply = await self._send(queued)
        verdict, _, rest = reply.answer.partition(b" ")
        if verdict == b"lost":
            self._fence.lose(int(rest) - 1)
        elif verdict == b"apart":
            raise ValueError("in a Cluster, a transaction needs all of its locks in one slot")
        elif verdict == b"repeated":
            cause = "this transaction has run, but its replies were lost on the way"
            raise UnavailableError(cause, self._locks[0].name)
        elif verdict != b"ran":
            number = int(rest)
            raise commands.refusal(verdict.decode(), number, queued[number - 1], self._locks[0])
        self._results = commands.results(queued, reply)
        for number, result in enumerate(self._results, 1):
            if isinstance(result, Exception):
                name = queued[number - 1].name
                result.add_note(f"It is from command {number} ({name}). The others have run.")
                raise result

    async def _send(self, queued: list[commands.Command]) -> Reply:
        self._fence.check()
        held = [{"id": e.id.decode(), "token": str(e.token)} for e in self._fence.entries()]
        words = [lock.key for lock in self._locks] + [w for one in queued for w in one.words]
        sizes = [len(one.words) for one in queued]
        try:
            return await self._fence.session.numbered(
                self._locks[0], "transaction", tuple(words), grants=held, sizes=sizes
            )
        except ConflictError:
            self._fence.lose(0)
            raise


class Transaction(BaseTransaction):
    """Queues redis-py's commands until its block ends. `Grant.transaction` makes one.

    Whatever their types say, the commands return no reply: those are in `results` afterwards.
    """

    def __enter__(self) -> Self:
        return self._begin()

    def __exit__(self, raised: object, *_: object) -> None:
        run(self._end(raised))

"""One pipelined connection: callers append requests, and replies are matched in order."""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import redis

from dlock._runtime.base import STALL, Parker, Runtime, Stream
from dlock._runtime.deadline import Deadline
from dlock._transport.errors import Overdue
from dlock._transport.request import Request
from dlock._transport.resp import Parser, pack

WINDOW = 1024  # requests in flight. The rest wait here, where an urgent one can pass them.
SHORTEST_WAIT, LONGEST_WAIT = 0.1, 0.5  # WAIT's timeout: it holds up the requests behind it
BACKLOG_GRACE = 1.0  # no deadline passes within this long of the backlog having moved

_ASKING = pack("ASKING")


class _Wait(Request):
    """A WAIT. It speaks for all that was written before it on the same connection."""

    def __init__(self, requests: list[Request], timeout: float, most: float) -> None:
        replicas = int(min(max(request.replicas for request in requests), most))
        super().__init__(pack("WAIT", replicas, int(timeout * 1000)))
        self.requests, self.wanted = requests, replicas


def _unpark(request: Request, parker: Parker | None) -> None:
    """The parker goes last, so that if Ctrl-C cuts this short, the connection's failure unparks."""
    if parker:
        parker.unpark()
        if request.parker is parker:  # its caller may have sent it elsewhere by now
            request.parker = None


class Connection:
    """It fails as a whole, and for good: every caller gets the error, and may resend elsewhere."""

    def __init__(self, runtime: Runtime, stream: Stream) -> None:
        self._runtime, self._now, self._stream = runtime, runtime.now, stream
        self.lock = threading.RLock()
        self.error: Exception | None = None
        self.round_trip = math.inf  # the shortest so far
        self.closing = False
        self._most_replicas, self._longest_wait = math.inf, LONGEST_WAIT
        self._parser = Parser()
        self._backlog: deque[Request] = deque()
        self._in_flight: deque[Request] = deque()
        self._writing = False  # if it is found set, requests and replies may be out of step
        self._backlog_moved = -math.inf
        self._unconfirmed: list[Request] = []  # sent since the last WAIT
        self._wait: _Wait | None = None  # one at a time, so that a batch forms behind it
        self._wait_timeout = SHORTEST_WAIT
        self.opened = self.quiet_since = self._now()
        self.heard = -math.inf  # when the server last sent anything
        self._patience = math.inf  # the least of those who wait
        self._alarm = math.inf
        self._excused = False
        stream.start(self)

    @property
    def is_held_up(self) -> bool:
        """Whether it waits for replicas, and they have been slow."""
        return self._wait is not None and self._wait_timeout > SHORTEST_WAIT

    def expect(self, replicas: int, answering: bool) -> None:
        """The latest count applies to requests that are waiting, too. Only for replicas that are
        slow, and not absent, is it worth holding up the connection for long.
        """
        self._most_replicas = replicas
        self._longest_wait = LONGEST_WAIT if answering else SHORTEST_WAIT

    def poll(self) -> None:
        """Notices if the server has hung up while the connection was idle."""
        with self.lock:
            self._stream.poll()

    async def exchange(
        self, requests: Sequence[Request], patience: float, deadline: Deadline, urgent: bool = False
    ) -> None:
        """Gives each request its outcome.

        If Redis is silent for `patience` seconds, the connection fails. If the deadline passes,
        only this caller does, and its replies are discarded when they come.
        """
        try:
            with self.lock:
                parker = self._submit(requests, patience, urgent)
            for request in requests:
                while request.waits_on:
                    await self._stream.park(parker, deadline.at)
                    if request.waits_on and self._is_overdue(deadline):
                        self._discard(requests, Overdue("Timeout waiting for a reply"))
        except BaseException:
            self._discard(requests, redis.ConnectionError("The request was cut short"))
            raise
        finally:
            if self.closing:
                self.close()

    def _is_overdue(self, deadline: Deadline) -> bool:
        """One attempt is always made, however many of this client's own requests come first."""
        if not deadline.has_passed(self._now()):
            return False
        deadline.at = max(deadline.at, self._backlog_moved + BACKLOG_GRACE)
        return deadline.has_passed(self._now())

    def _discard(self, requests: Iterable[Request], error: Exception) -> None:
        with self.lock:
            for request in requests:
                if request.waits_on is self:
                    request.outcome, request.waits_on, request.parker = error, None, None
            self._check_in_step()

    def _check_in_step(self) -> None:
        """Whoever takes the lock calls it: the thread that Ctrl-C stopped may not be the next."""
        if self._writing:
            self.disconnected("A write was interrupted")

    def _submit(self, requests: Sequence[Request], patience: float, urgent: bool) -> Parker:
        self._check_in_step()
        now, parker, idle = self._now(), self._runtime.parker(), not self._in_flight
        for request in requests:
            request.waits_on, request.parker = self, parker
        alone = idle and len(requests) == 1 and not (request.replicas or request.asking)
        if alone and not self.error:
            # It leaves before the rest of the bookkeeping, which then overlaps with Redis's work.
            self._writing, request.sent, request.unanswered = True, now, request.unanswered + 1
            self._stream.write(request.data)
            self._in_flight.append(request)
            self._writing = False
        if self.error:
            self._discard(requests, self.error)
            return parker
        if idle:
            self.quiet_since, self._patience, self._excused = now, patience, False
        elif patience < self._patience:
            self._patience = patience
        if self.quiet_since + patience < self._alarm:
            self._set_alarm(self.quiet_since + patience)
        if urgent and not alone:
            self._backlog.extendleft(reversed(requests))
            self._write(len(requests), now)
        elif not alone:
            self._backlog.extend(requests)
            self._write(WINDOW - len(self._in_flight), now)
        return parker

    def _write(self, room: int, now: float) -> None:
        """Sends so many requests from the backlog, and a WAIT if one is called for."""
        backlog, in_flight, commands = self._backlog, self._in_flight, []
        self._writing, busy = True, bool(in_flight)
        while backlog and room > 0:
            if (request := backlog[0]).waits_on is self:
                if request.asking:
                    in_flight.append(Request(_ASKING))
                    commands.append(_ASKING)
                if request.replicas:
                    self._unconfirmed.append(request)
                request.sent, request.unanswered, room = now, request.unanswered + 1, room - 1
                in_flight.append(request)
                commands.append(request.data)
            backlog.popleft()
        if self._unconfirmed and not self._wait:
            wait = _Wait(self._unconfirmed, self._wait_timeout, self._most_replicas)
            self._wait, self._unconfirmed = wait, []
            in_flight.append(self._wait)
            commands.append(self._wait.data)
        if commands:
            self._stream.write(b"".join(commands), busy)
        self._writing = False

    def received(self, data: bytes) -> None:
        self._check_in_step()
        try:
            replies = self._parser.feed(data)
        except redis.InvalidResponse as error:
            self._fail(error)
            return
        now = self.quiet_since = self.heard = self._now()
        self._excused = False
        for reply in replies:
            if self.error or not self._in_flight:  # such as "max number of clients reached"
                self.disconnected(f"The server sent, unasked: {reply}")
                return
            # It is removed last, so that a failure on the way still finds it.
            request = self._in_flight[0]
            if request.waits_on is self:
                request.outcome = reply
                if not request.replicas:
                    request.waits_on, request.unanswered = None, request.unanswered - 1
                    _unpark(request, request.parker)
                if now - request.sent < self.round_trip:
                    self.round_trip = now - request.sent
            elif request is self._wait:
                self._acknowledge(self._wait, reply)
            self._in_flight.popleft()
        if self._backlog:
            self._backlog_moved = now
        if (self._backlog or self._unconfirmed) and not self.error:
            self._write(WINDOW - len(self._in_flight), now)

    def _acknowledge(self, wait: _Wait, acks: Any) -> None:
        for request in wait.requests:
            if request.waits_on is self:
                request.acks = acks
                request.waits_on, request.unanswered = None, request.unanswered - 1
                _unpark(request, request.parker)
        enough = isinstance(acks, int) and acks >= wait.wanted
        timeout = self._wait_timeout * (0.5 if enough else 2)
        self._wait, self._wait_timeout = None, min(max(timeout, SHORTEST_WAIT), self._longest_wait)

    def _set_alarm(self, when: float) -> None:
        self._stream.set_alarm(when)
        self._alarm = when

    def alarm(self) -> None:
        """Judges silence. An alarm that is early is set again, so most requests need set none."""
        now = self._now()
        limit = self.quiet_since + self._patience + (self._wait_timeout if self._wait else 0.0)
        if self.error:
            self._fail(self.error)
        elif not self._in_flight:
            self._set_alarm(math.inf)
        elif now < limit:
            self._set_alarm(limit)
        elif now > limit + min(STALL, self._patience / 2) and not self._excused:
            # This process was held up, perhaps before the request had left it.
            self.quiet_since, self._excused = now, True
            self._set_alarm(now + self._patience)
        else:
            self._fail(redis.TimeoutError("Timeout waiting for a reply"))

    def disconnected(self, reason: str) -> None:
        self._fail(redis.ConnectionError(reason))

    def _waiting(self) -> Iterable[Request]:
        waited_for = self._wait.requests if self._wait else ()
        for requests in (self._in_flight, self._backlog, self._unconfirmed, waited_for):
            yield from (request for request in requests if request.parker)

    def _fail(self, error: Exception) -> None:
        """It may be called again, and then finishes what Ctrl-C cut short."""
        self.error = self.error or error
        for request in list(self._waiting()):
            if request.waits_on is self:
                request.outcome, request.waits_on = self.error, None
            if not request.waits_on:
                _unpark(request, request.parker)
        self._stream.close()

    def close(self) -> None:
        """Closes once nobody waits for a reply."""
        with self.lock:
            self.closing = True
            if not any(self._waiting()):
                self.disconnected("The connection was closed")

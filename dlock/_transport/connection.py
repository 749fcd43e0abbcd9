"""One pipelined connection: callers append requests, and replies are matched to them in order.

A request goes from the backlog to being in flight, and then gets its outcome. One that needs
replicas also waits for the next WAIT. A caller that gives up leaves its request in flight, so that
later replies still find theirs.

Ctrl-C can stop a thread after any call, while other threads go on using the connection. So each
method does its steps in an order that either leaves things in step or makes the connection fail.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import redis

from dlock._runtime.base import STALL, Runtime, Stream, new_mutex
from dlock._runtime.deadline import Deadline
from dlock._transport.errors import Overdue
from dlock._transport.request import Request
from dlock._transport.resp import Parser, pack

WINDOW = 1024  # requests in flight. The rest wait here, where an urgent one can pass them.
SHORTEST_WAIT, LONGEST_WAIT = 0.1, 0.5  # bounds of WAIT's timeout, which delays all behind it
CHECK_AFTER = 0.05  # idle seconds after which the connection is checked before it is used
PROGRESS_COUNTS = 1.0  # seconds after the connection's last progress in which no deadline passes

_ASKING = pack("ASKING")
_WRITE_INTERRUPTED = "A write was interrupted"


class _Wait(Request):
    """A WAIT. It speaks for all that was written before it on the same connection."""

    def __init__(self, requests: list[Request], timeout: float, most: float) -> None:
        replicas = int(min(max(request.replicas for request in requests), most))
        super().__init__(pack("WAIT", replicas, int(timeout * 1000)))
        self.requests, self.wanted = requests, replicas


class Connection:
    """A connection fails as a whole and for good. Every caller gets the error, and may resend."""

    def __init__(self, runtime: Runtime, stream: Stream) -> None:
        self._runtime, self._now, self._stream = runtime, runtime.now, stream
        self.lock = new_mutex()
        self.error: Exception | None = None
        self.round_trip = math.inf  # the shortest so far
        self.closing = False
        self._most_replicas, self._longest_wait = math.inf, LONGEST_WAIT
        self._parser = Parser()
        self._backlog: deque[Request] = deque()
        self._in_flight: deque[Request] = deque()
        self._writing = False  # still set after a write only if Ctrl-C has cut that write short
        self._progressed = -math.inf  # when the backlog last moved, or part of a long reply came
        self._unconfirmed: list[Request] = []  # sent since the last WAIT, and in need of one
        self._wait: _Wait | None = None  # one at a time, so that a batch forms behind it
        self._wait_timeout = SHORTEST_WAIT
        self.opened = self.quiet_since = self._now()  # silence is counted from `quiet_since`
        self.heard = -math.inf  # when the server last sent anything
        self._patience = math.inf  # the shortest silence that any present caller bears with
        self._alarm = math.inf
        self._stall_excused = False  # this silence has once been put down to our own process
        stream.start(self)

    @property
    def is_held_up(self) -> bool:
        """Whether a WAIT is in flight, and the replicas have been slow lately."""
        return self._wait is not None and self._wait_timeout > SHORTEST_WAIT

    def expect(self, replicas: int, answering: bool) -> None:
        """Caps how many replicas a WAIT asks for, also for requests that were sent already.

        A long WAIT is worth its delay only if the replicas are `answering`: slow, but not absent.
        """
        self._most_replicas = replicas
        self._longest_wait = LONGEST_WAIT if answering else SHORTEST_WAIT

    def is_alive(self) -> bool:
        """Notices if the server has hung up while the connection was idle."""
        if self._now() > self.quiet_since + CHECK_AFTER:
            with self.lock:
                self._stream.poll()
        return not self.error

    async def exchange(
        self, requests: Sequence[Request], patience: float, deadline: Deadline, urgent: bool = False
    ) -> None:
        """Gives each request its outcome.

        If Redis is silent for `patience` seconds, the connection fails. If the deadline passes,
        only this caller does, and its replies are discarded when they come.
        """
        try:
            with self.lock:
                self._submit(requests, patience, urgent)
            await self.wait_for(requests, deadline)
        except BaseException:
            self.abandon(requests)
            raise

    def send_if_fresh(self, request: Request, patience: float, urgent: bool) -> bool:
        """A shortcut for `exchange`, for one request that needs neither replicas nor ASKING.

        Returns False, having done nothing, if the connection has failed or has to be checked first.
        In threads a lone request has usually been answered on return. If the request still
        `waits_on` the connection, call `wait_for`. After any exception, call `abandon`.
        """
        with self.lock:
            now = self._now()
            if self.error or self.closing or self._writing or now > self.quiet_since + CHECK_AFTER:
                return False
            waiting = len(self._in_flight)
            if self._backlog or waiting >= WINDOW or (waiting and patience < self._patience):
                self._submit((request,), patience, urgent)
                return True
            data = request.encode(now)
            self._writing, request.waits_on = True, self
            request.sent, request.unanswered = now, request.unanswered + 1
            self._in_flight.append(request)
            self._stream.write(data, waiting > 0)
            self._writing = False
            if waiting:
                return True
            self.quiet_since, self._patience, self._stall_excused = now, patience, False
            if now + patience < self._alarm and not self.error:
                self._set_alarm(now + patience)
        self._stream.read_briefly()
        if self.closing:
            self.close()
        return True

    async def wait_for(self, requests: Sequence[Request], deadline: Deadline) -> None:
        for request in requests:
            if request.waits_on:
                # Set before the next check, so that a reply in between is not missed.
                request.parker = parker = self._runtime.parker()
                while request.waits_on:
                    await self._stream.park(parker, deadline.at)
                    if request.waits_on and self._is_overdue(deadline):
                        self._discard(requests, Overdue("Timeout waiting for a reply"))
        if self.closing:
            self.close()

    def abandon(self, requests: Sequence[Request]) -> None:
        """Their caller has been cancelled or interrupted."""
        self._discard(requests, redis.ConnectionError("The request was cut short"))
        if self.closing:
            self.close()

    def _is_overdue(self, deadline: Deadline) -> bool:
        """A caller is not failed for the time that this client's own traffic takes."""
        if not deadline.has_passed(self._now()):
            return False
        with self.lock:
            uploading = self._now() < self.quiet_since + self._upload_time() - PROGRESS_COUNTS
        progressed = self._now() if uploading else self._progressed
        deadline.at = max(deadline.at, progressed + PROGRESS_COUNTS)
        return deadline.has_passed(self._now())

    def _upload_time(self) -> float:
        """How long the server may be silent only because it has not got all of the next request.

        An upload's progress cannot be seen from here: buffers on the way take megabytes at once.
        """
        return self._in_flight[0].upload_time if self._in_flight else 0.0

    def _discard(self, requests: Iterable[Request], error: Exception) -> None:
        with self.lock:
            for request in requests:
                if request.waits_on is self:
                    request.outcome, request.waits_on = error, None
            if self._writing:
                self.disconnected(_WRITE_INTERRUPTED)

    def _submit(self, requests: Sequence[Request], patience: float, urgent: bool) -> None:
        if self._writing:
            self.disconnected(_WRITE_INTERRUPTED)
        for request in requests:
            request.waits_on = self
        if self.error:
            self._discard(requests, self.error)
            return
        now, idle = self._now(), not self._in_flight
        if idle:
            self.quiet_since, self._patience, self._stall_excused = now, patience, False
        elif patience < self._patience:
            self._patience = patience
        if self.quiet_since + patience < self._alarm:
            self._set_alarm(self.quiet_since + patience)
        if urgent:
            self._backlog.extendleft(reversed(requests))
            self._write(len(requests), now)
        else:
            self._backlog.extend(requests)
            self._write(WINDOW - len(self._in_flight), now)

    def _write(self, room: int, now: float) -> None:
        """Sends up to `room` requests from the backlog, and a WAIT if one is called for."""
        backlog, in_flight, commands = self._backlog, self._in_flight, []
        self._writing, busy = True, bool(in_flight)
        while backlog and room > 0:
            if (request := backlog[0]).waits_on is self:
                if request.asking:
                    in_flight.append(Request(_ASKING))
                    commands.append(_ASKING)
                if request.replicas:
                    self._unconfirmed.append(request)
                commands.append(request.encode(now))
                request.sent, request.unanswered, room = now, request.unanswered + 1, room - 1
                in_flight.append(request)
            backlog.popleft()
        if self._unconfirmed and not self._wait:
            wait = _Wait(self._unconfirmed, self._wait_timeout, self._most_replicas)
            self._wait, self._unconfirmed = wait, []
            in_flight.append(self._wait)
            commands.append(wait.encode(now))
        if commands:
            self._stream.write(b"".join(commands), busy)
        self._writing = False

    def received(self, data: bytes) -> None:
        if self._writing:
            self.disconnected(_WRITE_INTERRUPTED)
        try:
            replies = self._parser.feed(data)
        except redis.InvalidResponse as error:
            self._fail(error)
            return
        now = self.quiet_since = self.heard = self._now()
        self._stall_excused = False
        for reply in replies:
            if self.error or not self._in_flight:  # such as "max number of clients reached"
                self.disconnected(f"The server sent, unasked: {reply}")
                return
            # The request is removed last, so that `_fail` still finds it after a Ctrl-C.
            request = self._in_flight[0]
            if request.waits_on is self:
                request.outcome = reply
                if not request.replicas:
                    request.waits_on, request.unanswered = None, request.unanswered - 1
                    if request.parker:
                        request.parker.unpark()
                if now - request.sent < self.round_trip:
                    self.round_trip = now - request.sent
            elif request is self._wait:
                self._acknowledge(self._wait, reply)
            self._in_flight.popleft()
        if self._backlog or not replies:
            self._progressed = now
        if (self._backlog or self._unconfirmed) and not self.error:
            self._write(WINDOW - len(self._in_flight), now)

    def _acknowledge(self, wait: _Wait, acks: Any) -> None:
        for request in wait.requests:
            if request.waits_on is self:
                request.acks = acks
                request.waits_on, request.unanswered = None, request.unanswered - 1
                if request.parker:
                    request.parker.unpark()
        enough = isinstance(acks, int) and acks >= wait.wanted
        timeout = self._wait_timeout * (0.5 if enough else 2)
        self._wait, self._wait_timeout = None, min(max(timeout, SHORTEST_WAIT), self._longest_wait)

    def _set_alarm(self, when: float) -> None:
        self._stream.set_alarm(when)
        self._alarm = when

    def alarm(self) -> None:
        """Fails the connection if Redis has been silent for too long.

        An alarm that comes too early is set again, so most requests need not set one.
        """
        now = self._now()
        limit = self.quiet_since + self._patience + self._upload_time()
        limit += self._wait_timeout if self._wait else 0.0
        if self.error:
            self._fail(self.error)
        elif not self._in_flight:
            self._set_alarm(math.inf)
        elif now < limit:
            self._set_alarm(min(limit, now + self._patience))  # an upload may end long before
        elif now > limit + min(STALL, self._patience / 2) and not self._stall_excused:
            # The alarm is late, so this process was held up, perhaps before it sent the request.
            self.quiet_since, self._stall_excused = now, True
            self._set_alarm(now + self._patience)
        else:
            self._fail(redis.TimeoutError("Timeout waiting for a reply"))

    def disconnected(self, reason: str) -> None:
        self._fail(redis.ConnectionError(reason))

    def _requests(self) -> list[Request]:
        waited_for = self._wait.requests if self._wait else ()
        return [*self._in_flight, *self._backlog, *self._unconfirmed, *waited_for]

    def _fail(self, error: Exception) -> None:
        """A second call finishes whatever Ctrl-C kept the first from doing."""
        self.error = self.error or error
        for request in self._requests():
            if request.waits_on is self:
                request.outcome, request.waits_on = self.error, None
            if request.parker and not request.waits_on:
                request.parker.unpark()
        self._stream.close()

    def close(self) -> None:
        """Closes once nobody waits for a reply."""
        with self.lock:
            self.closing = True
            if not any(request.waits_on is self for request in self._requests()):
                self.disconnected("The connection was closed")

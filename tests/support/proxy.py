"""A loopback TCP proxy that understands requests well enough to make them go wrong.

Lasting faults apply to every connection, or `only` to "subscriber" or "command" ones, until
`heal()`. A connection is a subscriber from its first SUBSCRIBE on. Traps catch one request.
"""

import asyncio
import contextlib
import threading
import time

from .actors import Loop
from .waiting import PATIENCE


def is_script(command):
    return command[0].upper().startswith(b"EVAL")


def is_subscribe(command):
    return command[0].upper() in (b"SUBSCRIBE", b"SSUBSCRIBE")


class Trap:
    def __init__(self, action, match, **details):
        self.action, self.match, self.details = action, match, details
        self.sprung, self.released, self.answered = (threading.Event() for _ in range(3))

    def wait(self):
        assert self.sprung.wait(PATIENCE), "no request fell into the trap"

    def deliver(self):
        """Let go of what was held back, and return once the server has answered it."""
        self.wait()
        self.released.set()
        assert self.answered.wait(PATIENCE), "the server did not answer"


class _Link:
    def __init__(self, client, server):
        self.client, self.server = client, server
        self.kind, self.dead, self.trap = "command", False, None

    def cut(self):
        self.client.transport.abort()


async def _until(condition):
    while not condition():  # noqa: ASYNC110 (other threads change it)
        await asyncio.sleep(0.002)


async def _read_request(reader):
    raw = await reader.readuntil(b"\r\n")
    command = []
    for _ in range(int(raw[1:])):
        header = await reader.readuntil(b"\r\n")
        body = await reader.readexactly(int(header[1:]) + 2)
        command.append(body[:-2])
        raw += header + body
    return command, raw


class Proxy:
    def __init__(self, port):
        self.requests = []  # Every command that a client sent, as a list of bytes.
        self.pushed = b""  # Everything that the server sent to subscribers.
        self.accepted = 0
        self._upstream, self._links, self._faults, self._traps = port, set(), {}, []
        self._wire_free_at = 0.0
        self._loop = Loop()
        self._listener = self._loop.run(asyncio.start_server(self._serve, "127.0.0.1", 0))
        self.port = self._listener.sockets[0].getsockname()[1]
        self.url = f"redis://127.0.0.1:{self.port}"

    def close(self):
        self._loop.call(self._listener.close)
        self._loop.close()

    def scripts(self):
        """Script calls so far. The EVAL that follows a NOSCRIPT is not a second one."""
        return sum(command[0].upper() == b"EVALSHA" for command in list(self.requests))

    def connections(self, only=None):
        return sum(only in (None, link.kind) for link in list(self._links))

    def cut(self, only=None):
        """Reset the open connections. New ones work."""
        self._loop.call(lambda: [link.cut() for link in self._links if only in (None, link.kind)])

    def forget(self):
        """Lose everything on the open connections, and say nothing. New ones work."""
        self._loop.call(lambda: [setattr(link, "dead", True) for link in self._links])

    def switch(self, port):
        """Send new connections to another server, and leave the open ones where they are."""
        self._upstream = port

    def refuse(self, only=None):
        """Reset the open connections, and new ones at their first script or subscription."""
        self._faults["refuse", only] = True
        self.cut(only)

    def blackhole(self, only=None):
        """Lose everything, and say nothing. A connection that lost bytes stays dead for good."""
        self._faults["blackhole", only] = True

    def stall(self, only=None):
        """Let requests through, but keep replies and messages until `heal()`."""
        self._faults["stall", only] = True

    def delay(self, seconds, only=None):
        """Add latency to replies and messages."""
        self._faults["delay", only] = seconds

    def throttle(self, megabits):
        """Let this many Mbit pass in a second, for all connections and both directions together."""
        self._faults["throttle", None] = megabits * 1e6 / 8

    def heal(self, only=None):
        self._faults = {k: v for k, v in self._faults.items() if only not in (None, k[1])}

    def drop_reply(self, match=is_script, *, cut=True):
        """The request takes effect. Its connection is then reset, or else goes silent."""
        return self._set(Trap("drop reply", match, cut=cut))

    def hold_reply(self, match=is_script):
        """The request takes effect, and its reply waits for `deliver()`."""
        return self._set(Trap("hold reply", match))

    def hold_request(self, match=is_script, *, cut=False):
        """The request waits for `deliver()`. With `cut`, the client sees a reset meanwhile."""
        return self._set(Trap("hold request", match, cut=cut))

    def reject(self, error, match=is_script):
        """Answer with this error in the server's place."""
        return self._set(Trap("reject", match, error=error))

    def _set(self, trap):
        self._traps.append(trap)
        return trap

    def _fault(self, name, link):
        return self._faults.get((name, None)) or self._faults.get((name, link.kind))

    async def _transmit(self, data, link, writer):
        """Connections that share a slow wire take turns at it, a packet each."""
        while data and not (link.dead and writer is link.client) and not writer.is_closing():
            rate = self._fault("throttle", link)
            size = 8192 if rate else len(data)
            packet, data = data[:size], data[size:]
            if rate:
                now = time.monotonic()
                # A sleep that has lasted too long is made up for.
                self._wire_free_at = max(self._wire_free_at, now - 0.02) + len(packet) / rate
                await asyncio.sleep(self._wire_free_at - now)
            if not writer.is_closing():
                writer.write(packet)

    async def _serve(self, requests, client):
        self.accepted += 1
        ended = (OSError, EOFError, asyncio.CancelledError)
        with contextlib.suppress(*ended), contextlib.closing(client):
            replies, server = await asyncio.open_connection("127.0.0.1", self._upstream)
            self._links.add(link := _Link(client, server))
            back = asyncio.create_task(self._pass_replies(replies, link))
            try:
                await self._pass_requests(requests, link)
            finally:
                self._links.discard(link)
                back.cancel()
                server.close()

    async def _pass_requests(self, reader, link):
        while True:
            command, raw = await _read_request(reader)
            self.requests.append(command)
            if is_subscribe(command):
                link.kind = "subscriber"
            # The handshake is let through, since it may be a subscriber's.
            if self._fault("refuse", link) and (is_script(command) or is_subscribe(command)):
                return link.cut()
            link.dead = link.dead or self._fault("blackhole", link)
            if link.dead:
                continue
            trap = next((trap for trap in self._traps if trap.match(command)), None)
            if trap:
                self._traps.remove(trap)
                if trap.action == "reject":
                    link.client.write(f"-{trap.details['error']}\r\n".encode())
                    trap.sprung.set()
                    continue
                if trap.action == "hold request":
                    if trap.details["cut"]:
                        link.cut()
                    trap.sprung.set()
                    await _until(trap.released.is_set)
                link.trap = trap
            await self._transmit(raw, link, link.server)
            await _until(lambda: link.trap is None)

    async def _pass_replies(self, reader, link):
        with contextlib.suppress(OSError), contextlib.closing(link.client):
            while data := await reader.read(1 << 16):
                if link.kind == "subscriber":
                    self.pushed += data
                if link.trap:
                    await self._spring(link, data)
                if seconds := self._fault("delay", link):
                    await asyncio.sleep(seconds)
                await _until(lambda: not self._fault("stall", link))
                link.dead = link.dead or self._fault("blackhole", link)
                await self._transmit(data, link, link.client)

    async def _spring(self, link, reply):
        trap = link.trap
        if trap.action != "hold request" and reply.startswith(b"-NOSCRIPT"):
            self._traps.insert(0, trap)  # Nothing ran: catch the EVAL that follows.
        else:
            if trap.action == "drop reply":
                link.dead = True
                if trap.details["cut"]:
                    link.cut()
            trap.sprung.set()
            if trap.action == "hold reply":
                await _until(trap.released.is_set)
            trap.answered.set()
        link.trap = None

"""A primary and a replica behind one address, as a managed service has them."""

import asyncio
import contextlib

from support.actors import Loop
from support.topologies import Replicated


class Endpoint(Replicated):
    """New connections go to `primary`. Those that are open stay where they are.

    Every worker comes through here, for which support/proxy.py is too slow.
    """

    def __init__(self, directory, **config):
        super().__init__(directory, replicas=1, **config)
        self.primary, self._loop = self.nodes[0], Loop()
        self._listener = self._loop.run(asyncio.start_server(self._serve, "127.0.0.1", 0))
        self.url = f"redis://127.0.0.1:{self._listener.sockets[0].getsockname()[1]}"

    async def _serve(self, requests, client):
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(client):
            replies, server = await asyncio.open_connection("127.0.0.1", self.primary.port)
            await asyncio.gather(_copy(requests, server), _copy(replies, client))

    def close(self):
        self._loop.call(self._listener.close)
        self._loop.close()
        super().close()


async def _copy(reader, writer):
    with contextlib.suppress(OSError), contextlib.closing(writer):
        while data := await reader.read(1 << 16):
            writer.write(data)

"""`memory://name`: a fakeredis server in this process, which runs the same Lua."""

import importlib
from typing import Any

_servers: dict[str, Any] = {}


def connection(name: str, *, asynchronous: bool) -> tuple[type, dict[str, Any]]:
    try:
        import fakeredis

        importlib.import_module("lupa")  # without it, fakeredis fails only at the first script
    except ImportError as error:
        raise ImportError("memory:// needs dlock's `testing` extra: fakeredis[lua]") from error
    server = _servers.setdefault(name, fakeredis.FakeServer())
    kind = fakeredis.FakeAsyncRedisConnection if asynchronous else fakeredis.FakeRedisConnection
    return kind, {"server": server, "host": f"memory://{name}", "port": 0}

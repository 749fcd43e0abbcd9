"""``dlock serve``: the embedded server, in the foreground."""

import re
import signal
import socket
import time
from contextlib import suppress

import click

from dlock import UnavailableError
from dlock.cli._options import refuse_memory, time_or_lease
from dlock.cli._output import write, write_stderr
from dlock.embedded import Server


@click.command("serve")
@click.option(
    "--port",
    metavar="PORT",
    type=click.IntRange(0, 65535),
    default=6379,
    show_default=True,
    help="0 picks a free one.",
)
@click.option("--url", metavar="URL", help="redis://127.0.0.1:PORT, in place of --port.")
@click.option("--namespace", metavar="NAME", help="Ignored: the server serves every namespace.")
@click.option("--replicas", metavar="N", type=click.IntRange(0), help="Ignored.")
@click.option("--restart-grace", metavar="TIME|lease", type=time_or_lease, help="Ignored.")
def command(port: int, url: str | None, **ignored: object) -> None:
    """Run a throwaway Valkey server on 127.0.0.1, for development, until Ctrl-C.

    It has no password, and saves nothing. Its URL is printed on stdout once it is ready. It needs
    dlock's `embedded` extra.
    """
    if url is not None:
        refuse_memory(url, "--url")
        found = re.fullmatch(r"(?:redis|valkey)://(?:127\.0\.0\.1|localhost):(\d{1,5})/?0?", url)
        if not found or int(found[1]) > 65535:
            raise click.UsageError("--url must be redis://127.0.0.1:PORT; it serves nowhere else")
        port = int(found[1])
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt), Server(port or None) as server:
            write([server.url])
            write_stderr(
                f"Ready. Ctrl-C stops it, and drops its data.\n  export DLOCK_URL={server.url}"
            )
            _wait_until_gone(server)
            raise UnavailableError("the embedded server has stopped")
    except UnavailableError as error:
        if "in use" in str(error):
            raise UnavailableError(f"{error}; --port 0 picks a free one") from error
        raise


def _wait_until_gone(server: Server) -> None:
    """Return once the server refuses connections. One closed connection may be a CLIENT KILL."""
    while True:
        try:
            idle = socket.create_connection(("127.0.0.1", server.port))
        except OSError:
            return
        with idle, suppress(OSError):
            idle.recv(1)
        time.sleep(0.1)

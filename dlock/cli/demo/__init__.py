"""``dlock demo``: the command, and the order of its scenes."""

import secrets
from contextlib import ExitStack
from dataclasses import replace

import click

from dlock.cli._options import Target, server_options
from dlock.cli.demo import _scenes
from dlock.cli.demo._workers import Setup, WorkerPool, open_store
from dlock.embedded import Server


@click.command("demo")
@server_options(default="a throwaway embedded server")
def command(target: Target) -> None:
    """Watch real processes share a real lock, for about ten seconds.

    They update one bank balance without the lock and with it, take turns at a fair and a nonfair
    lock, pass a flood at a gate, and take over from a holder that is killed. Exits with 1 if the
    locked balance is wrong.

    The keys have random names, and are deleted at the end.
    """
    # Imported here because the worker processes load this package too, and draw nothing.
    from dlock.cli.demo._view import View

    view = View()
    with ExitStack() as stack:
        url = stack.enter_context(Server()).url if target.url is None else target.url
        setup = Setup(replace(target, url=url), prefix=f"demo-{secrets.token_hex(8)}")
        client = stack.enter_context(setup.target.connect())
        try:
            store = stack.enter_context(open_store(setup.target))
        except ValueError:
            raise click.UsageError(
                "the demo needs a server that processes can share: "
                "give --url a redis, rediss, valkey, valkeys, unix or redis+sentinel URL"
            ) from None
        client.lock(setup.name("fair")).locked()  # a bad server fails here, before any output
        stack.callback(_scenes.clean_up, setup, store)
        if target.restart_grace:  # so that no scene times the wait for a server that is new
            with client.lock(setup.name("fair")):
                pass
        pool = stack.enter_context(WorkerPool(setup))

        view.opening(pool.pids, url, embedded=target.url is None)
        with view.scene("One bank account"):
            unlocked = _scenes.bank(pool, store, locked=False)
            locked = _scenes.bank(pool, store, locked=True)
        view.bank(unlocked, locked)
        with view.scene("Who goes next"):
            fair = _scenes.contest(pool, fair=True)
            nonfair = _scenes.contest(pool, fair=False)
        view.contests(fair, nonfair)
        with view.scene("A small tenant and a flood"):
            in_line = _scenes.flood(pool, client, gated=False)
            gated = _scenes.flood(pool, client, gated=True)
        view.floods(in_line, gated)
        with view.scene("The holder is killed"):
            crash = _scenes.crash(pool, client)
        view.crash(crash)

    if locked.balance != locked.deposited:
        raise click.ClickException(
            f"the locked balance is ${locked.balance:,}, but ${locked.deposited:,} was deposited"
        )

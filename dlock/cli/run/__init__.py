"""``dlock run``: flock(1) across machines.

There are three processes, each in a process group of its own::

    dlock     holds the lock, and is the job that the user's shell sees
    warden    ends the command by the deadline that dlock last gave it
    command
"""

import logging
import os
from typing import Any

import click

from dlock.cli import _arguments
from dlock.cli._duration import WEEK, duration
from dlock.cli._options import Target, server_options
from dlock.cli._rate import rate
from dlock.cli.run._syntax import RunCommand, command_line
from dlock.cli.run._timing import Timing


def _log_only_the_grace() -> None:
    """A loss is told once, by us. But a job must not be skipped in silence with nobody holding."""
    handler = logging.StreamHandler()
    handler.addFilter(lambda record: "restart_grace" in record.msg)
    handler.setFormatter(logging.Formatter("dlock: %(message)s"))
    logging.getLogger("dlock").addHandler(handler)


@click.command("run", cls=RunCommand)
@click.argument("name")
@click.argument("argv", metavar="COMMAND", nargs=-1, type=click.UNPROCESSED)
@click.option(
    "-c",
    "--command",
    "scripts",
    metavar="LINE",
    multiple=True,  # so that a second one is refused, not obeyed in place of the first
    help="Run a command line with $SHELL, or else /bin/sh, in place of COMMAND.",
)
@click.option("-n", "--nonblock", is_flag=True, help="Give up at once if the lock is busy.")
@click.option("-w", "--wait", "--timeout", type=duration(), help="Give up after this long.")
@click.option(
    "-E",
    "--conflict-exit-code",
    "busy",
    type=click.IntRange(0, 255),
    default=1,
    metavar="CODE",
    help="The exit status on giving up.  [default: 1]",
)
@click.option("-s", "--shared", is_flag=True, help="Take the read side, which others may share.")
@click.option("-x", "--exclusive", is_flag=True, help="Take the write side.  [default]")
@click.option("--permits", type=int, metavar="N", help="Let up to N commands run at once.")
@click.option("--fair/--no-fair", default=True, help="Wait in arrival order.  [default: fair]")
@click.option(
    "--lease",
    type=duration(0.1, WEEK),
    default="10s",
    show_default=True,
    help="How long the lock outlasts a holder that has gone silent. It is renewed, so the "
    "command may take any time.",
)
@click.option(
    "--grace",
    type=duration(),
    help="The time between TERM and KILL, up to half of the lease.  "
    "[default: a quarter of the lease, at most 10s]",
)
@click.option(
    "--hold-at-least",
    type=duration(0, WEEK),
    default="0",
    help="Keep others out for this long from the acquisition, even if the command ends sooner.",
)
@click.option("--owner", metavar="ID", help="Runs that give the same ID re-enter the lock.")
@click.option(
    "--gate",
    is_flag=True,
    help="Take a permit of a gate, at which keys take turns. This run's limits, even if it gives "
    "none, replace other callers', but not those that `dlock limit` has stored.",
)
@click.option(
    "--key",
    metavar="KEY",
    callback=_arguments.key,
    help="With --gate: whose turn to use, such as a tenant's.",
)
@click.option(
    "--priority",
    type=click.IntRange(0, 9),
    metavar="N",
    help="With --gate: higher goes first within the key.  [default: 0]",
)
@click.option("--per-key", type=int, metavar="N", help="With --gate: let up to N run for each key.")
@click.option(
    "--rate",
    type=rate,
    metavar="COUNT/TIME",
    help="With --gate: let up to COUNT start in that time, such as 600/1m.",
)
@click.option(
    "--verbose",
    is_flag=True,
    help="Say on stderr who held the lock, how long the wait took, and how the run ended.",
)
@server_options()
def command(
    name: str,
    argv: tuple[str, ...],
    scripts: tuple[str, ...],
    nonblock: bool,
    wait: float | None,
    busy: int,
    lease: float,
    grace: float | None,
    hold_at_least: float,
    verbose: bool,
    target: Target,
    **which: Any,
) -> None:
    """Run COMMAND while holding the lock NAME: flock(1) across machines.

    Options end where COMMAND begins. It gets $DLOCK_NAME and the fencing token $DLOCK_TOKEN. If
    the lock is broken or cannot be renewed, the command and its children get TERM, and then KILL.
    A TIME is like 90, 1.5s, 500ms, 2m or 1h.

    \b
    Examples:
      dlock run migrations -- ./manage.py migrate
      dlock run -n -E 0 --hold-at-least 1m nightly -- ./report.sh
      dlock run backup -c 'pg_dump shop | gzip > shop.gz'
      dlock run --permits 3 -w 10m builds -- make -j8
      dlock run --gate --permits 8 --per-key 2 --key acme exports -- ./export.sh

    \b
    Exit status:
      the command's own, or 128+N after signal N
      1    not acquired (see -E)    126  the command cannot be run
      69   Redis is unavailable     127  the command was not found
      75   the lock was lost
    """
    if os.name != "posix":
        raise click.ClickException("dlock run needs Unix process groups and signals.")
    from dlock.cli.run._choice import Choice
    from dlock.cli.run._flow import Request, run

    line, choice = command_line(argv, scripts), Choice(**which)
    if nonblock and wait:
        raise click.UsageError("Give only one of --nonblock and --wait.")
    timing = Timing.choose(lease, grace)
    _log_only_the_grace()

    with target.connect(lease=lease) as client:
        lock, timeout = choice.make(client, name, lease), 0 if nonblock else wait
        request = Request(lock, choice.terms, line, timing, timeout, busy, hold_at_least, verbose)
        outcome = run(request)
    outcome.exit()

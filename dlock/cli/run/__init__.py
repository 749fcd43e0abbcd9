"""``dlock run``: flock(1) across machines.

The command must be dead before its lock can expire, whatever happens to dlock. So a run has three
processes, each in a process group of its own and each the parent of the next:

supervisor
    The process that the user started, and the only one that talks to Redis. It acquires, renews
    and releases the lock, and after each renewal it sends the watchdog the new end of the lease.
    The user's shell sees this process as the job, so the supervisor also forwards signals to the
    command, and suspends itself when the command is suspended.

watchdog
    Starts the command, and sends it TERM and then KILL if the lease is about to end, the lock is
    lost, or --max-hold has passed. A thread of the supervisor could not do that once the
    supervisor had been killed or suspended. The watchdog runs no threads and blocks every signal
    that it does not need.

command
    The user's program. In a group of its own, it can be signalled together with its children
    without hitting dlock or the rest of a pipeline.

The supervisor and the watchdog share a socket, so each notices when the other dies, and then kills
the command. If both die at once, Linux kills the command (`_processes.DeadMansSwitch`).

This module reads the command line. Read `_flow` next, which is one run from start to end.
"""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

import dlock
from dlock.cli._options import WEEK, Target, check_key, duration, rate, server_options
from dlock.cli._text import Rate
from dlock.cli.run._timing import Timing

if TYPE_CHECKING:
    from dlock.cli.run._report import AnyLock


class _RunCommand(click.Command):
    """Options go on either side of NAME, and end where the command begins.

    click alone would end them at NAME, or else look for them among the command's arguments.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = [param for param in self.get_params(ctx) if isinstance(param, click.Option)]
        with_value = {name for option in options if not option.is_flag for name in option.opts}
        return super().parse_args(ctx, _insert_separator(args, with_value))

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return ["[OPTIONS] NAME [--] COMMAND [ARG]..."]


def _insert_separator(args: list[str], with_value: set[str]) -> list[str]:
    """Put -- before the command, unless an earlier -- has ended the options already."""
    words, seen_name = enumerate(args), False
    for index, word in words:
        if word == "--":
            break
        if word.startswith("-") and word != "-":
            if _takes_next(word, with_value):
                next(words, None)
        elif seen_name:
            return [*args[:index], "--", *args[index:]]
        else:
            seen_name = True
    return args


def _takes_next(word: str, with_value: set[str]) -> bool:
    """Whether the option `word` takes the next word as its value."""
    if word.startswith("--"):
        return word in with_value
    # In a cluster such as -nE9, the first option that takes a value gets the rest of the word.
    *others, last = (f"-{letter}" in with_value for letter in word[1:])
    return last and not any(others)


def _command_line(argv: Sequence[str], scripts: Sequence[str]) -> Sequence[str]:
    """What to execute, given COMMAND and the values of -c."""
    if not scripts:
        if not argv:
            raise click.UsageError("Give a COMMAND after NAME, or a command line with -c.")
        return argv
    if argv or len(scripts) > 1:
        raise click.UsageError("-c takes one command line, in quotes, in place of COMMAND.")
    return os.getenv("SHELL") or "/bin/sh", "-c", scripts[0]


@dataclass(frozen=True)
class _LockOptions:
    """The options that choose the lock."""

    shared: bool
    exclusive: bool
    permits: int | None
    fair: bool
    owner: str | None
    gate: bool
    per_key: int | None
    rate: Rate | None
    key: str | None
    priority: int | None

    def __post_init__(self) -> None:
        for_gates = {
            "--per-key": self.per_key is not None,
            "--rate": self.rate is not None,
            "--key": self.key is not None,
            "--priority": self.priority is not None,
        }
        for_others = {
            "--shared": self.shared,
            "--exclusive": self.exclusive,
            "--owner": self.owner is not None,
            "--no-fair": not self.fair,
        }
        for option, given in (for_others if self.gate else for_gates).items():
            if given:
                raise click.UsageError(
                    f"{option} {'does not go with' if self.gate else 'needs'} --gate."
                )
        if self.shared + self.exclusive + (self.permits is not None) > 1:
            raise click.UsageError("Give only one of --shared, --exclusive and --permits.")

    @property
    def acquire_options(self) -> dict[str, object]:
        """The arguments that a gate's `acquire` takes and a lock's does not."""
        return {"key": self.key or "", "priority": self.priority or 0} if self.gate else {}

    def make(self, client: dlock.Client, name: str, lease: float) -> "AnyLock":
        try:
            if self.gate:
                return client.gate(
                    name, self.permits, per_key=self.per_key, rate=self.rate, lease=lease
                )
            if self.permits is not None:
                return client.semaphore(
                    name, self.permits, fair=self.fair, lease=lease, owner=self.owner
                )
            rwlock = client.rwlock(name, fair=self.fair, lease=lease, owner=self.owner)
        except ValueError as error:
            raise click.UsageError(str(error)) from error
        return rwlock.read if self.shared else rwlock.write


def _log_restart_grace() -> None:
    """Print the library's warning about --restart-grace, and hide its other warnings.

    The run reports a lost lock itself. But without this warning, a run that finds the lock busy
    only because Redis has just restarted would wait or give up with no explanation.
    """
    handler = logging.StreamHandler()
    handler.addFilter(lambda record: "restart_grace" in record.msg)
    handler.setFormatter(logging.Formatter("dlock: %(message)s"))
    logging.getLogger("dlock").addHandler(handler)


@click.command("run", cls=_RunCommand)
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
@click.option(
    "-w", "--wait", "--timeout", metavar="TIME", type=duration(), help="Give up after this long."
)
@click.option(
    "-E",
    "--conflict-exit-code",
    "busy_status",
    type=click.IntRange(0, 255),
    default=1,
    metavar="CODE",
    help="The exit status on giving up. With 0, --restart-grace is waited out first.  [default: 1]",
)
@click.option("-s", "--shared", is_flag=True, help="Take the read side, which others may share.")
@click.option("-x", "--exclusive", is_flag=True, help="Take the write side.  [default]")
@click.option("--permits", type=int, metavar="N", help="Let up to N commands run at once.")
@click.option("--fair/--no-fair", default=True, help="Wait in arrival order.  [default: fair]")
@click.option(
    "--lease",
    metavar="TIME",
    type=duration(0.1, WEEK),
    default="10s",
    show_default=True,
    help="How long the lock outlasts a holder that has gone silent. It is renewed, so the "
    "command may take any time.",
)
@click.option(
    "--grace",
    metavar="TIME",
    type=duration(),
    help="The time between TERM and KILL, up to half of the lease.  "
    "[default: a quarter of the lease, at most 10s]",
)
@click.option(
    "--max-hold",
    metavar="TIME",
    type=duration(0.001, 365 * 86400),
    help="End the command once it has run this long, and then release the lock.  "
    "[default: no limit]",
)
@click.option(
    "--hold-at-least",
    metavar="TIME",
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
    callback=check_key,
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
    busy_status: int,
    lease: float,
    grace: float | None,
    max_hold: float | None,
    hold_at_least: float,
    verbose: bool,
    target: Target,
    **lock_options: Any,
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
      75   the lock was lost, or --max-hold passed
    """
    if os.name != "posix":
        raise click.ClickException("dlock run needs Unix process groups and signals.")
    # Imported here, so that this module and --help also work without Unix's modules.
    from dlock.cli.run._flow import Request, run

    command_line, options = _command_line(argv, scripts), _LockOptions(**lock_options)
    if nonblock and wait:
        raise click.UsageError("Give only one of --nonblock and --wait.")
    timing = Timing.choose(lease, grace, max_hold)
    _log_restart_grace()

    with target.connect(lease=lease, max_hold=timing.client_max_hold) as client:
        request = Request(
            lock=options.make(client, name, lease),
            acquire_options=options.acquire_options,
            argv=command_line,
            timing=timing,
            timeout=0 if nonblock else wait,
            busy_status=busy_status,
            hold_at_least=hold_at_least,
            verbose=verbose,
        )
        outcome = run(request)
        if outcome.release_failed:
            outcome.exit()
    outcome.exit()

"""The ``dlock`` command. It uses only the library's public interface."""

from importlib import import_module
from typing import Any

import click

from dlock.cli._output import report_errors

__all__ = ["main"]

# Each is the `command` of the module with its name, imported only when it runs: start-up is paid
# on every call from a shell script. The summaries are here so that --help imports none of them.
_COMMANDS = {
    "run": "Run a command while holding a lock.",
    "ls": "List the names in use.",
    "show": "Show who holds a name, and who waits for it.",
    "top": "Watch the busiest names, live.",
    "break": "Take a lock from its holders.",
    "limit": "See or change the limits of a gate or job queue.",
    "deadlocks": "Find owners that wait for each other.",
    "doctor": "Check that a server is fit for locks.",
    "serve": "Run a throwaway server for development.",
    "demo": "Watch real processes share a real lock.",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = import_module(f"{__name__}.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        with report_errors():
            return super().invoke(ctx)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="dlock-redis", message="dlock %(version)s")
def main() -> None:
    """Locks for processes on many machines, over Redis."""

"""The command line of the benchmarks."""

import json
import resource
import signal
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import click
from rich.console import Console

from benchmarks import baseline, chart, flood_chart, harness, report, scenarios
from dlock.embedded import Server

_FILE = click.Path(dir_okay=False, writable=True, path_type=Path)
_FILES = 10_240


@click.command(context_settings={"show_default": True})
@click.argument("names", nargs=-1, type=click.Choice([*scenarios.fixed(), *scenarios.scaled(1)]))
@click.option("--rounds", type=click.IntRange(1), default=5, help="Slow scenarios run fewer.")
@click.option("--seconds", type=click.FloatRange(0.01, 30), default=0.7, help="For each trial.")
@click.option("--lease", type=click.IntRange(1, 60), default=10, help="In seconds, for all locks.")
@click.option(
    "--scale",
    type=click.FloatRange(0, 10, min_open=True),
    default=1.0,
    help="Multiplies the locks, waiters, threads and jobs. Without names, runs only those.",
)
@click.option("--baseline", "revision", metavar="COMMIT", help="Run this commit of dlock as well.")
@click.option("--json", "json_path", type=_FILE, help="Save every round's figures here.")
@click.option("--chart", "chart_path", type=_FILE, help="Draw the main results here, as SVG.")
@click.option("--flood-chart", "flood_path", type=_FILE, help="Draw the flood here, as SVG.")
def main(
    names: tuple[str, ...],
    rounds: int,
    seconds: float,
    lease: int,
    scale: float,
    revision: str | None,
    json_path: Path | None,
    chart_path: Path | None,
    flood_path: Path | None,
) -> None:
    """Run the named scenarios, or all of them, on a throwaway server."""
    scaled = scenarios.scaled(scale)
    known = scenarios.fixed() | scaled
    names = names or tuple(known if scale == 1 else scaled)
    charted = dict.fromkeys(name for name, _, _ in chart.PANELS)
    if chart_path and charted.keys().isdisjoint(names):
        raise click.UsageError(f"--chart needs one of these scenarios: {', '.join(charted)}")
    if flood_path and "flood" not in names:
        raise click.UsageError("--flood-chart needs the scenario flood")
    for path in filter(None, (json_path, chart_path, flood_path)):
        if not path.parent.is_dir():  # better said now than after the run
            raise click.UsageError(f"there is no directory {path.parent}")

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the trial is ended too
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 120
    _allow_many_files()
    run = {}
    with ExitStack() as stack:
        try:
            earlier = (
                None if revision is None else stack.enter_context(baseline.checked_out(revision))
            )
        except baseline.BaselineError as error:
            raise click.UsageError(f"cannot take {revision} from git: {error}") from None
        server = stack.enter_context(Server())
        machine = report.environment(server.url)
        about = f"{machine}\n{rounds} rounds of {seconds:g} s, with leases of {lease} s"
        console.print(about, end="\n\n")
        for name in names:
            start = time.monotonic()
            run[name] = harness.measure(
                known[name],
                server.url,
                rounds=rounds,
                seconds=seconds,
                lease=lease,
                baseline=earlier,
            )
            _show(console, name, run[name], time.monotonic() - start)
    console.print(report.LEGEND)
    if json_path:
        records = {name: report.record(results) for name, results in run.items()}
        json_path.write_text(json.dumps({"about": about, "scenarios": records}, indent=1) + "\n")
    if chart_path:
        chart_path.write_text(chart.draw(run, about), encoding="utf-8")
    if flood_path and not run["flood"].failures:
        flood_path.write_text(flood_chart.draw(run["flood"], machine), encoding="utf-8")
    sys.exit(any(results.failures for results in run.values()))


def _allow_many_files() -> None:
    """The relay has two sockets for each connection, and the usual limit is 1,024 or 256."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _FILES if hard == resource.RLIM_INFINITY else min(_FILES, hard)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):  # the system may allow less than it says
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _show(console: Console, name: str, results: harness.Results, seconds: float) -> None:
    rounds = max(map(len, results.rows.values()), default=0)
    console.print(f"[bold]{results.scenario.title}[/] ({name}, {rounds}x, {seconds:.0f} s)")
    for table in report.tables(results):
        console.print(table)
    for label, failure in results.failures.items():
        console.print(f"{label} failed: {failure}\n", style="red", markup=False)


if __name__ == "__main__":
    main()

"""The command line of the benchmarks."""

import click
from rich.console import Console

from benchmarks import harness, report
from benchmarks.scenarios import SCENARIOS
from dlock.embedded import Server


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(SCENARIOS)))
@click.option("--rounds", type=click.IntRange(min=1), default=5, show_default=True)
@click.option(
    "--seconds",
    type=click.FloatRange(min=0.01),
    default=1.0,
    show_default=True,
    help="How long each lock runs in each round.",
)
def main(names: tuple[str, ...], rounds: int, seconds: float) -> None:
    """Run the named scenarios, or all of them, on a throwaway server."""
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 100
    with Server() as server:
        console.print(report.environment(server.url))
        console.print(f"{rounds} rounds of {seconds:g} s\n")
        for name in names or SCENARIOS:
            scenario = SCENARIOS[name]
            console.print(scenario.title, style="bold")
            results = harness.measure(scenario, server.url, rounds=rounds, seconds=seconds)
            console.print(report.table(scenario, results))
    console.print(report.LEGEND)


if __name__ == "__main__":
    main()

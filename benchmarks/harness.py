"""Runs a scenario in alternating rounds."""

import secrets
from dataclasses import dataclass, field, replace
from functools import partial

import redis

from benchmarks.baseline import Baseline
from benchmarks.figures import Figure, Figures
from benchmarks.relay import Relay, round_trip
from benchmarks.scenarios import Scenario
from benchmarks.trial import Trial, TrialError, Workload, isolated


@dataclass
class Results:
    scenario: Scenario
    rows: dict[str, list[Figures]]  # a set of figures for each round
    failures: dict[str, str] = field(default_factory=dict)  # these have no row
    earlier: dict[str, str] = field(default_factory=dict)  # for a row, the baseline commit's row

    def values(self, label: str, figure: Figure) -> list[float]:
        return [figures[figure] for figures in self.rows.get(label, [])]

    def ratios(self, label: str, figure: Figure, against: str) -> list[float]:
        """Within each round, where the machine was in much the same state for both."""
        pairs = zip(self.values(label, figure), self.values(against, figure), strict=False)
        return [ours / theirs for ours, theirs in pairs if theirs]


def measure(
    scenario: Scenario,
    url: str,
    *,
    rounds: int,
    seconds: float,
    lease: int,
    baseline: Baseline | None = None,
) -> Results:
    """Give every row one trial in each round, so that drift in the machine hits them all."""
    runs, earlier = {}, {}
    for label, workload in scenario.rows.items():
        runs[label] = partial(isolated, workload)
        if baseline and label in scenario.ours and baseline.has(scenario.needs):
            earlier[label] = f"{label} @{baseline.commit}"
            runs[earlier[label]] = partial(baseline.isolated, workload)
    results = Results(scenario, {label: [] for label in runs}, earlier=earlier)
    with redis.Redis.from_url(url, socket_timeout=30) as admin:
        for number in range(min(rounds, scenario.max_rounds)):
            labels = list(results.rows)
            first = number % max(len(labels), 1)  # nobody always goes first
            order = labels[first:] + labels[:first]
            if number % 2:  # nor always before a neighbour, as dlock would before its baseline
                order = order[:1] + order[:0:-1]
            for label in order:
                admin.execute_command("FLUSHALL", "SYNC")  # or the last crowd expires in this trial
                trial = Trial(url, url, secrets.token_hex(8), seconds, lease)
                try:
                    results.rows[label].append(_run(runs[label], trial, scenario.delay))
                except TrialError as error:
                    results.failures[label] = str(error)
                    del results.rows[label]
    return results


def _run(run: Workload, trial: Trial, delay: float) -> Figures:
    if not delay:
        return run(trial)
    with Relay(trial.url, delay) as relay:
        measured = round_trip(relay.url)
        figures = run(replace(trial, url=relay.url))
    return figures | {Figure.ROUND_TRIP: measured * 1000, Figure.RELAY_CPU: relay.load * 100}

"""Runs a scenario in alternating rounds."""

import secrets
from dataclasses import dataclass, field, replace

import redis

from benchmarks.figures import Figure, Figures
from benchmarks.relay import Relay, round_trip
from benchmarks.scenarios import Scenario
from benchmarks.trial import Trial, TrialError, Workload, isolated


@dataclass
class Results:
    scenario: Scenario
    rows: dict[str, list[Figures]]  # a set of figures for each round
    failures: dict[str, str] = field(default_factory=dict)  # these have no row

    def values(self, label: str, figure: Figure) -> list[float]:
        return [figures[figure] for figures in self.rows.get(label, [])]

    def ratios(self, label: str, figure: Figure, baseline: str) -> list[float]:
        """Within each round, where the machine was in much the same state for both."""
        pairs = zip(self.values(label, figure), self.values(baseline, figure), strict=False)
        return [ours / theirs for ours, theirs in pairs if theirs]


def measure(scenario: Scenario, url: str, *, rounds: int, seconds: float, lease: int) -> Results:
    """Give every row one trial in each round, so that drift in the machine hits them all."""
    results = Results(scenario, {label: [] for label in scenario.rows})
    with redis.Redis.from_url(url, socket_timeout=30) as admin:
        for number in range(min(rounds, scenario.max_rounds)):
            labels = list(results.rows)
            first = number % max(len(labels), 1)  # nobody always goes first
            for label in labels[first:] + labels[:first]:
                admin.execute_command("FLUSHALL", "SYNC")  # or the last crowd expires in this trial
                trial = Trial(url, secrets.token_hex(8), seconds, lease)
                try:
                    results.rows[label].append(_run(scenario.rows[label], trial, scenario.delay))
                except TrialError as error:
                    results.failures[label] = str(error)
                    del results.rows[label]
    return results


def _run(workload: Workload, trial: Trial, delay: float) -> Figures:
    if not delay:
        return isolated(workload, trial)
    with Relay(trial.url, delay) as relay:
        measured = round_trip(relay.url)
        figures = isolated(workload, replace(trial, url=relay.url))
    return figures | {Figure.ROUND_TRIP: measured * 1000, Figure.RELAY_CPU: relay.load * 100}

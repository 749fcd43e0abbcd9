"""Runs a scenario in rounds, and counts what each contender asks of the server."""

import secrets
from dataclasses import dataclass

import redis

from benchmarks.contenders import Contender
from benchmarks.scenarios import Scenario
from benchmarks.workloads import Trial

_SCRIPT_COMMANDS = ("eval", "evalsha", "eval_ro", "evalsha_ro", "fcall", "fcall_ro")


@dataclass(frozen=True)
class Round:
    rate: float  # cycles per second
    scripts: float  # script calls per cycle
    worst_wait: float | None


Results = dict[Contender, list[Round]]


def measure(scenario: Scenario, url: str, *, rounds: int, seconds: float) -> Results:
    """Give every contender one trial in each round, so that drift in the machine hits them all."""
    results: Results = {contender: [] for contender in scenario.contenders}
    with redis.Redis.from_url(url) as admin:
        for number in range(rounds):
            first = number % len(scenario.contenders)  # nobody always goes first
            for contender in scenario.contenders[first:] + scenario.contenders[:first]:
                trial = Trial(contender, url, secrets.token_hex(8), seconds, admin.config_resetstat)
                sample = scenario.workload(trial)
                results[contender].append(
                    Round(
                        rate=sample.cycles / sample.seconds,
                        scripts=_script_calls(admin) / sample.cycles,
                        worst_wait=sample.worst_wait,
                    )
                )
    return results


def _script_calls(admin: redis.Redis) -> int:
    stats = admin.info("commandstats")
    return sum(stats.get(f"cmdstat_{name}", {}).get("calls", 0) for name in _SCRIPT_COMMANDS)

"""What a workload may report."""

from enum import Enum


class Figure(Enum):
    RATE = "cycles/s", ",.0f"
    CYCLE_TIME = "cycle, ms", ",.1f"
    WORST_WAIT = "worst wait, ms", ",.1f"
    SERVER_TIME = "server µs/cycle", ",.1f"
    SERVER_CPU = "server CPU µs/cycle", ",.0f"
    COMMANDS = "commands/cycle", ",.2f"
    COMMAND_RATE = "commands/s", ",.1f"
    SCRIPT_CALLS = "script calls", ",.0f"
    ROUND_TRIP = "round trip, ms", ".2f"
    RELAY_CPU = "relay CPU, %", ".0f"
    SET_UP = "set-up, s", ".1f"
    QUEUEING = "µs to queue each", ",.0f"
    MISSED = "leases missed", ",.0f"
    CONNECTIONS = "connections", ",.0f"
    THREADS = "threads", ",.0f"
    CLIENT_MEMORY = "client bytes each", ",.0f"
    SERVER_MEMORY = "server bytes each", ",.0f"
    LONGEST_SCRIPT = "longest script, ms", ",.1f"
    SLOW_SCRIPTS = "scripts over 10 ms", ",.0f"
    ADMITTED = "in after the kill, s", ".2f"
    LATE = "after the last lease, ms", ",.0f"
    DURATION = "ms", ",.0f"

    def __init__(self, label: str, spec: str) -> None:
        self.label, self.spec = label, spec


Figures = dict[Figure, float]

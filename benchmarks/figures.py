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
    JOB_RATE = "jobs/s", ",.0f"
    JOB_TIME = "server µs/job", ",.1f"
    MEDIAN_JOB_TIME = "median µs/job", ",.1f"
    LONGEST_SET_UP = "longest in set-up, ms", ",.1f"
    IN_USE = "permits in use, %", ".1f"
    STARTS_1 = "starts at weight 1", ",.0f"
    STARTS_2 = "starts at weight 2", ",.0f"
    STARTS_4 = "starts at weight 4", ",.0f"
    SHARE_ERROR = "worst share is off by, %", ".1f"
    SMALL_WAIT = "its wait, ms", ",.0f"
    AHEAD = "starts while it waits", ",.0f"
    DRAINED = "all done, s", ".1f"

    def __init__(self, label: str, spec: str) -> None:
        self.label, self.spec = label, spec


Figures = dict[Figure, float]


class Timeline(Figures):
    """A flood's figures, with what its chart needs. Times are seconds since the flood began."""

    def __init__(self, submitted: float, started: float, flood: list[float]) -> None:
        super().__init__()
        self.submitted, self.started = submitted, started  # the small tenant's job
        self.flood = flood  # when each of the others started

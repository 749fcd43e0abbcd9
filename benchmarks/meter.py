"""What the server says that a workload cost it."""

import redis

from benchmarks.figures import Figure, Figures

_SCRIPTS = ("evalsha", "eval")
# commandstats also lists what scripts call, whose time is in the script's already. So only these
# count, which the locks send and no script calls. That leaves out one GET of python-redis-lock's.
_SENT = (*_SCRIPTS, "set", "rpush", "blpop", "ping", "subscribe", "unsubscribe")


class Meter:
    """Counts from the moment that it is made."""

    def __init__(self, url: str) -> None:
        self._admin = redis.Redis.from_url(url)
        self._admin.config_set("slowlog-log-slower-than", 500, "slowlog-max-len", 100_000)
        self._admin.slowlog_reset()
        self._admin.config_resetstat()
        self._before = self._admin.info()

    def commands(self) -> int:
        return self._total("calls")

    def script_calls(self) -> int:
        """With those that the server answered with NOSCRIPT."""
        return self._total("calls", _SCRIPTS)

    def server_time(self) -> int:
        """In µs."""
        return self._total("usec")

    def growth(self, field: str) -> float:
        """Of a field of INFO."""
        return self._admin.info()[field] - self._before[field]

    def server_memory(self) -> float:
        """Its growth. This empties the slow log, which is no part of it."""
        self._admin.slowlog_reset()
        return self.growth("used_memory")

    def per_cycle(self, cycles: int) -> Figures:
        cpu = self.growth("used_cpu_sys") + self.growth("used_cpu_user")
        return {
            Figure.SERVER_TIME: self.server_time() / cycles,
            Figure.SERVER_CPU: cpu * 1e6 / cycles,
            Figure.COMMANDS: self.commands() / cycles,
        }

    def slow_scripts(self) -> Figures:
        log = self._admin.slowlog_get(-1)
        times = [each["duration"] / 1000 for each in log if each["command"].startswith(b"EVAL")]
        return {
            Figure.LONGEST_SCRIPT: max(times, default=0),
            Figure.SLOW_SCRIPTS: sum(each > 10 for each in times),
        }

    def _total(self, field: str, commands: tuple[str, ...] = _SENT) -> int:
        stats = self._admin.info("commandstats")
        return sum(stats.get(f"cmdstat_{name}", {}).get(field, 0) for name in commands)

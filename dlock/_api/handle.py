"""What latches, barriers and elections have in common."""

from dlock._api.sessions import Sessions
from dlock._protocol.options import Options


class Handle:
    """A handle is cheap, and threads or tasks may share one."""

    def __init__(self, sessions: Sessions, options: Options) -> None:
        self._sessions, self._options = sessions, options

    @property
    def name(self) -> str:
        """The name by which every process knows it."""
        return self._options.name

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"

"""A lock that is named after a function's arguments."""

from __future__ import annotations

import dataclasses
import enum
import inspect
import re
import string
from collections.abc import Callable, Iterator, Mapping, Set
from typing import Any

from dlock import _checks
from dlock._checks import Duration
from dlock._primitives import lock
from dlock._protocol.options import Arguments, Defaults, Options
from dlock._session import holds
from dlock._session.grant import Grant

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+>")


class _Formatter(string.Formatter):
    """Equal arguments have to give one name in every process, or they would exclude nobody."""

    def convert_field(self, value: Any, conversion: str | None) -> Any:
        if isinstance(value, enum.Enum):  # whose text differs between versions of Python
            value = value.value
        converted = super().convert_field(value, conversion)
        has_address = not isinstance(value, str | bytes) and _ADDRESS.search(format(converted))
        if has_address or _is_unordered(value):
            raise TypeError(
                f"a {type(value).__name__} cannot be part of a lock's name, since its text can "
                "differ between processes; name something that identifies it, such as its id"
            )
        return converted

    def arguments(self, template: str) -> Iterator[str]:
        for _, field, spec, _ in self.parse(template):
            if field is not None:
                yield re.split(r"[.\[]", field)[0]
                yield from self.arguments(spec or "")


def _is_unordered(value: Any) -> bool:
    """Whether it is or contains a set or a dict, whose items may come in any order."""
    if dataclasses.is_dataclass(value) and type(value).__str__ is object.__str__:
        value = [getattr(value, field.name) for field in dataclasses.fields(value) if field.repr]
    if isinstance(value, tuple | list):
        return any(map(_is_unordered, value))
    return isinstance(value, Set | Mapping)


_FORMATTER = _Formatter()


class Synchronized:
    def __init__(
        self,
        defaults: Defaults,
        name: str,
        given: Arguments,
        timeout: Duration | None,
        if_busy: str,
        at_least: Duration | None,
    ) -> None:
        if callable(name):
            raise TypeError('synchronized needs a name, as in @client.synchronized("user:{id}")')
        if if_busy not in ("raise", "skip"):
            raise ValueError(f'if_busy must be "raise" or "skip", not {if_busy!r}')
        self._defaults, self._given = defaults, given
        self._template = lock.writer(defaults, name, given).name  # checks all the arguments
        self.skips = if_busy == "skip"
        self.timeout = _checks.timeout(0 if self.skips and timeout is None else timeout)
        self._at_least = 0.0 if at_least is None else _checks.delay(at_least, "at_least")

    def locks_of(self, function: Callable[..., object]) -> Callable[[Any, Any], Options]:
        """Returns a function from a call's `args` and `kwargs` to the options of its lock."""
        wanted = list(_FORMATTER.arguments(self._template))
        signature = inspect.signature(function)
        for argument in wanted:
            if argument not in signature.parameters:
                raise ValueError(
                    f"{self._template!r} has {{{argument}}}, but the function has no such argument"
                )

        def lock_of(args: Any, kwargs: Any) -> Options:
            arguments = {}
            if wanted:
                (call := signature.bind(*args, **kwargs)).apply_defaults()
                arguments = call.arguments
            name = _FORMATTER.vformat(self._template, (), arguments)
            return lock.writer(self._defaults, name, self._given)

        return lock_of

    async def begin(self, grant: Grant) -> None:
        """Runs under the lock, before the function."""
        if self._at_least:
            await holds.keep_at_least(grant, self._at_least)

"""NAME and PATTERN. They are checked here so that a bad one is bad usage."""

import click

_MAX_BYTES = 1024


def _checked(ctx: click.Context, param: click.Parameter, value: str) -> str:
    if not 1 <= len(value.encode("utf-8", "surrogatepass")) <= _MAX_BYTES:
        raise click.BadParameter(f"it must be 1 to {_MAX_BYTES:,} bytes long")
    return value


name = click.argument("name", callback=_checked)
pattern = click.argument("pattern", default="*", callback=_checked)

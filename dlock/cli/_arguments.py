"""NAME, PATTERN and KEY. They are checked here so that a bad one is bad usage."""

import click

_MAX_BYTES = 1024


def _checked(ctx: click.Context, param: click.Parameter, value: str) -> str:
    if not 1 <= len(value.encode("utf-8", "surrogatepass")) <= _MAX_BYTES:
        raise click.BadParameter(f"it must be 1 to {_MAX_BYTES:,} bytes long")
    return value


def key(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    """The callback of --key. The empty key is the default one."""
    return value and _checked(ctx, param, value)


name = click.argument("name", callback=_checked)
pattern = click.argument("pattern", default="*", callback=_checked)

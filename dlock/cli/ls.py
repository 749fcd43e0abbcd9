"""``dlock ls``: the names in use."""

import click

from dlock.cli import _arguments, _json
from dlock.cli._options import Target, server_options
from dlock.cli._output import remark, width, write
from dlock.cli._overview import overview, rows
from dlock.cli._text import plain


@click.command("ls")
@_arguments.pattern
@_json.option
@server_options()
def command(pattern: str, as_json: bool, target: Target) -> None:
    """List the names in use, with their holders and queues.

    PATTERN is shell-style, such as 'account:*'; quote it. HELD is the age of the oldest hold, and
    LONGEST that of the oldest wait.
    """
    with target.connect() as client:
        infos = client.infos(pattern)
    if as_json:
        _json.write_list(map(_json.info, infos))
    elif infos:
        write(overview([row for info in infos for row in rows(info)], width(), whole_names=True))
    else:
        what = "Nothing" if pattern == "*" else "No matching name"
        remark(f"{what} is in use in the namespace {plain(target.namespace)}.")

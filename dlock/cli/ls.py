"""``dlock ls``: the names in use."""

import click

from dlock.cli import _json
from dlock.cli._options import Target, pattern_argument, server_options
from dlock.cli._output import width, write, write_stderr
from dlock.cli._text import escape
from dlock.cli._views import overview, rows


@click.command("ls")
@pattern_argument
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
        write_stderr(f"{what} is in use in the namespace {escape(target.namespace)}.")

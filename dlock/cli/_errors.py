"""How every command fails: one line, no password, and an exit status that a script can test."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import click
import redis

import dlock

EXIT_UNAVAILABLE = 69  # EX_UNAVAILABLE in sysexits.h; click itself gives 2 for bad usage
EXIT_INTERRUPTED = 130  # what a shell reports for SIGINT

_SECRETS = re.compile(r"(?<=://)\S*(?=@)|(?<=password=)[^&\s]*")


def redact(text: str) -> str:
    """Hide the credentials of any URL in `text`."""
    return _SECRETS.sub("***", text)


class _Unavailable(click.ClickException):
    exit_code = EXIT_UNAVAILABLE


@contextmanager
def reported() -> Iterator[None]:
    """Turn the errors that a user can cause into ones that click prints without a traceback."""
    try:
        yield
    except click.ClickException as error:
        # click quotes an argument that it did not expect, and that may be a URL.
        vars(error)["message"] = redact(error.message)
        raise
    except (dlock.UnavailableError, redis.RedisError) as error:
        raise _Unavailable(redact(str(error))) from error
    except dlock.DlockError as error:
        raise click.ClickException(redact(str(error))) from error
    except KeyboardInterrupt:
        raise click.exceptions.Exit(EXIT_INTERRUPTED) from None

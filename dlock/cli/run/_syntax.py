"""Telling dlock's options from the command, as flock(1) does."""

import os
from collections.abc import Sequence

import click


class RunCommand(click.Command):
    """Options go on either side of NAME, and end where the command begins.

    click alone would end them at NAME, or else look for them among the command's arguments.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = [it for it in self.get_params(ctx) if isinstance(it, click.Option)]
        valued = {spelling for it in options if not it.is_flag for spelling in it.opts}
        return super().parse_args(ctx, _with_dashes(args, valued))

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return ["[OPTIONS] NAME [--] COMMAND [ARG]..."]


def _with_dashes(args: list[str], valued: set[str]) -> list[str]:
    """With a -- before the command, unless one has ended the options already."""
    words, named = enumerate(args), False
    for index, word in words:
        if word == "--":
            break
        if word.startswith("-") and word != "-":
            if _takes_next(word, valued):
                next(words, None)
        elif named:
            return [*args[:index], "--", *args[index:]]
        else:
            named = True
    return args


def _takes_next(word: str, valued: set[str]) -> bool:
    if word.startswith("--"):
        return word in valued
    # In a cluster such as -nE9, the first option that takes a value gets the rest of the word.
    *others, last = (f"-{letter}" in valued for letter in word[1:])
    return last and not any(others)


def command_line(argv: Sequence[str], scripts: Sequence[str]) -> Sequence[str]:
    """What to execute, given COMMAND and the values of -c."""
    if not scripts:
        if not argv:
            raise click.UsageError("Give a COMMAND after NAME, or a command line with -c.")
        return argv
    if argv or len(scripts) > 1:
        raise click.UsageError("-c takes one command line, in quotes, in place of COMMAND.")
    return os.getenv("SHELL") or "/bin/sh", "-c", scripts[0]

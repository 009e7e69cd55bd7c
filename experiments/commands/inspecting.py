"""`evcoord log` and `explain`."""

import os
import sys
from collections.abc import Iterable
from typing import Annotated

import typer

from .options import RunFolder

_TIME = "As 18:30 or 2026-01-14T18:30, in the run's zone."


def log(
    folder: RunFolder,
    agent: Annotated[
        list[str] | None, typer.Option(help="Only entries to or from this agent. May be repeated.")
    ] = None,
    kind: Annotated[list[str] | None, typer.Option(help="Only entries of this kind. May be repeated.")] = None,
    since: Annotated[str | None, typer.Option("--from", metavar="TIME", help=f"The first time. {_TIME}")] = None,
    until: Annotated[str | None, typer.Option("--to", metavar="TIME", help="The last time.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a line.")] = False,
) -> None:
    """Print the agents' messages, each with the one that caused it."""
    from ..inspection import wording
    from ..inspection.entries import Log
    from ..stored import load_run

    book, word = Log(load_run(folder)), wording.as_json if as_json else wording.as_line
    kinds = [part.strip() for given in kind or () for part in given.split(",")]
    _print(word(entry, book) for entry in book.entries(agent or (), kinds, since, until))


def explain(
    folder: RunFolder,
    agent: Annotated[str, typer.Argument(metavar="AGENT", help="An EV, a session, an aggregator, or dno.")],
) -> None:
    """Tell one agent's story.

    For a car, that is what it asked for, each wait and its cause, and what it paid.
    """
    from ..stored import load_run

    _print([load_run(folder).explain(agent)])


def _print(lines: Iterable[str]) -> None:
    """A reader that has seen enough, such as `head`, is no failure; Typer would make it exit code 1."""
    from .terminal import say

    try:
        for line in lines:
            say(line)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

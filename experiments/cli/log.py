"""`evcoord log`."""

from typing import Annotated

import typer

from .. import inspection, running
from .options import RunFolder
from .terminal import say_all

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
    book = inspection.Log(running.load_run(folder))
    word = inspection.lines.as_json if as_json else inspection.lines.as_line
    kinds = [part.strip() for given in kind or () for part in given.split(",")]
    say_all(word(entry, book) for entry in book.entries(agent or (), kinds, since, until))

"""`evcoord explain`."""

from typing import Annotated

import typer

from .. import running
from .options import RunFolder
from .terminal import say_all


def explain(
    folder: RunFolder,
    agent: Annotated[str, typer.Argument(metavar="AGENT", help="An EV, a session, an aggregator, or dno.")],
) -> None:
    """Tell one agent's story.

    For a car, that is what it asked for, each wait and its cause, and what it paid.
    """
    say_all([running.load_run(folder).explain(agent)])

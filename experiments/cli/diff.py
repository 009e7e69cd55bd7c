"""`evcoord diff`."""

from pathlib import Path
from typing import Annotated

import typer

from .. import running
from .terminal import say_all


def diff(
    a: Annotated[Path, typer.Argument(metavar="A", help="A run folder.")],
    b: Annotated[Path, typer.Argument(metavar="B", help="Another.")],
) -> None:
    """Show where two runs begin to differ.

    It names the settings that differ, the first message that differs and its causes, and the cars that differ most.
    """
    say_all([running.load_run(a).diff(running.load_run(b))])

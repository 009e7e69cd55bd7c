"""`evcoord export`."""

from pathlib import Path
from typing import Annotated

import typer

from ... import planning
from ..options import Force, RunFolder
from ..terminal import say


def export(
    run: RunFolder,
    to: Annotated[str, typer.Option(metavar="FORMAT", help="csv, xlsx, pandapower or opendss.")],
    out: Annotated[Path, typer.Option(metavar="PATH", help="The workbook or folder to write.")],
    force: Force = False,
) -> None:
    """Write a run's tables for a spreadsheet, or its loads as profiles for another engine."""
    say("\n".join([*planning.exporting.export(run, to, out, force=force), f"Written to {out}"]))

"""Arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .. import running
from ..scenario.layers import parse_assignments

Source = Annotated[str, typer.Argument(metavar="SCENARIO", help="A TOML file, or a name from `evcoord list`.")]
Sets = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a scenario key. May be repeated.")
]
Seed = Annotated[int | None, typer.Option(help="Fixes every random draw: the fleet, and the policies' own.")]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The folder to write. By default, the next free one here.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace earlier results in --out.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Do not write report.html.")]
Resumed = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="The folder to write or resume. By default, one named by the job."),
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Local processes. [default: one for each core]")]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask scheduler at this address.")]
RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]


def settings_from(sets: list[str] | None, seed: int | None = None, no_report: bool = False) -> dict[str, Any]:
    flags: dict[str, Any] = {} if seed is None else {"seed": seed}
    return parse_assignments(sets or []) | flags | ({"output.report": False} if no_report else {})


def scenario_from(
    source: str, sets: list[str] | None, seed: int | None = None, no_report: bool = False
) -> "running.Scenario":
    return running.Scenario(source, settings_from(sets, seed, no_report))

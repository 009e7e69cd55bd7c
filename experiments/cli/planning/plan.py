"""`evcoord plan`."""

from pathlib import Path
from typing import Annotated

import typer

from ... import planning, sweeps
from ..options import Cluster, NoReport, Resumed, Seed, Sets, Source, Workers, settings_from
from ..terminal import end_with, print_table, say, showing_progress

_POLICY = "As for compare. May be repeated. [default: uncoordinated and the scenario's]"
_MEANS = "Judge loading and voltage on means over so long; 0 is any instant. [default: one step]"
_WEEK = "The first day of a period to run. May be repeated. [default: those of the highest load and export]"


def plan(
    uptake: Annotated[Path, typer.Option(metavar="FILE", help="year, ev_share, and any heat_pump_share and pv_share.")],
    source: Source = "two-stage",
    policy: Annotated[list[str] | None, typer.Option(help=_POLICY)] = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="Placements to try.")] = 20,
    risk: Annotated[float, typer.Option(help="The share of placements that may fail.")] = 0.05,
    mean_minutes: Annotated[float | None, typer.Option(help=_MEANS)] = None,
    hot_spot: Annotated[float | None, typer.Option(help="Judge transformers by this °C, and not by loading.")] = None,
    short_share: Annotated[float, typer.Option(help="The share of stays that may be left short.")] = 0.01,
    costs: Annotated[str, typer.Option(metavar="FILE", help="Sizes and unit costs.")] = "usual",
    rate: Annotated[float, typer.Option(help="Of discount, a year.")] = 0.05,
    week: Annotated[list[str] | None, typer.Option(metavar="DATE", help=_WEEK)] = None,
    days: Annotated[int, typer.Option(help="The length of each period.")] = 7,
    sets: Sets = None,
    seed: Seed = None,
    out: Resumed = None,
    workers: Workers = None,
    cluster: Cluster = None,
    no_report: NoReport = False,
) -> None:
    """Find what overloads in which year, and what reinforcement each policy needs.

    Give the same command again to resume.
    """
    terms = planning.study.Terms(mean_minutes, hot_spot, short_share, risk, rate, costs, week or (), days)
    study = planning.study.make_study(source, uptake, policy or [], seeds, terms, settings_from(sets, seed, no_report))
    out = out or sweeps.sweeping.usual_folder("plan", list(study.tasks.values()))
    try:
        with showing_progress() as progress:
            result = planning.study.carry_out(study, out, workers, cluster, progress)
    except planning.trials.TrialError as error:
        end_with([str(error)])
    say("\n".join(["", *result.answer, ""]))
    print_table(["What", "Value"], planning.study.described(study), 2)
    say("\n".join(["", *result.remarks, f"Written to {out}"]))

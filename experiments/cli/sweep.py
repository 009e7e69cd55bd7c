"""`evcoord sweep`."""

from typing import Annotated

import typer

from .. import sweeps
from ..scenario.layers import parse_assignments
from .options import Cluster, NoReport, Resumed, Seed, Sets, Source, Workers, settings_from
from .terminal import end_with, print_table, say, showing_progress


def sweep(
    source: Source = "two-stage",
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,...", help="A key's values. May be repeated.")
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(metavar="N", help="Draws of drivers, the same for every setting. [default: 5]")
    ] = None,
    baseline: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="What differences are from. [default: the first setting]"),
    ] = None,
    sets: Sets = None,
    seed: Seed = None,
    out: Resumed = None,
    workers: Workers = None,
    cluster: Cluster = None,
    keep_runs: Annotated[bool, typer.Option("--keep-runs", help="Keep every table and the log of each run.")] = False,
    no_report: NoReport = False,
    aggregator: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Show this aggregator's own figures too. May be repeated.")
    ] = None,
) -> None:
    """Run every combination of some keys on the same fleets.

    Means and differences come with 95 % intervals. Give the same command again to resume.
    """
    design = sweeps.plan.Design(
        sweeps.plan.parse_vary(vary or []), {}, seeds, parse_assignments(baseline or []), keep_runs
    )
    plan = sweeps.plan.make_plan(source, settings_from(sets, seed, no_report), design)
    out = out or sweeps.sweeping.usual_folder("sweep", plan.tasks)
    with showing_progress() as progress:
        result = sweeps.sweeping.carry_out(plan, out, workers, cluster, progress)
    for name in ("", *(aggregator or ())):
        own, whose = result.of_aggregator(name) if name else result, f"{name}: " * bool(name)
        means, differences = sweeps.tables.means(own), sweeps.tables.differences(own)
        for title, said in filter(None, [(sweeps.tables.MEANS, means), differences]):
            say(f"\n{whose}{title}\n")
            print_table(said.header, said.rows, said.text_columns)
    say("\n".join(["", *sweeps.tables.means(result).remarks]))
    say(f"\n{len(result.table):,} runs, {result.reused:,} of them already done. Written to {out}")
    end_with(sweeps.tables.failures(result))

"""`evcoord capacity`."""

from typing import Annotated

import typer

from .. import sweeps
from .options import Cluster, NoReport, Resumed, Seed, Sets, Source, Workers, settings_from
from .terminal import end_with, print_table, say, showing_progress


def capacity(
    source: Source = "two-stage",
    policy: Annotated[
        list[str] | None,
        typer.Option(
            help="As for compare. May be repeated. [default: uncoordinated, proportional+llf and the scenario's]"
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="Draws of drivers to try.")] = 3,
    short_share: Annotated[float, typer.Option(help="The share of sessions that may be left short.")] = 0.01,
    tolerance: Annotated[float, typer.Option(help="Stop within this share of the answer; 0 goes to one EV.")] = 0.03,
    max_evs: Annotated[int, typer.Option(help="The largest fleet to try.")] = 100_000,
    sets: Sets = None,
    seed: Seed = None,
    out: Resumed = None,
    workers: Workers = None,
    cluster: Cluster = None,
    no_report: NoReport = False,
) -> None:
    """Find how many EVs the feeder can host under each policy.

    It also names the limit that stops a larger fleet. Give the same command again to resume.
    """
    hosting, hosted, changed = sweeps.hosting, sweeps.hosted, settings_from(sets, seed, no_report)
    study = hosting.make_study(source, policy or [], seeds, short_share, tolerance, max_evs, changed)
    out = out or sweeps.sweeping.usual_folder("capacity", list(study.tasks.values()))
    with showing_progress() as progress:
        result = hosting.search(study, out, workers, cluster, progress)
    counts, figures = hosted.counts(result.table), hosted.figures(result.table)
    over = f"over {seeds} seeds" if seeds > 1 else "on one seed"
    say(
        "\n".join(
            ["", f"{hosted.title(short_share, tolerance)}, {over}", *hosted.overloaded_without_evs(result.table), ""]
        )
    )
    print_table(counts.header, counts.rows, counts.text_columns)
    if figures:
        say(f"\n{hosted.FIGURES}\n")
        print_table(figures.header, figures.rows, figures.text_columns)
    say("\n".join(["", *counts.remarks, *(figures.notes if figures else ())]))
    say(f"\nWritten to {out}")
    end_with(f"{row.policy}, seed {row.seed}, {row.error}" for row in result.table.dropna(subset="error").itertuples())

"""`evcoord capacity`."""

from typing import Annotated

import typer

from .. import sweeps
from .options import Cluster, Resumed, Seed, Sets, Source, Workers, scenario_from
from .terminal import end_with, print_table, say, showing_progress


def capacity(
    source: Source = "two-stage",
    policy: Annotated[
        list[str] | None,
        typer.Option(
            help="As for compare. May be repeated. [default: uncoordinated, proportional+llf and the scenario's]"
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="Fleets to try.")] = 3,
    short_share: Annotated[float, typer.Option(help="The share of sessions that may be left short.")] = 0.01,
    tolerance: Annotated[float, typer.Option(help="Stop within this share of the answer; 0 goes to one EV.")] = 0.03,
    max_evs: Annotated[int, typer.Option(help="The largest fleet to try.")] = 100_000,
    sets: Sets = None,
    seed: Seed = None,
    out: Resumed = None,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Find how many EVs the feeder can host under each policy.

    It also names the limit that binds first. Give the same command again to resume.
    """
    scenario = scenario_from(source, sets, seed)
    hosting, worded = sweeps.hosting, sweeps.statistics.worded
    study = hosting.make_study(scenario, policy or [], seeds, short_share, tolerance, max_evs)
    out = out or sweeps.sweeping.usual_folder("capacity", list(study.tasks.values()))
    with showing_progress() as progress:
        result = hosting.search(study, out, workers, cluster, progress)
    say(f"\nEVs hosted with no limit broken and at most {100 * short_share:g} % of sessions short")
    say(f"Means over {seeds} seeds, with 95 % intervals\n" if seeds > 1 else "One seed, so no intervals\n")
    rows = [
        (
            row.policy,
            row.fails_by or "a run failed",
            row.limit or "-",
            worded(row.mean, row.high, ",.0f"),
            worded(row.lowest, float("nan"), ",.0f"),
        )
        for row in result.means.itertuples()
    ]
    print_table(["Policy", "Fails by", "Limit that binds", "EVs", "Lowest seed"], rows, left=3)
    if hosting.OPTIMUM in study.tasks:
        say("\nThe optimum knows the future, and its row is an upper bound on every policy.")
    say(f"\nWritten to {out}")
    end_with(f"{row.policy}, seed {row.seed}, {row.error}" for row in result.table.dropna(subset="error").itertuples())

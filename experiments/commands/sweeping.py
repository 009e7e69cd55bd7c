"""`evcoord sweep` and `capacity`."""

from collections.abc import Iterable
from typing import Annotated

import typer

from .options import Cluster, NoReport, Resumed, Seed, Sets, Source, Workers, scenario_from, settings_from


def sweep(
    source: Source = "two-stage",
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,...", help="A key's values. May be repeated.")
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(metavar="N", help="Fleets that every setting meets. [default: 5]")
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
) -> None:
    """Run every combination of some keys on the same fleets.

    Means and differences come with 95 % intervals. Give the same command again to resume.
    """
    from ..layers import parse_assignments
    from ..sweeps import sweeping, wording
    from ..sweeps.plan import make_plan, parse_vary
    from .terminal import print_table, say, showing_progress

    settings, job = settings_from(sets, seed, no_report), "whole" if keep_runs else "run"
    plan = make_plan(source, parse_vary(vary or []), {}, seeds, parse_assignments(baseline or []), settings, job)
    out = out or sweeping.usual_folder("sweep", plan.tasks)
    with showing_progress() as progress:
        result = sweeping.carry_out(plan, out, workers, cluster, progress)
    for title, header, rows in wording.tables(result):
        say(f"\n{title}\n")
        print_table(header, rows, left=max(len(result.columns), 1))
    say(f"\n{len(result.table):,} runs, {result._shelf.reused:,} of them already done. Written to {out}")
    end_with(wording.failures(result))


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
    from ..sweeps import hosting
    from ..sweeps.statistics import worded
    from ..sweeps.sweeping import usual_folder
    from .terminal import print_table, say, showing_progress

    scenario = scenario_from(source, sets, seed)
    study = hosting.make_study(scenario, policy or [], seeds, short_share, tolerance, max_evs)
    out = out or usual_folder("capacity", list(study.tasks.values()))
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


def end_with(failures: Iterable[str]) -> None:
    """Report the runs that failed, if any, and exit with 1."""
    from .terminal import printable

    if lines := list(failures):
        shown = lines if len(lines) <= 20 else [*lines[:20], "and more; see the `error` column of the table"]
        typer.echo(printable("\n  ".join([f"evcoord: {len(lines):,} of the runs failed:", *shown])), err=True)
        raise typer.Exit(1)

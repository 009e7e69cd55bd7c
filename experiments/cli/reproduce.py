"""`evcoord reproduce`."""

import textwrap
from typing import Annotated

import typer

from .. import studies, sweeps
from ..studies.catalogue import STUDIES
from .options import Cluster, NoReport, Resumed, Sets, Workers, settings_from
from .terminal import end_with, print_table, say, showing_progress


def reproduce(
    study: Annotated[str, typer.Argument(metavar="STUDY", help=f"One of: {', '.join(STUDIES)}.")],
    seeds: Annotated[
        int | None,
        typer.Option(metavar="N", help="Draws of drivers, the same for every case. [default: the study's own]"),
    ] = None,
    sets: Sets = None,
    out: Resumed = None,
    workers: Workers = None,
    cluster: Cluster = None,
    no_report: NoReport = False,
) -> None:
    """Set a paper's figures and findings beside ours. Run it again to resume."""

    def listed(title: str, lines: list[str]) -> None:
        if lines:
            say(f"\n{title}\n")
        for line in lines:
            say(textwrap.fill(line, 110, initial_indent="- ", subsequent_indent="  "))

    job = studies.reproduction.make_job(study, seeds, settings_from(sets, no_report=no_report))
    out = out or sweeps.sweeping.usual_folder(f"reproduce-{study}", job.plan.tasks)
    with showing_progress() as progress:
        result = studies.reproduction.carry_through(job, out, workers, cluster, progress)
    say(f"{result.measured.published.source}\n{studies.tables.basis(result)}")
    if warning := studies.tables.warning(result):
        say(f"\n{warning}")
    listed("Cases", studies.tables.cases(result))
    for title, header, rows in studies.tables.tables(result):
        say(f"\n{title}\n")
        print_table(header, rows, left=2)
    say("\nPublished findings")
    for finding in result.findings:
        say("\n  ".join([f"\n{finding.claim}: {finding.verdict}", *map(str, finding.checks)]))
    for title, lines in studies.tables.notes(result).items():
        listed(title, lines)
    if warning:
        say(f"\n{warning}")
    say(f"\n{len(result.sweep.table):,} runs, {result.sweep.reused:,} of them already done. Written to {out}")
    end_with(sweeps.tables.failures(result.sweep))

"""`evcoord compare`."""

from typing import Annotated

import typer

from evcoord.agents.policies.catalogue import BUILT_IN

from .. import running
from ..results.headline.several import text_columns
from ..scenario.bundled import scenarios
from ..store.folder import next_free
from .options import Force, NoReport, Out, Seed, Sets, scenario_from
from .terminal import print_table, say, showing_progress

_HELP = (
    "Schedulers or allocators by name or as file.py:Class, `uncoordinated`, or parts joined as in pso+ga+cost."
    " A scenario may come before them."
)


def compare(
    names: Annotated[list[str], typer.Argument(metavar="POLICY", help=_HELP)],
    sets: Sets = None,
    seed: Seed = None,
    out: Out = None,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Run several policies on the same drivers.

    Each is a row of the table, and the optimum is the last. The scenario is two-stage unless one is named.
    """
    # A name that is both a study and its scheduler, such as `levelling`, is the study unless it stands alone.
    is_study = names[0] in scenarios() and (len(names) > 1 or names[0] not in BUILT_IN["scheduler"])
    source, *policies = names if is_study or names[0].lower().endswith(".toml") else ["two-stage", *names]
    scenario, out = scenario_from(source, sets, seed, no_report), out or next_free("compare")
    with showing_progress() as progress:
        result = running.comparison.compare(scenario, policies, out=out, force=force, progress=progress)
    header, rows, remarks = result.worded()
    say()
    print_table(header, rows, text_columns(header))
    say("\n".join(["", *result.findings(), "", *remarks, f"Written to {out}"]))

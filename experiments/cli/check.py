"""`evcoord check`."""

from .. import inputs
from .options import Seed, Sets, Source, scenario_from
from .terminal import print_table, say


def check(source: Source = "two-stage", sets: Sets = None, seed: Seed = None) -> None:
    """Validate a scenario, and show how its files were read."""
    given = scenario_from(source, sets, seed).given
    found = inputs.prepare(given)
    print_table(["Input", "As understood"], inputs.describe(found), left=2)
    say("\n".join(["", *found.remarks, *(f"Warning: {text}" for text in found.warnings), "The scenario is valid."]))

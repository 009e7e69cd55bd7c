"""`evcoord list`."""

import textwrap
from collections.abc import Iterable

from evcoord.agents.policies.catalogue import BUILT_IN

from .. import inputs
from ..scenario.bundled import bundled, scenarios
from ..scenario.feeder_names import NETWORKS
from .terminal import print_table, say


def list_bundled() -> None:
    """Show the bundled scenarios, policies, feeders and data."""
    titles = [(name, path.read_text("utf-8").splitlines()[0].lstrip("# ")) for name, path in scenarios().items()]
    print_table(["SCENARIO", ""], titles, left=2)
    for role, policies in BUILT_IN.items():
        others = [(name, f"installed: {point.value}") for name, point in inputs.policies.installed(role).items()]
        say()
        rows = [*((name, about) for name, (_, about) in policies.items()), *others]
        wrapped = [(name * (not n), line) for name, about in rows for n, line in enumerate(textwrap.wrap(about, 100))]
        print_table([f"policy.{role}", ""], wrapped, left=2)
    choices: dict[str, Iterable[str]] = {
        "network.feeder": bundled("feeders", ".toml"),
        "network.feeder, from pandapower": NETWORKS,
        "network.feeder, with the extra simbench": ["simbench:CODE"],
        "fleet.sessions": bundled("fleets", ".csv"),
        "fleet.habits": bundled("habits", ".toml"),
        "tariff.prices": bundled("prices", ".csv"),
        "tariff.carbon": bundled("signals", ".csv"),
        "load.shapes": bundled("shapes", ".csv"),
    }
    say()
    for key, names in choices.items():
        say(textwrap.fill(f"{key}: {', '.join(names)}", 100, subsequent_indent="  ", break_on_hyphens=False))

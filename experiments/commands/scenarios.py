"""`evcoord list`, `init` and `check`."""

import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from .options import Seed, Sets, Source, scenario_from


def list_bundled() -> None:
    """Show the bundled scenarios, policies, feeders and data."""
    from evcoord.agents.policies.catalogue import BUILT_IN

    from ..bundled import bundled, scenarios
    from ..feeder_names import NETWORKS
    from ..policy_loader import installed
    from .terminal import print_table, say

    titles = [(name, path.read_text("utf-8").splitlines()[0].lstrip("# ")) for name, path in scenarios().items()]
    print_table(["SCENARIO", ""], titles, left=2)
    for role, policies in BUILT_IN.items():
        others = [(name, f"installed: {point.value}") for name, point in installed(role).items()]
        say()
        print_table(
            [f"policy.{role}", ""], [*((name, about) for name, (_, about) in policies.items()), *others], left=2
        )
    choices: dict[str, Iterable[str]] = {
        "network.feeder": bundled("feeders", ".toml"),
        "network.feeder, from pandapower": NETWORKS,
        "fleet.sessions": bundled("fleets", ".csv"),
        "tariff.prices": bundled("prices", ".csv"),
        "load.shapes": bundled("shapes", ".csv"),
    }
    say()
    for key, names in choices.items():
        say(textwrap.fill(f"{key}: {', '.join(names)}", 100, subsequent_indent="  ", break_on_hyphens=False))


def init(
    file: Annotated[Path, typer.Argument(help="The file to write; it must not exist.")] = Path("scenario.toml"),
    extends: Annotated[str, typer.Option(metavar="SCENARIO", help="The scenario to start from.")] = "two-stage",
    sets: Sets = None,
) -> None:
    """Write a scenario to edit, with every key commented."""
    from ..errors import InputError
    from ..template import template
    from .options import settings_from
    from .terminal import say

    text = template(extends, settings_from(sets), file.absolute().parent)
    try:
        with file.open("x", encoding="utf-8") as opened:
            opened.write(text)
    except FileExistsError:
        raise InputError(f"{file} exists; give another name, as in `evcoord init mine.toml`") from None
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from None
    say(f"Wrote {file}. Edit it, then: evcoord run {file}")


def check(source: Source = "two-stage", sets: Sets = None, seed: Seed = None) -> None:
    """Validate a scenario, and show how its files were read."""
    scenario = scenario_from(source, sets, seed)
    from ..describe import describe
    from ..inputs import prepare
    from .terminal import print_table, say

    inputs = prepare(scenario)
    print_table(["Input", "As understood"], describe(inputs), left=2)
    say("\n".join(["", *inputs.remarks, "The scenario is valid."]))

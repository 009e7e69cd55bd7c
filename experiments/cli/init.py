"""`evcoord init`."""

from pathlib import Path
from typing import Annotated

import typer

from .. import scenario
from ..errors import InputError
from .options import Sets, scenario_from, settings_from
from .terminal import say

_WAIT_VALUE = "policy.wait_value_per_h=0.1"
"""The study's own weights depend on the size of the fleet, and make a small one charge at once."""


def init(
    file: Annotated[Path, typer.Argument(help="The file to write; it must not exist.")] = Path("scenario.toml"),
    extends: Annotated[str, typer.Option(metavar="SCENARIO", help="The scenario to start from.")] = "two-stage",
    sets: Sets = None,
) -> None:
    """Write a scenario to edit, with every key commented."""
    given = settings_from(sets)
    if extends == "two-stage" and not any(key.startswith("policy") for key in given):
        sets = [*(sets or ()), _WAIT_VALUE]
    values = scenario_from(extends, sets, None).to_dict()
    text = scenario.template.template(values, extends, settings_from(sets), file.absolute().parent)
    try:
        with file.open("x", encoding="utf-8") as opened:
            opened.write(text)
    except FileExistsError:
        raise InputError(f"{file} exists; give another name, as in `evcoord init mine.toml`") from None
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from None
    say(f"Wrote {file}. Edit it, then: evcoord run {file}")

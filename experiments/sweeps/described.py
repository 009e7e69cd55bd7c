"""What a sweep or a capacity search ran, as a table for its page."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from evcoord.network.listing import some

from ..report.document import note, table
from ..scenario.layers import flat, nested, with_files
from ..scenario.template import inline
from .tasks import Task

_KEYS = {
    "network.feeder": "Feeder",
    "load.scale": "Base load, as a share of the nominal",
    "time.start": "Start",
    "time.hours": "Hours",
    "time.step_minutes": "Time step, minutes",
    "fleet.sessions": "Sessions file",
    "fleet.size": "EVs",
    "tariff.prices": "Prices",
    "policy.allocator": "Allocator",
    "policy.scheduler": "Scheduler",
    "policy.objective": "Objective",
}


def described(
    source: str,
    changed: Mapping[str, Any],
    tasks: Iterable[Task],
    seeds: Sequence[int],
    own: Sequence[Sequence[str]],
    cases: Mapping[str, Mapping[str, Any]] | None = None,
    left_out: Sequence[str] = (),
) -> str:
    """`own` are further rows. Of the main keys, those are shown that all the tasks share."""
    tables = [flat(task.table) for task in tasks]
    rows = [["Scenario", source]] if source else []
    rows += [["Keys set", _assigned(changed)]] if changed else []
    rows += [*map(list, own), *([f"Case {name}", _assigned(keys)] for name, keys in (cases or {}).items())]
    rows.append(["Seeds", some(seeds, 12)])
    for key, label in _KEYS.items():
        values = {str(keys.get(key, "")).removesuffix(".0") for keys in tables}
        idle = key == "fleet.size" and tables[0].get("fleet.sessions")
        if len(values) == 1 and "" not in values and not idle and key not in left_out:
            rows.append([f"{label} ({key})", values.pop()])
    return table(["What", "Value"], rows, 2) + note("Each run's scenario.toml, under runs/, has every key.")


def _assigned(settings: Mapping[str, Any]) -> str:
    """Files go by their names, since a page may be passed on."""
    named = flat(with_files(nested(settings), lambda key, path: Path(path).name))
    return ", ".join(f"{key} = {inline(value)}" for key, value in named.items()) or "the scenario as it is"

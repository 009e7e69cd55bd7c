"""Several policies on the same drivers."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evcoord.agents import PolicyError
from evcoord.agents.policies.catalogue import BUILT_IN, METHODS

from . import headline
from .errors import InputError, Problems, suggest
from .folder import check_free, next_free, staged
from .keys import Policy
from .layers import nested, overlay, parse_value
from .policy_loader import find, installed
from .runner import Progress, run, versions
from .scenario import Scenario
from .stored import FORMAT, Run

if TYPE_CHECKING:
    import pandas as pd

_MARKER = "comparison.json"
_OBJECTIVES = ("wait", "cost", "both")
_SHARED = ("driver", "fleet", "time", "tariff", "seed", "limits", "load", "network")
_FIGURES = (
    *("cost", "gap", "energy_kwh", "sessions_short", "unmet_kwh", "mean_wait_h", "loss_kwh", "min_vm_pu", "peak_kw"),
    "violations",
)


@dataclass(frozen=True)
class Comparison:
    runs: dict[str, Run]
    """By policy, in the order given."""

    @property
    def table(self) -> "pd.DataFrame":
        """One row a policy, and the optimum last."""
        import pandas as pd

        rows = {name: {key: figures.get(key) for key in _FIGURES} for name, figures in self._figures().items()}
        return pd.DataFrame.from_dict(rows, orient="index", dtype=float).rename_axis("policy")

    def _figures(self) -> dict[str, Mapping[str, Any]]:
        figures: dict[str, Mapping[str, Any]] = {name: own.summary for name, own in self.runs.items()}
        best = next((own["optimum"] for own in figures.values() if own.get("optimum")), None)
        return figures | ({"optimum": best} if best else {})

    def _worded(self) -> tuple[list[str], list[list[str]], list[str]]:
        """Header, rows and remarks."""
        first = next(iter(self.runs.values())).summary
        header = [
            "Policy",
            f"Cost, {first['currency']}",
            "Gap",
            "kWh",
            "Short",
            "Unmet kWh",
            "Satisfied",
            "Wait, h",
            "Loss, kWh",
        ]
        rows, remarks = [], []
        for name, figures in self._figures().items():
            cost, *rest = headline.cells(figures)
            rows.append([name, cost, "-" if figures.get("gap") is None else f"{figures['gap']:z.2%}", *rest])
            if figures.get("gap_note"):
                remarks.append(f"{name}: the gap is {figures['gap_note']}.")
            if figures.get("clipped"):
                remarks.append(
                    f"{name}: asked for more than was possible {figures['clipped']:,} times, and was clipped."
                )
        remarks += headline.about_optimum(self._figures().get("optimum"))
        return [*header, "Min pu", "Peak kW", "Broken"], rows, [*remarks, *first["notes"]]


def compare(
    scenario: Scenario | str | Path,
    policies: Sequence[Any],
    *,
    out: str | Path | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """Run each policy on the scenario's drivers. With no `out`, nothing is written.

    A policy is an allocator or a scheduler, as `run` takes them; `uncoordinated`; or text that joins an allocator, a
    scheduler, an objective and `KEY=VALUE` settings with `+`, as in `proportional+ga+cost`.
    """
    scenario = scenario if isinstance(scenario, Scenario) else Scenario(scenario)
    if out is not None:
        check_free(Path(out), force, _MARKER)
    entrants = _entrants(scenario, policies)
    tell = progress or (lambda stage, done, total: None)

    def play(folder: Path | None) -> Comparison:
        runs = {}
        for number, (name, (own, objects)) in enumerate(entrants.items(), 1):

            def named(stage: str, done: int, total: int, name: str = name) -> None:
                tell(f"{name}: {stage}", done, total)

            runs[name] = run(own, out=folder and folder / _folder_name(number, name), progress=named, **objects)
        return Comparison(runs)

    if out is None:
        return play(None)
    with staged(Path(out), force, _MARKER) as staging:
        try:
            _store(play(staging), staging, scenario["output.report"])
        except PolicyError as error:
            # The failed run lies inside the staging folder, which is about to be removed.
            error.run = Run(error.run.folder.rename(next_free(f"{Path(out).resolve()}-failed")))
            raise
    return Comparison({name: Run(Path(out).resolve() / _folder_name(n, name)) for n, name in enumerate(entrants, 1)})


def _entrants(scenario: Scenario, policies: Sequence[Any]) -> dict[str, tuple[Scenario, dict[str, Any]]]:
    """Every policy's scenario and objects, all checked before the first run starts."""
    from .inputs import prepare

    problems = Problems()
    chosen: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {}
    if isinstance(policies, str) or not policies:
        raise InputError("name at least one policy to compare, as in `evcoord compare llf cheapest`")
    for policy in policies:
        with problems.gathering():
            objects = {} if isinstance(policy, str) else {_role_of(policy, repr(policy)): policy}
            name = policy if isinstance(policy, str) else getattr(policy, "__name__", type(policy).__name__)
            if isinstance(policy, str) and name in chosen:
                raise InputError(f"{name} is named twice; leave one out")
            name = f"{name} {len(chosen) + 1}" if name in chosen or name == "optimum" else name
            chosen[name] = (_settings_of(policy, scenario["policy.driver"]) if isinstance(policy, str) else {}, objects)
    owners = {name: _names(settings, objects) for name, (settings, objects) in chosen.items()}
    given = scenario._given
    entrants: dict[str, tuple[Scenario, dict[str, Any]]] = {}
    usual = _names({f"policy.{role}": scenario[f"policy.{role}"] for role in METHODS}, {})
    by_aggregator = {key: _short(spec) for key, spec in scenario._keys.policy.schedulers.items()}
    for name, (settings, objects) in chosen.items():
        local = {} if "scheduler" in owners[name] else by_aggregator
        # The settings of one user's policy would be unknown keys in the runs of the others.
        foreign = {other for names in (usual, by_aggregator, *owners.values()) for other in names.values()}
        foreign -= {*(usual | owners[name]).values(), *(built for names in BUILT_IN.values() for built in names)}
        foreign -= {*local.values(), *Policy.model_fields}
        own = {key: value for key, value in given.get("policy", {}).items() if key.lower() not in foreign}
        if "scheduler" in owners[name]:
            own.pop("schedulers", None)
        with problems.gathering():
            first = {"output.baseline": False} if entrants else {}
            entrants[name] = (Scenario._of(given | {"policy": own}, settings | first), objects)
            prepare(*entrants[name])
    problems.raise_any()
    return entrants


def _names(settings: Mapping[str, Any], objects: Mapping[str, Any]) -> dict[str, str]:
    """By role, the name under which each policy's settings go."""
    policy = overlay({"policy": {}}, nested(settings))["policy"]
    names = {role: _short(str(policy[role])) for role in METHODS if role in policy}
    names |= {role: getattr(own, "__name__", type(own).__name__) for role, own in objects.items()}
    return {role: name.lower() for role, name in names.items()}


def _short(spec: str) -> str:
    return spec.rpartition(":")[2].lower()


def _settings_of(text: str, driver: str) -> dict[str, Any]:
    known = {name: role for role in ("allocator", "scheduler") for name in (*BUILT_IN[role], *installed(role))}
    settings: dict[str, Any] = {}
    file, _, class_name = text.rpartition(":")
    whole_path = class_name.isidentifier() and Path(file).is_file()  # a path may hold + or =
    for part in [text] if whole_path else map(str.strip, text.split("+")):
        key, assigned, value = part.partition("=")
        if assigned and not whole_path:
            key = key if key.startswith("policy.") else f"policy.{key}"
            if key.split(".")[1].lower() in (*_SHARED, _short(driver)):
                raise InputError(f"{text}: compare keeps the drivers and the grid the same; vary those with `sweep`")
            found = {key: parse_value(value)}
        elif part == "uncoordinated":
            found = {"policy.allocator": "unlimited", "policy.scheduler": "immediate"}
        elif part in _OBJECTIVES:
            found = {"policy.objective": part}
        elif ".py" in part:
            file, colon, class_name = part.rpartition(":")
            spec = f"{Path(file).absolute()}{colon}{class_name}" if colon else part
            found = {f"policy.{_role_of(find('scheduler', spec, part)[1], part)}": spec}
        elif part in known:
            found = {f"policy.{known[part]}": part}
        elif part in BUILT_IN["driver"] or part in installed("driver"):
            raise InputError(
                f"{part} is a driver, and compare keeps the drivers the same; use --set policy.driver={part}"
            )
        else:
            raise InputError(f"{part} is not a policy; {suggest(part, [*known, 'uncoordinated', *_OBJECTIVES])}")
        if twice := found.keys() & settings.keys():
            raise InputError(f"{text} sets {twice.pop()} twice; to compare the two, put a space between them")
        settings |= found
    return settings


def _role_of(policy: Any, name: str) -> str:
    for role in ("scheduler", "allocator"):
        if hasattr(policy, METHODS[role]):
            return role
    raise InputError(f"{name} is neither a scheduler nor an allocator; give it `schedule` or `allocate`")


def _folder_name(number: int, name: str) -> str:
    return f"{number}-{re.sub(r'[^A-Za-z0-9+]+', '-', Path(name).name).strip('-')[:60]}"


def _store(comparison: Comparison, folder: Path, with_report: bool) -> None:
    from .export import as_csv

    (folder / "comparison.csv").write_bytes(as_csv(comparison.table.reset_index()))
    if with_report:
        from .report import render_comparison

        (folder / "report.html").write_text(render_comparison(comparison.runs, *comparison._worded()), "utf-8")
    runs = {name: _folder_name(number, name) for number, name in enumerate(comparison.runs, 1)}
    (folder / _MARKER).write_text(json.dumps({"format": FORMAT, "runs": runs, "versions": versions()}, indent=2))

"""What a sweep runs: named cases, crossed with the values of some keys, crossed with seeds."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import InputError, Problems, suggest
from ..running.entrants import shared
from ..running.runner import warn
from ..running.scenario import Scenario, as_scenario
from ..scenario.bundled import scenarios
from ..scenario.layers import Table, anchored, flat, nested, overlay, parse_value, read_toml
from ..scenario.policy_tables import without_foreign_settings
from ..scenario.template import inline
from .tasks import Task

CASE = "case"
MAX_RUNS = 100_000
_KEYS = ("vary", "cases", "seeds", "baseline")


@dataclass(frozen=True)
class Plan:
    points: list[dict[str, Any]]
    """Each setting, as its value in each varied column."""
    tasks: list[Task]
    """One for each point, with the scenario's own seed."""
    seeds: list[int]
    baselines: list[int]
    """For each point, the one that it is compared with."""
    source: str = ""
    """The scenario's name."""
    changed: Mapping[str, Any] = field(default_factory=dict)
    """The keys that were set over it."""
    cases: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    """Those that hold for the sweep as a whole."""

    @property
    def columns(self) -> list[str]:
        return list(self.points[0])


@dataclass(frozen=True)
class Design:
    vary: Mapping[str, Sequence[Any]]
    cases: Mapping[str, Mapping[str, Any]]
    seeds: int | Sequence[int] | None
    baseline: Mapping[str, Any]
    whole_runs: bool
    tied: Mapping[tuple[str, Any], Mapping[str, Any]] = field(default_factory=dict)
    """More keys that go with one varied key and value."""


def make_plan(source: Scenario | str | Path, settings: Mapping[str, Any], design: Design) -> Plan:
    """The design adds to the `[sweep]` table of a scenario file. Every setting is checked here."""
    stated, folder = _stated(source)
    axes = _axes(flat(stated.get("vary", {})), stated.get("cases", {}), folder) | _axes(
        design.vary, design.cases, Path.cwd()
    )
    scenario = as_scenario(source, settings)
    chosen_seeds = seeds_from(stated.get("seeds", 5) if design.seeds is None else design.seeds, scenario["seed"])
    if (runs := math.prod(map(len, axes.values())) * len(chosen_seeds)) > MAX_RUNS:
        raise InputError(f"this sweep has {runs:,} runs, and the most is {MAX_RUNS:,}; vary less, or split it")
    # The baseline of a sweep is one of its settings, so each run need not repeat uncoordinated charging.
    base = overlay({"output": {"baseline": False}}, scenario.given)
    points, tables = [], []
    for choice in itertools.product(*axes.values()):
        points.append({name: label for name, (label, _) in zip(axes, choice, strict=True)})
        tables.append(base)
        for point, (_, table) in zip(points[-1].items(), choice, strict=True):
            tables[-1] = overlay(overlay(tables[-1], table), nested(design.tied.get(point, {})))
    problems, tasks = Problems(), []
    for table in without_foreign_settings(tables, [base]):
        with problems.gathering():
            tasks.append(Task.of(Scenario(table), "whole" if design.whole_runs else "run"))
    with problems.gathering():
        baselines = _baselines(points, {**flat(stated.get("baseline", {})), **design.baseline})
    problems.raise_any()
    # A varied key may be idle although the setting that has its default says nothing.
    varied = [text for task in tasks for text in task.warnings if len(axes) == 1 and text.startswith(next(iter(axes)))]
    warnings = list(dict.fromkeys([*shared([task.warnings for task in tasks]), *varied]))
    warn(warnings)
    cases = {name: flat(table) for name, table in axes.get(CASE, ())}
    return Plan(points, tasks, chosen_seeds, baselines, name_of(source), settings, cases, warnings)


def name_of(source: Scenario | str | Path) -> str:
    """Without its folder, since a page may be passed on. Empty for one that was made in Python."""
    return "" if isinstance(source, Scenario) else Path(source).name


def parse_vary(flags: Sequence[str]) -> dict[str, list[Any]]:
    """`KEY=A,B,...`; commas inside brackets or quotes belong to their value."""
    vary: dict[str, list[Any]] = {}
    for flag in flags:
        key, _, text = (part.strip() for part in flag.partition("="))
        values, depth = [""], 0
        for token in re.findall(r"\"[^\"]*\"|'[^']*'|.", text):
            depth += (token in "[{") - (token in "]}")
            if token == "," and not depth:
                values.append("")
            else:
                values[-1] += token
        if not key or not all(value.strip() for value in values):
            raise InputError(f"--vary {flag}: write KEY=A,B, such as fleet.size=496,992")
        vary.setdefault(key, []).extend(map(parse_value, values))
    return vary


def label(value: Any) -> Any:
    """A value as a table's cell holds it."""
    value = nested({"value": value})["value"]
    return value if isinstance(value, str | int | float) else inline(value).strip('"')


def _stated(source: Scenario | str | Path) -> tuple[Table, Path]:
    if isinstance(source, Scenario) or source in scenarios() or not Path(source).is_file():
        return {}, Path.cwd()
    table = read_toml(Path(source)).get("sweep", {})
    if not isinstance(table, dict):
        raise InputError(f"{source}: sweep must be a table, with the keys {', '.join(_KEYS)}")
    problems = Problems(
        f"{source}: sweep.{key} is not a key; {suggest(key, _KEYS)}" for key in table if key not in _KEYS
    )
    for key in ("vary", "cases", "baseline"):
        if not isinstance(table.get(key, {}), dict):
            problems.append(f"{source}: sweep.{key} must be a table, written under [sweep.{key}]")
    problems.raise_any()
    return table, Path(source).absolute().parent


def _axes(vary: Mapping[str, Any], cases: Mapping[str, Any], folder: Path) -> dict[str, list[tuple[Any, Table]]]:
    """For each column, its labels with the settings that they stand for."""
    problems = Problems()
    axes: dict[str, list[tuple[Any, Table]]] = {}
    for name, keys in cases.items():
        if not isinstance(keys, Mapping) or "seed" in keys:
            problems.append(f"case {name} must be a table of scenario keys other than seed")
        else:
            axes.setdefault(CASE, []).append((str(name), anchored(nested(keys), folder)))
    for key, given in vary.items():
        values = given.tolist() if hasattr(given, "tolist") else given
        if key == "seed":
            problems.append("seed cannot be varied as a key; give the number of seeds with --seeds")
        elif isinstance(values, str) or not isinstance(values, Sequence) or not values:
            problems.append(f"the values of {key} must be a list of one or more, such as [496, 992]")
        elif any(isinstance(value, type) or callable(getattr(value, "schedule", None)) for value in values):
            problems.append(f"{key}: name each policy as file.py:Class, so that it can travel to the workers")
        else:
            try:
                axes[key] = [(label(value), anchored(nested({key: value}), folder)) for value in values]
            except TypeError:
                problems.append(f"the values of {key} must be numbers, text, lists or tables")
                continue
            if len({name for name, _ in axes[key]}) < len(values):
                problems.append(f"{key} has the same value twice; leave one out")
    problems.raise_any()
    return axes


def seeds_from(seeds: Any, first: int) -> list[int]:
    if isinstance(seeds, int) and not isinstance(seeds, bool) and 1 <= seeds <= MAX_RUNS:
        return list(range(first, first + seeds))
    listed = nested({"seeds": seeds})["seeds"]
    if isinstance(listed, list | tuple | range) and listed:
        whole = all(isinstance(seed, int) and 0 <= seed < 2**63 for seed in listed)
        if whole and len(set(listed)) == len(listed):
            return list(listed)
    raise InputError(f"seeds = {seeds!r}: give their number, from 1 to {MAX_RUNS:,}, or a list of different seeds")


def _baselines(points: list[dict[str, Any]], given: Mapping[str, Any]) -> list[int]:
    """With none given, the first point. Otherwise the point that has the given values and is the same elsewhere."""
    wanted = {key: label(value) for key, value in given.items()} or points[0]
    for key, value in wanted.items():
        if key not in points[0]:
            raise InputError(f"baseline {key}: this key is not varied; {suggest(key, points[0])}")
        values = list(dict.fromkeys(point[key] for point in points))
        if value not in values:
            raise InputError(
                f"baseline {key} = {value!r}: not a value of this sweep; {suggest(str(value), map(str, values))}"
            )
    index = {tuple(point.values()): number for number, point in enumerate(points)}
    return [index[tuple((point | wanted).values())] for point in points]

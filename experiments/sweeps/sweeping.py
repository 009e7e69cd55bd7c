"""Runs a sweep, and reads one back."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..export import as_csv, as_parquet
from ..runner import Progress
from ..scenario import DEFAULT, Scenario
from ..stored import Run
from . import statistics
from .plan import Plan, make_plan
from .shelf import Shelf, read_marker
from .tasks import Task
from .workers import hire


@dataclass(frozen=True, eq=False)
class Sweep:
    table: pd.DataFrame
    """One row a run: `setting`, the varied keys, `seed`, the figures, `run`, and `error` if it failed."""
    columns: list[str]
    """The varied keys."""
    baselines: list[int]
    """For each setting, the one that it is compared with."""
    _shelf: Shelf

    @property
    def folder(self) -> Path | None:
        return self._shelf.folder

    @cached_property
    def means(self) -> pd.DataFrame:
        """One row for each setting and figure: `n`, `mean`, and the 95 % interval from `low` to `high`."""
        return statistics.means(self.table, self.columns)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Like `means`, of each setting minus its baseline on the same seeds."""
        return statistics.differences(self.table, self.columns, self.baselines)

    def run(self, key: str) -> Run:
        """The run that a row's `run` names. It has `summary`, `grid` and `sessions`; with `keep_runs`, everything."""
        found = self._shelf.get(key)
        if found is None:
            raise InputError(f"this sweep has no finished run {key}")
        return found


def sweep(
    scenario: Scenario | str | Path = DEFAULT,
    vary: Mapping[str, Sequence[Any]] | None = None,
    seeds: int | Sequence[int] | None = None,
    *,
    cases: Mapping[str, Mapping[str, Any]] | None = None,
    baseline: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    keep_runs: bool = False,
    progress: Progress | None = None,
) -> Sweep:
    """Run every combination of `cases` (named sets of keys) and `vary` on the same seeds, five by default.

    With `out`, runs that are already there are not run again. A run that fails is a row with an `error`.
    """
    plan = make_plan(scenario, vary or {}, cases or {}, seeds, baseline or {}, {}, "whole" if keep_runs else "run")
    return carry_out(plan, None if out is None else Path(out), workers, cluster, progress)


def carry_out(
    plan: Plan,
    out: Path | None,
    workers: int | None,
    cluster: str | None,
    progress: Progress | None,
    more_files: Callable[[Sweep], Mapping[str, bytes]] | None = None,
) -> Sweep:
    """`more_files` adds to the folder, or replaces the report."""
    shelf, tasks = Shelf(out), _tasks(plan)
    with hire(workers, cluster) as hired:
        shelf.open({"columns": plan.columns, "baselines": plan.baselines, "runs": [task.key for task in tasks]})
        shelf.fill(tasks, hired, lambda done, total: progress("runs", done, total) if progress else None)
    result = Sweep(_table(plan, tasks, shelf), plan.columns, plan.baselines, shelf)
    if out is not None:
        tables = {"results": result.table, "means": result.means, "differences": result.differences}
        files = {f"{name}.csv": as_csv(table) for name, table in tables.items()}
        files |= {"results.parquet": as_parquet(result.table), **(more_files(result) if more_files else {})}
        if "report.html" not in files and plan.tasks[0].table["output"]["report"]:
            from ..report.sweep import render_sweep

            files["report.html"] = render_sweep(result).encode()
        shelf.close(files)
    return result


def usual_folder(stem: str, tasks: Sequence[Task]) -> Path:
    """Named by what is to be run, so that the same command finds its own unfinished work."""
    return Path(f"{stem}-{hashlib.sha256(''.join(task.key for task in tasks).encode()).hexdigest()[:6]}")


def load_sweep(folder: str | Path) -> Sweep:
    """Open a finished sweep's folder."""
    marker = read_marker(Path(folder))
    if not marker or "columns" not in marker["plan"]:
        raise InputError(f"{folder} is not a sweep folder; give the folder that `sweep` wrote")
    if not marker["finished"]:
        raise InputError(f"{folder} is unfinished; run the same sweep again to finish it")
    plan = marker["plan"]
    return Sweep(Run(Path(folder))._frame("results"), plan["columns"], plan["baselines"], Shelf(Path(folder)))


def _tasks(plan: Plan) -> list[Task]:
    return [task.changed(seed) for task in plan.tasks for seed in plan.seeds]


def _table(plan: Plan, tasks: Sequence[Task], shelf: Shelf) -> pd.DataFrame:
    rows = []
    for number, task in enumerate(tasks):
        setting, key = number // len(plan.seeds), task.key
        run = shelf.get(key)
        figures = {name: run.summary.get(name) if run else None for name in statistics.FIGURES}
        point = {"setting": setting, **plan.points[setting], "seed": task.table["seed"]}
        rows.append({**point, **figures, "run": key, "error": None if run else shelf.errors[key]})
    table = pd.DataFrame(rows).astype(dict.fromkeys(statistics.FIGURES, float) | {"error": "string"})
    # A key with both numbers and words among its values becomes text.
    mixed = [name for name in plan.columns if table[name].dtype == object]
    return table.assign(**{name: table[name].map(str) for name in mixed})

"""Runs a sweep."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..results.headline import records
from ..running.recording import Progress
from ..running.scenario import DEFAULT, Scenario
from ..store.export import as_csv, as_parquet
from . import statistics
from .folder import SweepFolder
from .page import render_sweep
from .plan import Design, Plan, make_plan
from .result import Sweep
from .tasks import Task
from .workers import hire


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
    plan = make_plan(scenario, {}, Design(vary or {}, cases or {}, seeds, baseline or {}, keep_runs))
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
    folder, tasks = SweepFolder(out), _tasks(plan)
    with hire(workers, cluster) as hired:
        folder.open({"columns": plan.columns, "baselines": plan.baselines, "runs": [task.key for task in tasks]})
        folder.fill(tasks, hired, lambda done, total: progress("runs", done, total) if progress else None)
    result = Sweep(_table(plan, tasks, folder), plan.columns, plan.baselines, folder)
    if out is not None:
        tables = {"results": result.table, "means": result.means, "differences": result.differences}
        tables["aggregators"] = result.aggregators
        files = {f"{name}.csv": as_csv(table) for name, table in tables.items()}
        files |= {"results.parquet": as_parquet(result.table), **(more_files(result) if more_files else {})}
        if "report.html" not in files and plan.tasks[0].table["output"]["report"]:
            files["report.html"] = render_sweep(result, plan).encode()
        folder.close(files)
    return result


def usual_folder(stem: str, tasks: Sequence[Task]) -> Path:
    """Named by what is to be run, so that the same command finds its own unfinished work."""
    return Path(f"{stem}-{hashlib.sha256(''.join(task.key for task in tasks).encode()).hexdigest()[:6]}")


def _tasks(plan: Plan) -> list[Task]:
    return [task.changed(seed) for task in plan.tasks for seed in plan.seeds]


def _table(plan: Plan, tasks: Sequence[Task], folder: SweepFolder) -> pd.DataFrame:
    runs = [folder.get(task.key) for task in tasks]
    settings = [number // len(plan.seeds) for number in range(len(tasks))]
    points = pd.DataFrame([{"setting": setting, **plan.points[setting]} for setting in settings])
    figures = records.frame(records.record(run.summary if run else {}, *statistics.FIGURES) for run in runs)
    errors = [None if run else folder.errors[task.key] for task, run in zip(tasks, runs, strict=True)]
    table = points.assign(seed=[task.table["seed"] for task in tasks]).join(figures)
    table = table.assign(run=[task.key for task in tasks], error=pd.array(errors, "string"))
    # A key with both numbers and words among its values becomes text.
    mixed = [name for name in plan.columns if table[name].dtype == object]
    return table.assign(**{name: table[name].map(str) for name in mixed})

"""Hosting capacity: the largest fleet that each policy serves, found by bisection on each seed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..running.entrants import entrants_of
from ..running.recording import Progress
from ..running.scenario import DEFAULT, Scenario, as_scenario
from ..scenario.keys import MAX_SESSIONS
from ..store.export import as_csv
from .folder import SweepFolder
from .plan import seeds_from
from .statistics import interval
from .tasks import Task
from .workers import hire

OPTIMUM = "optimum"
_USUAL = ("uncoordinated", "proportional+llf")


@dataclass(frozen=True, eq=False)
class Capacity:
    table: pd.DataFrame
    """One row for each policy and seed: `evs` that were served, `fails_at`, `fails_by`, `limit` and any `error`."""

    @property
    def means(self) -> pd.DataFrame:
        """One row a policy: `evs` with its 95 % interval, the lowest seed, and the most common cause."""
        rows = []
        for policy, own in self.table.groupby("policy", sort=False):
            cause = Counter(zip(own.fails_by.fillna(""), own.limit.fillna(""), strict=True)).most_common(1)[0][0]
            figures = {**interval(own.evs), "lowest": own.evs.min(skipna=False)}
            rows.append({"policy": policy, **figures, "fails_by": cause[0], "limit": cause[1]})
        return pd.DataFrame(rows)

    def _repr_html_(self) -> str:
        return self.means.to_html(index=False, float_format="{:,.0f}".format)


@dataclass
class _Search:
    policy: str
    task: Task
    seed: int
    size: int | None
    """The next to try; None when the search is over."""
    served: int = 0
    fails_at: int | None = None
    cause: dict[str, Any] = field(default_factory=dict)
    loose: bool = False
    """Whether `served` rests on an optimum that did not converge."""

    def take(self, summary: dict[str, Any], short_share: float, tolerance: float, most: int) -> None:
        assert self.size
        broken, short = summary["violations"] > 0, summary["sessions_short"] > short_share * summary["sessions"]
        if broken or short:
            self.fails_at = self.size
            self.cause = {"fails_by": "limit broken" if broken else "drivers short", "limit": summary["binding_limit"]}
        else:
            self.served, self.loose = self.size, not summary.get("converged", True)
        if self.fails_at is None:
            self.size = min(2 * self.size, most) if self.size < most else None
            self.cause = {"fails_by": f"nothing up to {most:,} EVs"}
        else:
            close = self.fails_at - self.served <= max(tolerance * self.served, 1)
            self.size = None if close else (self.served + self.fails_at) // 2
        if self.size is None and self.loose:
            self.cause["fails_by"] += " (not converged: may be too high)"


@dataclass(frozen=True)
class Study:
    """The searches to make, checked but not yet run."""

    tasks: dict[str, Task]
    seeds: list[int]
    short_share: float
    tolerance: float
    max_evs: int


def capacity(
    scenario: Scenario | str | Path = DEFAULT,
    policies: Sequence[str] = (),
    seeds: int | Sequence[int] = 3,
    *,
    short_share: float = 0.01,
    tolerance: float = 0.03,
    max_evs: int = 100_000,
    out: str | Path | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
) -> Capacity:
    """The most EVs with no limit broken and at most `short_share` of sessions short, to within `tolerance`.

    Policies are named as for `compare`; by default, uncoordinated, `proportional+llf` and the scenario's own. The
    optimum is added as the ceiling unless `output.optimum` is off.
    """
    study = make_study(scenario, policies, seeds, short_share, tolerance, max_evs)
    return search(study, None if out is None else Path(out), workers, cluster, progress)


def make_study(
    scenario: Scenario | str | Path,
    policies: Sequence[str],
    seeds: int | Sequence[int],
    short_share: float,
    tolerance: float,
    max_evs: int,
) -> Study:
    scenario = as_scenario(scenario)
    problems = [
        f"--{name} {value:g}: must be from 0 to below 1; write 5 % as 0.05"
        for name, value in (("short-share", short_share), ("tolerance", tolerance))
        if not 0 <= value < 1
    ]
    if not 1 <= max_evs <= MAX_SESSIONS // 2:
        problems.append(f"--max-evs {max_evs}: must be from 1 to {MAX_SESSIONS // 2:,}")
    if scenario["fleet.sessions"]:
        problems.append('capacity changes fleet.size, which a sessions file fixes; add --set fleet.sessions=""')
    if isinstance(policies, str):
        problems.append(f"policies must be a list, such as [{policies!r}]")
    elif not all(isinstance(policy, str) for policy in policies):
        problems.append("name each policy, or give it as file.py:Class, so that it can travel to the workers")
    if problems:
        raise InputError(*problems)
    entrants = {name: own for name, (own, _) in entrants_of(scenario, policies or _USUAL).items()}
    if not policies:
        own = "+".join(scenario[f"policy.{role}"].rpartition(":")[2] for role in ("allocator", "scheduler"))
        entrants["the scenario's own" if scenario["policy.schedulers"] else own] = scenario
    lean = {"output": {"baseline": False, "optimum": False, "report": False}}
    tasks = {name: Task.of(entrant.with_settings(lean)) for name, entrant in entrants.items()}
    if scenario["output.optimum"]:
        tasks[OPTIMUM] = Task.of(scenario.with_settings(lean), "optimum")
    return Study(tasks, seeds_from(seeds, scenario["seed"]), short_share, tolerance, max_evs)


def search(
    study: Study, out: Path | None, workers: int | None, cluster: str | None, progress: Progress | None
) -> Capacity:
    folder = SweepFolder(out)
    searches = [
        _Search(policy, task, seed, min(max(task.table["fleet"]["size"], 1), study.max_evs))
        for policy, task in study.tasks.items()
        for seed in study.seeds
    ]
    with hire(workers, cluster) as hired:
        folder.open(vars(study) | {"tasks": {name: task.key for name, task in study.tasks.items()}})
        rounds = 0
        while going := [one for one in searches if one.size]:
            rounds += 1

            def tell(done: int, total: int, stage: str = f"round {rounds}") -> None:
                if progress:
                    progress(stage, done, total)

            tasks = [one.task.changed(one.seed, one.size) for one in going]
            folder.fill(tasks, hired, tell)
            for one, task in zip(going, tasks, strict=True):
                if run := folder.get(task.key):
                    one.take(run.summary, study.short_share, study.tolerance, study.max_evs)
                else:
                    one.size, one.cause = None, {"error": f"with {one.size:,} EVs: {folder.errors[task.key]}"}
    rows = [
        {
            "policy": one.policy,
            "seed": one.seed,
            "evs": None if "error" in one.cause else one.served,
            "fails_at": one.fails_at,
        }
        | one.cause
        for one in searches
    ]
    table = pd.DataFrame(rows, columns=["policy", "seed", "evs", "fails_at", "fails_by", "limit", "error"])
    result = Capacity(table.astype({"evs": float, "fails_at": float} | dict.fromkeys(table.columns[4:], "string")))
    folder.close({"capacity.csv": as_csv(result.table), "means.csv": as_csv(result.means)})
    return result

"""Hosting capacity: the largest fleet that each policy serves, found by bisection on each seed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..report import document
from ..results.headline import caveats, records, several
from ..running.entrants import entrants_of, own_pair, shared
from ..running.recording import Progress
from ..running.scenario import DEFAULT, Scenario, as_scenario
from ..scenario.keys import MAX_SESSIONS
from ..store.export import as_csv
from . import hosted
from .described import described
from .folder import SweepFolder
from .hosted import OPTIMUM
from .hosting_page import render_capacity
from .plan import name_of, seeds_from
from .tasks import Task
from .workers import hire

_USUAL = ("uncoordinated", "proportional+llf")


@dataclass(frozen=True, eq=False)
class Capacity:
    table: pd.DataFrame
    """One row for each policy and seed: `evs` that were served, `fails_at`, `fails_by`, `limit` and any `error`.

    The headline figures that follow are those of the fleet served. `caveats` are also those of the one that failed.
    """

    @property
    def means(self) -> pd.DataFrame:
        """One row a policy: the `lowest`, `median` and `highest` of `evs`, their mean, and the most common cause."""
        return hosted.over_seeds(self.table)

    def _repr_html_(self) -> str:
        said = hosted.counts(self.table)
        return document.table(said.header, said.rows, said.text_columns) + document.bullets(said.remarks)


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
    passed: dict[str, Any] = field(default_factory=dict)
    """The summary of the run with `served` cars; the next is that with `fails_at`."""
    failed: dict[str, Any] = field(default_factory=dict)

    def take(self, summary: dict[str, Any], short_share: float, tolerance: float, most: int) -> None:
        assert self.size
        # Drivers with habits come at all hours, so any run ends on some who have had no time to charge.
        excused = summary.get("sessions_cut_off", 0) if self.task.table["fleet"].get("habits") else 0
        short = summary["sessions_short"] - excused > short_share * summary["sessions"]
        broken = summary["violations"] > 0
        if broken or short:
            self.fails_at, self.failed = self.size, summary
            self.cause = {"fails_by": "limit broken" if broken else "drivers short", "limit": summary["binding_limit"]}
            if summary.get("base_violations") and not self.served:
                self.cause["fails_by"] += hosted.BY_THE_BASE_LOAD
        else:
            self.served, self.loose = self.size, not summary.get("converged", True)
            self.passed = summary
        if self.fails_at is None:
            self.size = min(2 * self.size, most) if self.size < most else None
            self.cause = {"fails_by": f"nothing up to {most:,} EVs"}
        else:
            close = self.fails_at - self.served <= max(tolerance * self.served, 1)
            self.size = None if close else (self.served + self.fails_at) // 2
        if self.size is None and self.loose:
            self.cause["fails_by"] += " (not converged: may be too high)"

    def record(self) -> dict[str, Any]:
        """Of the fleet served. A caveat of the one that failed may be why it did."""
        said = caveats.caveats(self.passed)
        known = set(map(several.gist, said))
        for text in caveats.caveats(self.failed):
            if several.gist(text) not in known:
                said.append(f"In the fleet that failed: {text}" if self.passed else text)
        either = records.record(self.passed or self.failed)
        figures = records.record({} if self.policy == OPTIMUM else self.passed)
        return (
            figures
            | {key: either[key] for key in ("base_violations", *records.SAID)}
            | {"caveats": records.joined(said)}
        )


@dataclass(frozen=True)
class Study:
    """The searches to make, checked but not yet run."""

    tasks: dict[str, Task]
    seeds: list[int]
    short_share: float
    tolerance: float
    max_evs: int
    source: str = ""
    changed: Mapping[str, Any] = field(default_factory=dict)
    report: bool = False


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
    """The most EVs that break no limit and leave at most `short_share` of sessions short, to within `tolerance`.

    Policies are named as for `compare`; by default, uncoordinated, `proportional+llf` and the scenario's own. The
    optimum is added as the ceiling unless `output.optimum` is off. On one seed, a larger fleet contains a smaller.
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
    changed: Mapping[str, Any] | None = None,
) -> Study:
    """`changed` are keys to set over the scenario."""
    source, scenario = name_of(scenario), as_scenario(scenario, changed or {})
    problems = [
        f"--{name} {value:g}: must be from 0 to below 1; write 5 % as 0.05"
        for name, value in (("short-share", short_share), ("tolerance", tolerance))
        if not 0 <= value < 1
    ]
    if not 1 <= max_evs <= MAX_SESSIONS // 2:
        problems.append(f"--max-evs {max_evs}: must be from 1 to {MAX_SESSIONS // 2:,}")
    if scenario["fleet.sessions"]:
        problems.append('capacity changes fleet.size, which a sessions file fixes; add --set fleet.sessions=""')
    if scenario["homes.ev_share"] is not None:
        problems.append('capacity changes fleet.size, which homes.ev_share fixes; add --set homes.ev_share=""')
    if visited := [name for name, site in scenario["sites"].items() if site["arrivals"]]:
        problems.append(
            f"capacity changes fleet.size, and not a site's arrivals; sweep sites.{visited[0]}.arrivals.per_h"
        )
    if isinstance(policies, str):
        problems.append(f"policies must be a list, such as [{policies!r}]")
    elif not all(isinstance(policy, str) for policy in policies):
        problems.append("name each policy, or give it as file.py:Class, so that it can travel to the workers")
    if problems:
        raise InputError(*problems)
    entrants = {name: own for name, (own, _) in entrants_of(scenario, policies or _USUAL).items()}
    if not policies:
        entrants["the scenario's own" if scenario["policy.schedulers"] else own_pair(scenario)] = scenario
    lean = {"output": {"baseline": False, "optimum": False, "report": False}, "fleet": {"nested": True}}
    tasks = {name: Task.of(entrant.with_settings(lean)) for name, entrant in entrants.items()}
    if scenario["output.optimum"]:
        tasks[OPTIMUM] = Task.of(scenario.with_settings(lean), "optimum")
    chosen = seeds_from(seeds, scenario["seed"])
    return Study(tasks, chosen, short_share, tolerance, max_evs, source, changed or {}, scenario["output.report"])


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
        plan = {key: getattr(study, key) for key in ("seeds", "short_share", "tolerance", "max_evs")}
        folder.open({"tasks": {name: task.key for name, task in study.tasks.items()}, **plan})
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
    table = table.astype({"evs": float, "fails_at": float} | dict.fromkeys(table.columns[4:], "string"))
    result = Capacity(table.join(records.frame(one.record() for one in searches)))
    files = {"capacity.csv": as_csv(result.table), "means.csv": as_csv(result.means)}
    if out is not None and study.report:
        files["report.html"] = _page(study, result).encode()
    folder.close(files)
    return result


def _page(study: Study, result: Capacity) -> str:
    own = [
        ["Policies", ", ".join(study.tasks)],
        ["Search", f"Up to {study.max_evs:,} EVs, to within {100 * study.tolerance:g} % or one EV"],
    ]
    tasks = study.tasks.values()
    ran = described(study.source, study.changed, tasks, study.seeds, own, left_out=["fleet.size"])
    warnings = [f"Warning: {text}" for text in shared([task.warnings for task in tasks])]
    feeder = Path(next(iter(tasks)).table["network"]["feeder"]).name
    return render_capacity(result.table, feeder, hosted.title(study.short_share, study.tolerance), ran, warnings)

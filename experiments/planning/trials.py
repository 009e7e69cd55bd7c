"""Runs of a policy in a year on a network, each judged by the planner's criteria."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import pandas as pd

from evcoord.network.upgrades import Upgrade

from ..running.result import Run
from ..sweeps.folder import SweepFolder
from ..sweeps.tasks import Task
from ..sweeps.workers import Workers

Network = tuple[Upgrade, ...]
_SLIGHT = 1e-4


class TrialError(RuntimeError):
    """A run failed, so no answer can be given."""


@dataclass(frozen=True)
class Criteria:
    loading_pct: float
    mean_steps: int
    """0 for any instant."""
    hot_spot_c: float | None
    """If given, it judges the transformers in place of their loading."""
    v_min_pu: float
    v_max_pu: float
    short_share: float
    risk: float
    """The share of placements that may fail."""


@dataclass(frozen=True, eq=False)
class Placement:
    """One seed, in all the critical weeks."""

    runs: Sequence[Run]
    criteria: Criteria

    @cached_property
    def assets(self) -> pd.DataFrame:
        """By asset: its `kind`, highest `loading_pct` and `hot_spot_c`, `life_lost_h`, and whether it is `over`."""
        ways = {"kind": "first", "loading_pct": "max", "hot_spot_c": "max", "life_lost_h": "max"}
        table = pd.concat([run.files.frame("assets") for run in self.runs]).groupby("asset", sort=False).agg(ways)
        over, most_c = table.loading_pct > self.criteria.loading_pct + _SLIGHT, self.criteria.hot_spot_c
        return table.assign(
            over=over if most_c is None else over.mask(table.kind == "transformer", table.hot_spot_c > most_c)
        )

    def voltages(self, side: str) -> pd.Series:
        """By bus, when the feeder's voltage is at its `low` or its `high`."""
        weeks = [run.files.frame("voltages").set_index("bus")[f"{side}_pu"] for run in self.runs]
        return min(weeks, key=pd.Series.min) if side == "low" else max(weeks, key=pd.Series.max)

    @cached_property
    def outside_pu(self) -> dict[str, float]:
        """How far the voltage is outside its band, on each side."""
        low_pu, high_pu = self.voltages("low").min(), self.voltages("high").max()
        if not self.criteria.mean_steps and not self.unsolved:
            low_pu, high_pu = min(self._each("min_vm_pu")), max(self._each("max_vm_pu"))
        return {"low": self.criteria.v_min_pu - low_pu, "high": high_pu - self.criteria.v_max_pu}

    @property
    def unsolved(self) -> bool:
        return any(self._each("steps_unsolved"))

    @property
    def short_share(self) -> float:
        """In its worst week. A stay that the end of the run cuts off does not count."""
        summaries = [run.summary for run in self.runs]
        return max((own["sessions_short"] - own["sessions_cut_off"]) / max(own["sessions"], 1) for own in summaries)

    @cached_property
    def faults(self) -> list[str]:
        found = {
            "overload": self.assets.over.any(),
            "voltage": max(self.outside_pu.values()) > 1e-6 or self.unsolved,
            "drivers short": self.short_share > self.criteria.short_share,
        }
        return [name for name, there in found.items() if there]

    def _each(self, figure: str) -> list[Any]:
        return [run.summary[figure] for run in self.runs]


class Trials:
    def __init__(
        self,
        tasks: Mapping[str, Task],
        uptake: pd.DataFrame,
        weeks: Sequence[datetime],
        seeds: Sequence[int],
        criteria: Criteria,
        fill: Callable[[str, Sequence[Task]], None],
        folder: SweepFolder,
        skips: bool = True,
    ) -> None:
        """With `skips`, it leaves out the runs whose outcome is known."""
        self._tasks, self._uptake, self._weeks, self._fill, self._folder = tasks, uptake, weeks, fill, folder
        self._skips, self.seeds, self.criteria = skips, list(seeds), criteria
        self._failures = dict.fromkeys(seeds, 0)
        self._known: dict[tuple[str, ...], Placement] = {}
        self.may_fail = math.floor(criteria.risk * len(seeds) + 1e-9)

    @property
    def runs(self) -> int:
        return len({key for keys in self._known for key in keys})

    def run_all(self, stage: str, cases: Sequence[tuple[str, int, Network]]) -> None:
        """Together, so that no worker waits."""
        self._fill(stage, [task for case in cases for seed in self.seeds for task in self._of(*case, seed)])

    def placements(self, policy: str, year: int, network: Network, seeds: Sequence[int] = ()) -> list[Placement]:
        wanted = [self._of(policy, year, network, seed) for seed in seeds or self.seeds]
        keys = [tuple(task.key for task in tasks) for tasks in wanted]
        if due := [task for tasks, own in zip(wanted, keys, strict=True) if own not in self._known for task in tasks]:
            self._fill(f"{policy}, {year}, {len(network)} upgrades", due)
        for seed, own in zip(seeds or self.seeds, keys, strict=True):
            if own not in self._known:
                if error := next((self._folder.errors[key] for key in own if key in self._folder.errors), None):
                    raise TrialError(f"{policy} in {year}, seed {seed}: {error}")
                self._known[own] = Placement([run for key in own if (run := self._folder.get(key))], self.criteria)
                self._failures[seed] += bool(self._known[own].faults)
        return [self._known[own] for own in keys]

    def holds(self, policy: str, year: int, network: Network) -> bool:
        """Those that failed most often go first, and the rest are not run once too many have failed."""
        order, failed = sorted(self.seeds, key=lambda seed: -self._failures[seed]), 0
        size = self.may_fail + 2 if self._skips else len(order)
        while order and failed <= self.may_fail < failed + len(order):
            failed += sum(bool(one.faults) for one in self.placements(policy, year, network, order[:size]))
            order, size = order[size:], 3 * size
        return failed <= self.may_fail

    def _of(self, policy: str, year: int, network: Network, seed: int) -> list[Task]:
        shares = {name: float(share) for name, share in self._uptake.loc[year].items()}
        # With no cars, every policy is the same.
        task = self._tasks[policy] if shares["ev_share"] or not self._skips else next(iter(self._tasks.values()))
        upgrades = [*task.table["network"]["upgrades"], *map(as_keys, network)]
        named = {own.get("transformer") or own.get("line"): own for own in upgrades}
        table: dict[str, Any] = task.table | {"seed": seed, "homes": task.table["homes"] | shares}
        table["network"] = table["network"] | {"upgrades": sorted(named.values(), key=str)}
        return [replace(task, table=table | {"time": table["time"] | {"start": start}}) for start in self._weeks]


def as_keys(upgrade: Upgrade) -> dict[str, Any]:
    """As in `network.upgrades`."""
    given = {name: value for name, value in asdict(upgrade).items() if value is not None and name != "branch"}
    if upgrade.kva:
        return {"transformer": upgrade.branch.partition("transformer ")[2], "kva": upgrade.kva}
    return {"line": upgrade.branch.removeprefix("line ")} | given


def filling(folder: SweepFolder, workers: Workers, progress: Callable[[str, int, int], None]) -> Callable[..., None]:
    return lambda stage, tasks: folder.fill(tasks, workers, lambda done, total: progress(stage, done, total))

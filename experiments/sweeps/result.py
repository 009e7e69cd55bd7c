"""A finished sweep."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from ..errors import InputError, suggest
from ..report import document
from ..results.headline import records
from ..running.result import Run
from ..store.files import RunFiles
from . import statistics, tables
from .folder import SweepFolder, read_marker

_OF_SESSIONS = {
    "cost": ("cost", "sum"),
    "energy_kwh": ("delivered_kwh", "sum"),
    "unmet_kwh": ("unmet_kwh", "sum"),
    "sessions": ("session", "count"),
    "sessions_short": ("short", "sum"),
    "mean_wait_h": ("wait_h", "mean"),
}


@dataclass(frozen=True, eq=False)
class Sweep:
    table: pd.DataFrame
    """One row a run: `setting`, the varied keys, `seed`, the figures, `caveats`, `run`, and `error` if it failed."""
    columns: list[str]
    """The varied keys."""
    baselines: list[int]
    """For each setting, the one that it is compared with."""
    _runs: SweepFolder

    @property
    def folder(self) -> Path | None:
        return self._runs.folder

    @property
    def reused(self) -> int:
        """How many of the runs were already done."""
        return self._runs.reused

    @cached_property
    def means(self) -> pd.DataFrame:
        """One row for each setting and figure: `n`, `mean`, the 95 % interval from `low` to `high`, and `caveats`."""
        return statistics.means(self.table, self.columns)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Like `means`, of each setting minus its baseline on the same seeds."""
        return statistics.differences(self.table, self.columns, self.baselines)

    @cached_property
    def aggregators(self) -> pd.DataFrame:
        """One row for each finished run and `aggregator`, with the figures of its own sessions."""
        place = ["setting", *self.columns, "seed", "run"]
        said = list(self.table.columns.intersection(records.SAID))
        finished = self.table.loc[self.table.error.isna(), [*place, *said]]
        own = [_by_aggregator(self.run(key)).assign(run=key) for key in dict.fromkeys(finished.run)]
        if not own:
            return pd.DataFrame(columns=[*place, "aggregator", *_OF_SESSIONS, *said])
        return finished.merge(pd.concat(own), on="run")[[*place, "aggregator", *_OF_SESSIONS, *said]]

    def of_aggregator(self, name: str) -> "Sweep":
        """The same sweep with only this aggregator's figures, and so with its own `means` and `differences`."""
        names = list(self.aggregators.aggregator.unique())
        if name not in names:
            raise InputError(f"{name} is not an aggregator with cars in this sweep; {suggest(name, names)}")
        own = self.aggregators[self.aggregators.aggregator == name][["setting", "seed", *_OF_SESSIONS]]
        kept = ["setting", *self.columns, "seed", "run", "error", *self.table.columns.intersection(records.SAID)]
        table = self.table[kept].merge(own, "left", ["setting", "seed"])
        # On a seed that gives it no car, its totals are nothing and its means unknown.
        totals = [figure for figure, (_, how) in _OF_SESSIONS.items() if how != "mean"]
        table.loc[table.error.isna(), totals] = table[totals].fillna(0.0)
        return replace(self, table=table)

    def run(self, key: str) -> Run:
        """The run that a row's `run` names. It has `summary`, `grid` and `sessions`; with `keep_runs`, everything."""
        found = self._runs.get(key)
        if found is None:
            raise InputError(f"this sweep has no finished run {key}")
        return found

    def _repr_html_(self) -> str:
        said = tables.means(self)
        return document.table(said.header, said.rows, said.text_columns) + document.bullets(said.remarks)


def _by_aggregator(run: Run) -> pd.DataFrame:
    sessions = run.files.table("sessions", ["aggregator", *(column for column, _ in _OF_SESSIONS.values())])
    return sessions.to_pandas().groupby("aggregator", sort=False).agg(**_OF_SESSIONS).astype(float).reset_index()


def load_sweep(folder: str | Path) -> Sweep:
    """Open a finished sweep's folder."""
    marker = read_marker(Path(folder))
    if not marker or "columns" not in marker["plan"]:
        raise InputError(f"{folder} is not a sweep folder; give the folder that `sweep` wrote")
    if not marker["finished"]:
        raise InputError(f"{folder} is unfinished; run the same sweep again to finish it")
    plan, results, runs = marker["plan"], RunFiles(Path(folder)).frame("results"), SweepFolder(Path(folder))
    if "caveats" not in results:  # An earlier release kept them only with each run.
        found = records.frame(records.record(run.summary if run else {}) for run in map(runs.get, results.run))
        results = results.join(found[found.columns.difference(results.columns, sort=False)])
    return Sweep(results, plan["columns"], plan["baselines"], runs)

"""A finished sweep."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..running.result import Run
from ..store.files import RunFiles
from . import statistics
from .folder import SweepFolder, read_marker


@dataclass(frozen=True, eq=False)
class Sweep:
    table: pd.DataFrame
    """One row a run: `setting`, the varied keys, `seed`, the figures, `run`, and `error` if it failed."""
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
        """One row for each setting and figure: `n`, `mean`, and the 95 % interval from `low` to `high`."""
        return statistics.means(self.table, self.columns)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Like `means`, of each setting minus its baseline on the same seeds."""
        return statistics.differences(self.table, self.columns, self.baselines)

    def run(self, key: str) -> Run:
        """The run that a row's `run` names. It has `summary`, `grid` and `sessions`; with `keep_runs`, everything."""
        found = self._runs.get(key)
        if found is None:
            raise InputError(f"this sweep has no finished run {key}")
        return found

    def _repr_html_(self) -> str:
        return self.means.pivot(index=["setting", *self.columns], columns="figure", values="mean").to_html(
            columns=statistics.figures_of(self.table), float_format="{:,.4g}".format
        )


def load_sweep(folder: str | Path) -> Sweep:
    """Open a finished sweep's folder."""
    marker = read_marker(Path(folder))
    if not marker or "columns" not in marker["plan"]:
        raise InputError(f"{folder} is not a sweep folder; give the folder that `sweep` wrote")
    if not marker["finished"]:
        raise InputError(f"{folder} is unfinished; run the same sweep again to finish it")
    plan = marker["plan"]
    return Sweep(RunFiles(Path(folder)).frame("results"), plan["columns"], plan["baselines"], SweepFolder(Path(folder)))

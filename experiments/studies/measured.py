"""A study's figures in each of its runs."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..store.run_data import RunData
from ..sweeps.plan import CASE
from ..sweeps.result import Sweep
from .figures import Figure
from .published import Published

Where = Mapping[str, Any]


class Measured:
    def __init__(self, figures: Mapping[str, Figure], sweep: Sweep, published: Published) -> None:
        self.figures, self.sweep, self.published = figures, sweep, published
        self.varied = [column for column in sweep.columns if column != CASE]
        rows = sweep.table.to_dict("records")
        self.settings: list[Where] = []
        """Each combination of the varied keys; one empty one if none is varied."""
        for row in rows:
            if (where := {key: row[key] for key in self.varied}) not in self.settings:
                self.settings.append(where)
        self._runs = [(row, sweep.run(row["run"]) if pd.isna(row["error"]) else None) for row in rows]

    def runs(self, case: str, where: Where) -> dict[int, RunData | None]:
        """By seed; None for a run that failed."""
        wanted = {CASE: case, **where}
        return {row["seed"]: run for row, run in self._runs if all(row[key] == wanted[key] for key in wanted)}

    def values(self, figure: str, case: str, where: Where) -> "pd.Series[float]":
        """By seed; NaN for a run that failed."""
        of = self.figures[figure].of
        return pd.Series({seed: run and of(run) for seed, run in self.runs(case, where).items()}, dtype=float)


def name_of(where: Where) -> str:
    return ", ".join(f"{key}={value}" for key, value in where.items()) or "all cases"

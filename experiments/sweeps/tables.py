"""A sweep's tables in words, for the terminal and the report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import pandas as pd

from evcoord.network.listing import some

from ..results.headline import several
from ..results.headline.figures import TEXT, Figure, Record, known, number, shown
from ..results.headline.several import Row, Worded
from .statistics import records_of, worded

MEANS = "Means over the seeds, ± half of the 95 % interval"


class Swept(Protocol):
    """What these need of a `Sweep`, which shows itself by them."""

    @property
    def table(self) -> pd.DataFrame: ...
    @property
    def columns(self) -> list[str]: ...
    @property
    def baselines(self) -> list[int]: ...
    @property
    def means(self) -> pd.DataFrame: ...
    @property
    def differences(self) -> pd.DataFrame: ...


def name_of(sweep: Swept, setting: int) -> str:
    return _name(sweep.table[sweep.table.setting == setting].iloc[0], sweep.columns)


def means(sweep: Swept) -> Worded:
    return several.worded(sweep.columns or ["Setting"], _rows(sweep, sweep.means, ""), counts=["Seeds"])


def differences(sweep: Swept) -> tuple[str, Worded] | None:
    """With its title. Its rows have the caveats that they and their baselines have in `means`."""
    if not len(sweep.differences):
        return None
    bases = [dict(sweep.table[sweep.table.setting == own].iloc[0][sweep.columns]) for own in set(sweep.baselines)]
    shared = [f"{key}={value}" for key, value in bases[0].items() if all(base[key] == value for base in bases)]
    every = _rows(sweep, sweep.means, "")
    figures = [figure for figure in shown(run for row in every for run in row.runs.values()) if figure.spec != TEXT]
    rows = [
        replace(row, runs={**row.runs, **every[sweep.baselines[setting]].runs})
        for setting, row in zip(sweep.differences.setting.unique(), _rows(sweep, sweep.differences, "+"), strict=True)
    ]
    # The rows of the means come first, so that each caveat has the number that it has there.
    said = several.worded(sweep.columns, [*every, *rows], figures, ["Seeds"])
    return f"Differences from {', '.join(shared)}, paired by seed", said._replace(rows=said.rows[len(every) :])


def failures(sweep: Swept) -> list[str]:
    failed = sweep.table.dropna(subset="error")
    return [f"{name_of(sweep, row.setting)}, seed {row.seed}: {row.error}" for row in failed.itertuples()]


def _name(row: "pd.Series[Any]", columns: Sequence[str]) -> str:
    return ", ".join(f"{column}={row[column]}" for column in columns) or "the scenario"


def _rows(sweep: Swept, intervals: pd.DataFrame, sign: str) -> list[Row]:
    rows, by_setting = [], sweep.table.groupby("setting")
    for setting, own in intervals.groupby("setting"):
        first = own.iloc[0]
        runs = records_of(by_setting.get_group(setting), _name(first, sweep.columns))
        names = [str(first[column]) for column in sweep.columns] or ["the scenario"]
        cell = partial(_cell, own.set_index("figure"), list(runs.values()), sign)
        rows.append(Row(names, runs, cell, [str(first.n)]))
    return rows


def _cell(intervals: pd.DataFrame, runs: Sequence[Record], sign: str, figure: Figure) -> str:
    if figure.spec == TEXT:
        text = some(dict.fromkeys(run[figure.key] for run in runs if known(run[figure.key])), 1) or "-"
    else:
        # A mean of whole numbers needs a decimal, or one seed in three with a limit broken would show as 0.
        spec = figure.spec.replace(".0f", ".1f").removeprefix("z")
        text = worded(intervals["mean"][figure.key], intervals.high[figure.key], f"{sign}z{spec}")
    unsolved = figure.solved and any(number(run, "steps_unsolved") for run in runs)
    return "no solution" if text == "-" and unsolved else text

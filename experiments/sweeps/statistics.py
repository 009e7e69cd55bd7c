"""Means over seeds with 95 % intervals (Student's t), and differences paired by seed."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..results.headline import figures
from ..results.headline.several import Who, said_of

FIGURES = (
    *("cost", "gap", "energy_kwh", "unmet_kwh", "sessions", "sessions_short", "mean_wait_h", "mean_satisfaction"),
    *("loss_kwh", "min_vm_pu", "peak_kw", "violations", "base_violations", "pli", "vdi", "cci", "wti"),
    *("objective", "objective_bound", "objective_gap", "worst_tenth_satisfaction"),
    *("hot_spot_c", "life_lost_h", "unbalance_pct", "tap_operations"),
)
"""The first columns, as released. The other headline figures follow them."""
_INTERVAL = ["n", "mean", "low", "high"]


def interval(values: Iterable[float]) -> dict[str, Any]:
    """One value has no interval. One unknown value leaves the mean unknown, since dropping it would flatter."""
    sample = np.array(list(values), float)
    count = len(sample)
    mean = sample.mean() if count else np.nan
    half = stdtrit(count - 1, 0.975) * sample.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return {"n": count, "mean": mean, "low": mean - half, "high": mean + half}


def worded(mean: float, high: float, spec: str) -> str:
    if np.isnan(mean):
        return "-"
    return format(mean, spec) if np.isnan(high) else f"{mean:{spec}} ± {high - mean:{spec.lstrip('+')}}"


def figures_of(table: pd.DataFrame) -> list[str]:
    """A sweep that an earlier version wrote has fewer. The policies' own come last."""
    keys = dict.fromkeys([*FIGURES, *(one.key for one in figures.FIGURES if one.spec != figures.TEXT)])
    return [key for key in keys if key in table] + [own for own in table if own.startswith(figures.POLICY_FIGURE)]


def records_of(runs: pd.DataFrame, name: str = "") -> dict[Who, figures.Record]:
    """Those that finished."""
    return {Who(name, run["seed"]): run for run in _finished(runs).to_dict("records")}


def means(table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """One row for each setting and figure, over the runs that finished."""
    rows = []
    for setting, runs in table.groupby("setting"):
        point = {"setting": setting, **runs.iloc[0][list(columns)], **said_of(records_of(runs))}
        finished = _finished(runs)
        rows += [{**point, "figure": figure, **interval(finished[figure])} for figure in figures_of(table)]
    return pd.DataFrame(rows, columns=["setting", *columns, "figure", *_INTERVAL, "caveats", "notes"])


def differences(table: pd.DataFrame, columns: Sequence[str], baselines: Sequence[int]) -> pd.DataFrame:
    """Each setting minus its baseline, over the seeds on which both finished."""
    by_setting = {setting: runs for setting, runs in table.groupby("setting")}  # noqa: C416 (dict() misreads a groupby)
    rows = []
    for setting, baseline in enumerate(baselines):
        if setting != baseline:
            own, other = (
                _finished(by_setting[number]).set_index("seed")[figures_of(table)] for number in (setting, baseline)
            )
            both = own.index.intersection(other.index)
            point = {"setting": setting, **by_setting[setting].iloc[0][list(columns)], "baseline": baseline}
            point |= said_of(
                records_of(by_setting[setting], "this setting") | records_of(by_setting[baseline], "the baseline")
            )
            rows += [{**point, "figure": name, **interval(own[name][both] - other[name][both])} for name in own]
    return pd.DataFrame(rows, columns=["setting", *columns, "baseline", "figure", *_INTERVAL, "caveats", "notes"])


def _finished(runs: pd.DataFrame) -> pd.DataFrame:
    return runs[runs.error.isna()]

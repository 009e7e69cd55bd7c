"""What was delivered while a limit that varies was lowered, against uncoordinated charging."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from evcoord.agents.world import Setup
from evcoord.network.arrays import Floats

from .tables import Results, step_times


def windows_of(setup: Setup, run: Results, baseline: Results | None) -> dict[str, pd.DataFrame]:
    """The tables `limits`, by step, and `windows`, with a row for each stretch of steps below a limit's highest."""
    timeline, by_step, rows = setup.tariff.timeline, [], []
    times, without = step_times(timeline, np.arange(timeline.steps + 1)), dict(_loads(setup, baseline or run))
    for name, (limit_kw, kw) in _loads(setup, run):
        other_kw = without[name][1] if baseline else np.full(len(kw), np.nan)
        by_step.append(
            pd.DataFrame({"time": times[:-1], "limit": name, "limit_kw": limit_kw, "kw": kw, "baseline_kw": other_kw})
        )
        edges = np.flatnonzero(np.diff(limit_kw < limit_kw.max(), prepend=False, append=False)).reshape(-1, 2)
        for first, last in edges.tolist():
            own, less_kw = slice(first, last), (other_kw - kw)[first:last]
            means_kw = limit_kw[own].min(), kw[own].mean(), kw[own].max(), other_kw[own].mean(), other_kw[own].max()
            rows.append((name, times[first], times[last], *means_kw, less_kw.mean(), less_kw.sum() * timeline.step_h))
    if not by_step:
        return {}
    columns = "limit start end limit_kw mean_kw peak_kw baseline_mean_kw baseline_peak_kw delivered_kw delivered_kwh"
    return {
        "limits": pd.concat(by_step, ignore_index=True).astype({"limit": "string"}),
        "windows": pd.DataFrame(rows, columns=columns.split()).astype({"limit": "string"}),
    }


def _loads(setup: Setup, results: Results) -> Iterator[tuple[str, tuple[Floats, Floats]]]:
    """For each limit that varies, by its key: (steps,) of it, and of the mean of what it bounds."""
    grid, loading = setup.grid, results.loading
    varying: Mapping[str, Floats] = grid.limits_by_step_kw
    if varying:
        values = grid.values(loading.ev_kw, np.arange(len(loading.ev_kw)), loading.flow)
        for index, limit in enumerate(grid.limits):
            if limit.name in varying and limit.upper:
                yield f"limits.{limit.name}", (varying[limit.name], values[:, index])
    for number, site in enumerate(setup.sites):
        if site.limit_kw.min() < site.limit_kw.max():
            grid_kw = results.tables["sites"].grid_kw.to_numpy()[number :: len(setup.sites)]
            yield f"sites.{site.name}.limit_kw", (site.limit_kw, grid_kw)

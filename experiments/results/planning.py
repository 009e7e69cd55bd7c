"""What planners decide on: the transformers' ageing, voltage unbalance, and the limits that are reached first."""

from collections import Counter

import numpy as np
import pandas as pd

from evcoord.network import Grid
from evcoord.network.arrays import Floats

from ..inputs.preparation import Inputs
from .extremes import assets
from .heat import heat_of, steady
from .loading import NO_SOLUTION, Loading
from .tables import Results, step_times
from .unbalance import mostly_below, three_phase, unbalance_pct

_BESIDE = {
    "transformers": ("top_oil_c", "hot_spot_c", "life_lost_h"),
    "unbalance": ("unbalance_pct",),
    "headroom": ("worst", "room_used_pct", "steps_broken", "first_broken", "worst_time"),
}


def with_planning(results: Results, inputs: Inputs) -> Results:
    """With the tables and figures that apply to the feeder. What a step with no solution leaves unknown is None."""
    grid, loading, times = inputs.setup.grid, results.loading, step_times(inputs.setup.tariff.timeline)
    tables, figures, strain = {"headroom": _headroom(grid, loading, times)}, dict[str, float](), loading.strain

    def by_step(column: str, names: list[str], **values: Floats) -> pd.DataFrame:
        labels = {"time": times.repeat(len(names)), column: pd.array(names * len(times), "string")}
        return pd.DataFrame(labels | {name: own.ravel() for name, own in values.items()})

    if names := list(strain.transformers):
        model, ambient_c = inputs.keys.thermal, inputs.ambient_c
        start = steady(model, strain.load_pu(grid.base_flow.current_a[:1])[0], ambient_c[0])
        step, minutes, load_pu = map(np.concatenate, zip(*strain.loads, strict=True))
        heat = heat_of(model, start, step, minutes, load_pu, ambient_c)
        tables["transformers"] = by_step("transformer", names, ambient_c=ambient_c.repeat(len(names)), **vars(heat))
        figures |= {"hot_spot_c": heat.hot_spot_c.max(), "life_lost_h": heat.life_lost_h.sum(axis=0).max()}
    if loading.flow.phasors_pu is not None and (buses := three_phase(grid.feeder)):
        pct = unbalance_pct(loading.flow.phasors_pu[:, np.array(list(buses.values()))])
        tables["unbalance"] = by_step("bus", list(buses), unbalance_pct=pct)
        figures |= {"max_unbalance_pct": pct.max(), "unbalance_pct": mostly_below(pct).max()}
    known = {name: float(value) if np.isfinite(value) else None for name, value in figures.items()}
    return results.extended(known, tables)


def baseline_beside(tables: dict[str, pd.DataFrame], baseline: Results) -> dict[str, pd.DataFrame]:
    """The tables of `with_planning`, with the baseline's columns."""
    return {
        name: tables[name].join(baseline.tables[name][list(columns)].add_prefix("baseline_"))
        for name, columns in _BESIDE.items()
        if name in tables
    }


def _headroom(grid: Grid, loading: Loading, times: pd.DatetimeIndex) -> pd.DataFrame:
    """A row for each limit at each place."""
    limits, base_broken = grid.limits, grid.base_broken
    first = np.where(base_broken.any(axis=0), base_broken.argmax(axis=0), len(times))
    for step, limit in loading.violations:
        if limit != NO_SOLUTION:
            first[limit] = min(first[limit], step)
    bound, sign = np.array([(it.bound, 1 if it.upper else -1) for it in limits]).T
    base_bound = bound.copy()
    for index in (index for index, it in enumerate(limits) if it.name in grid.limits_by_step_kw):
        bound[index] = grid.limit_at(index, loading.strain.worst_step[index]).bound
        base_bound[index] = grid.limit_at(index, int(grid.base_room[:, index].argmin())).bound
    # Where the base load has no solution, only the sums of load are known.
    known = grid.base_flow.solved[:, None] | (grid.base_room != 0)
    base_least = np.fmin.reduce(grid.base_room, where=known, initial=np.nan)
    broken = Counter(limit for _, limit in loading.violations)
    table = pd.DataFrame(assets(grid), columns=["kind", "name"]).assign(
        limit=[it.name for it in limits], place=[it.bus for it in limits], unit=[it.unit for it in limits]
    )
    return table.astype("string").assign(
        bound=bound,
        base_worst=base_bound - sign * base_least,
        worst=bound - sign * loading.strain.least_slack,
        room_used_pct=100 * loading.strain.room_used.clip(0.0),
        steps_broken=[broken[limit] for limit in range(len(limits))],
        first_broken=times[first.clip(max=len(times) - 1)].where(first < len(times)),
        worst_time=times[loading.strain.worst_step].where(~np.isnan(loading.strain.least_slack)),
    )

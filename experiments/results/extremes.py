"""The feeder at its worst, and which limits are broken, by the bus, line or transformer that a planner would name."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Floats

_NAMES = {"v_min_pu": "the voltage falls to", "v_max_pu": "the voltage rises to", "loading_pct": "the loading reaches"}


def assets(grid: Grid) -> list[tuple[str, str]]:
    """For each limit, the kind and name of what it guards. A transformer has a limit on each side and phase."""
    feeder, gauges = grid.feeder, grid.feeder.gauges
    buses = {label: ("bus", bus) for label, bus in zip(feeder.labels, feeder.buses, strict=True)}
    kinds = ["transformer" if transformer else "line" for transformer in gauges.transformer]
    branches = dict(zip(gauges.names, zip(kinds, gauges.branch, strict=True), strict=True))
    return [(buses if it.unit == "pu" else branches).get(it.bus or "", ("total", it.name)) for it in grid.limits]


def times_broken(grid: Grid, broken: Iterable[Sequence[int]]) -> int:
    """Of pairs of step and limit, where a negative limit is a step with no solution. Each asset counts once."""
    owners = [(limit.name, owner) for limit, owner in zip(grid.limits, assets(grid), strict=True)]
    return len({(step, owners[limit] if limit >= 0 else None) for step, limit in broken})


def loading_pct(grid: Grid, current_a: Floats, transformers: bool) -> Floats | None:
    """(steps,) of the most loaded transformer, or line; None if none has a rating."""
    gauges = grid.feeder.gauges
    own = np.isfinite(gauges.rating_a) & (np.array(gauges.transformer, bool) == transformers)
    return 100 * (current_a[:, own] / gauges.rating_a[own]).max(axis=1) if own.any() else None


def highest_loading(grid: Grid, current_a: Floats) -> dict[str, Any]:
    """From (steps, gauges). Nothing if no line or transformer has a rating."""
    gauges = grid.feeder.gauges
    rated = np.flatnonzero(np.isfinite(gauges.rating_a))
    if not len(rated):
        return {}
    pct = 100 * current_a.max(axis=0)[rated] / gauges.rating_a[rated]
    if np.isnan(pct).any():
        return {"max_loading_pct": None, "max_loading_asset": None}
    return {"max_loading_pct": float(pct.max()), "max_loading_asset": gauges.branch[rated[pct.argmax()]]}


def without_evs(grid: Grid) -> dict[str, Any]:
    """What is so before the first car comes."""
    broken, feeder = grid.base_broken, grid.feeder
    lines = {name for name, other in zip(feeder.gauges.branch, feeder.gauges.transformer, strict=True) if not other}
    rated = {name for name, a in zip(feeder.gauges.branch, feeder.gauges.rating_a, strict=True) if np.isfinite(a)}
    rated = lines if any(limit.name == "current_a" for limit in grid.limits) else lines & rated
    # A feeder that knows no ratings may report no currents at all.
    unrated = len(lines - rated) if lines else len(set(feeder.branches) - set(feeder.transformers))
    return {
        "base_violations": times_broken(grid, np.argwhere(broken).tolist()) + int((~grid.base_flow.solved).sum()),
        "base_worst": _base_worst(grid, np.flatnonzero(broken.any(axis=0)).tolist()),
        "lines_reported": len(lines),
        "lines_rated": len(rated),
        "lines_unrated": unrated,
    }


def _base_worst(grid: Grid, broken: list[int]) -> str | None:
    """In words, the worst place of each limit that the base load breaks."""
    least, owners = grid.base_room.min(axis=0), assets(grid)
    worst = {grid.limits[index].name: index for index in sorted(broken, key=lambda index: -least[index])}
    said = []
    for name, index in sorted(worst.items()):
        limit, (kind, asset) = grid.limit_at(index, int(grid.base_room[:, index].argmin())), owners[index]
        value = format(limit.at(least[index]), ".4f" if limit.unit == "pu" else ",.0f")
        place = {"bus": f" at bus {asset}", "total": ""}.get(kind, f" in {asset}")
        what = _NAMES.get(name, "the current reaches" if limit.unit == "A" else "the load reaches")
        said.append(f"{what} {value} {limit.unit}{place} (limits.{name} = {abs(limit.bound):g})")
    return "; ".join(said) or None

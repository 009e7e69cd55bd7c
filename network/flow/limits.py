"""Operating limits, laid out as one column for each limit at each place."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats, frozen
from ..feeder import Feeder
from .solver import Flow

# Differences this small are rounding: as a share of a sum of loads, and in what the solver gives, by unit.
_SUM_NOISE = 2e-14
_NOISE = {"pu": 1e-8, "kW": 1e-5, "A": 1e-5, "%": 1e-5}


@dataclass(frozen=True)
class Limits:
    """A limit on power holds for export too."""

    v_min_pu: float = 0.9
    v_max_pu: float = 1.1
    grid_kw: float = math.inf
    """On the sum of all load, losses aside."""
    class_kw: Mapping[str, float] = field(default_factory=dict)
    """On the sum of each load class."""
    substation_kw: float = math.inf
    """On what the substation supplies, losses included."""
    current_a: float = math.inf
    """In every line."""
    loading_pct: float = 100.0
    """Of every line and transformer that has a rating."""


@dataclass(frozen=True)
class Limit:
    """One limit at one place."""

    name: str
    """The scenario key, such as `v_min_pu` or `residential_kw`."""
    bound: float
    unit: str
    bus: str | None = None
    """The node, line or transformer."""
    upper: bool = True

    def __str__(self) -> str:
        return self.name if self.bus is None else f"{self.name} at {self.bus}"


class LimitTable:
    """Measures how far cases are from every limit. A new kind of limit is a block of columns here."""

    def __init__(self, feeder: Feeder, classes: Sequence[str], limits: Limits) -> None:
        members = {f"{name}_kw": (kw, np.array(classes) == name) for name, kw in limits.class_kw.items()}
        members["grid_kw"] = (limits.grid_kw, np.ones(len(classes), bool))
        members = {name: (kw, nodes) for name, (kw, nodes) in members.items() if math.isfinite(kw)}
        self._members = np.array([nodes for _, nodes in members.values()], float).reshape(-1, len(classes)).T.copy()
        self._substation = math.isfinite(limits.substation_kw)
        gauges = feeder.gauges
        self._lines = np.flatnonzero(~np.array(gauges.transformer, bool) & math.isfinite(limits.current_a))
        self._rated = np.flatnonzero(np.isfinite(gauges.rating_a) & math.isfinite(limits.loading_pct))
        self._percent_per_a = 100 / gauges.rating_a[self._rated]
        caps_kw = {name: kw for name, (kw, _) in members.items()}
        caps_kw |= {"substation_kw": limits.substation_kw} if self._substation else {}
        self.limits = (
            *(Limit("v_min_pu", limits.v_min_pu, "pu", label, upper=False) for label in feeder.labels),
            *(Limit("v_max_pu", limits.v_max_pu, "pu", label) for label in feeder.labels),
            *(Limit(name, kw, "kW") for name, kw in caps_kw.items()),
            *(Limit(name, -kw, "kW", upper=False) for name, kw in caps_kw.items()),
            *(Limit("current_a", limits.current_a, "A", gauges.names[gauge]) for gauge in self._lines),
            *(Limit("loading_pct", limits.loading_pct, "%", gauges.names[gauge]) for gauge in self._rated),
        )
        noise = [
            max(_SUM_NOISE * abs(it.bound), 1e-10) if it.name in members else _NOISE[it.unit] for it in self.limits
        ]
        self.noise = frozen(np.array(noise))
        self._sign = np.array([1.0 if limit.upper else -1.0 for limit in self.limits])
        self._bound = np.array([limit.bound for limit in self.limits])

    def values(self, load_kw: Floats, flow: Flow) -> Floats:
        """(cases, limits): the quantity that each limit bounds; NaN where it needs a solution and there is none."""
        sums = [load_kw @ self._members]
        sums += [flow.substation_kw[:, None]] * self._substation
        blocks = [flow.vm_pu, flow.vm_pu, *sums, *sums]
        if flow.current_a.size:
            blocks += [flow.current_a[:, self._lines], flow.current_a[:, self._rated] * self._percent_per_a]
        elif not len(load_kw):
            return np.zeros((0, len(self.limits)))
        return np.concatenate(blocks, axis=1)

    def slack(self, values: Floats) -> Floats:
        """Distance to each limit in its own unit, negative past it."""
        return (self._bound - values) * self._sign

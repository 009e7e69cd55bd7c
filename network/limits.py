"""Operating limits, laid out as one column for each limit at each place."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from .arrays import Floats, frozen
from .feeder import Feeder
from .powerflow import Flow

# Differences this small are rounding in the solver, by unit.
_NOISE = {"pu": 1e-8, "kW": 1e-10}


@dataclass(frozen=True)
class Limits:
    v_min_pu: float = 0.9
    v_max_pu: float = 1.1
    grid_kw: float = math.inf
    """On the sum of all load, losses aside."""
    class_kw: Mapping[str, float] = field(default_factory=dict)
    """On the sum of each load class."""


@dataclass(frozen=True)
class Limit:
    """One limit at one place."""

    name: str
    """The scenario key, such as `v_min_pu` or `residential_kw`."""
    bound: float
    unit: str
    bus: str | None = None
    upper: bool = True

    def __str__(self) -> str:
        return self.name if self.bus is None else f"{self.name} at {self.bus}"


class LimitTable:
    """Measures how far cases are from every limit. A new kind of limit is a block of columns here."""

    def __init__(self, feeder: Feeder, classes: Sequence[str], limits: Limits) -> None:
        members = {f"{name}_kw": (kw, np.array(classes) == name) for name, kw in limits.class_kw.items()}
        members["grid_kw"] = (limits.grid_kw, np.ones(len(classes), bool))
        members = {name: (kw, nodes) for name, (kw, nodes) in members.items() if math.isfinite(kw)}
        self._members = [np.flatnonzero(nodes) for _, nodes in members.values()]
        self.limits = (
            *(Limit("v_min_pu", limits.v_min_pu, "pu", bus, upper=False) for bus in feeder.buses),
            *(Limit("v_max_pu", limits.v_max_pu, "pu", bus) for bus in feeder.buses),
            *(Limit(name, kw, "kW") for name, (kw, _) in members.items()),
        )
        self.noise = frozen(np.array([_NOISE[limit.unit] for limit in self.limits]))
        self._sign = np.array([1.0 if limit.upper else -1.0 for limit in self.limits])
        self._bound = np.array([limit.bound for limit in self.limits])

    def values(self, load_kw: Floats, flow: Flow) -> Floats:
        """(cases, limits): the quantity that each limit bounds; NaN for a voltage with no solution."""
        sums = [load_kw.take(nodes, axis=1).sum(axis=1, keepdims=True) for nodes in self._members]
        return np.concatenate([flow.vm_pu, flow.vm_pu, *sums], axis=1)

    def slack(self, values: Floats) -> Floats:
        """Distance to each limit in its own unit, negative past it."""
        return (self._bound - values) * self._sign

"""Operating limits, laid out as one column for each limit at each place."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, frozen
from ..feeder import Feeder
from ..jit import jit
from .solver import Flow

# Differences this small are rounding: as a share of a sum of loads, and in what the solver gives, by unit.
_SUM_NOISE = 2e-14
_UNBOUNDED_KW = 1e7
"""Stands for no limit in some steps, since sums with an infinite slack would be lost."""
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
    by_step_kw: Mapping[str, Floats] = field(default_factory=dict)
    """(steps,) for the limits in kW that vary, by their names. It replaces the number, and may be infinite."""


@dataclass(frozen=True)
class Limit:
    """One limit at one place."""

    name: str
    """The scenario key, such as `v_min_pu` or `residential_kw`."""
    bound: float = field(compare=False)
    """Of one that varies, the tightest; see `Grid.limit_at`."""
    unit: str
    bus: str | None = None
    """The node, line or transformer."""
    upper: bool = True

    def at(self, slack: float) -> float:
        """The value that leaves this much room."""
        return self.bound - slack if self.upper else self.bound + slack

    def __str__(self) -> str:
        return self.name if self.bus is None else f"{self.name} at {self.bus}"


class LimitTable:
    """Measures how far cases are from every limit. A new kind of limit is a block of columns here."""

    def __init__(self, feeder: Feeder, classes: Sequence[str], limits: Limits) -> None:
        varying_kw = {name: np.minimum(kw, _UNBOUNDED_KW) for name, kw in limits.by_step_kw.items()}
        members = {f"{name}_kw": (kw, np.array(classes) == name) for name, kw in limits.class_kw.items()}
        members["grid_kw"] = (limits.grid_kw, np.ones(len(classes), bool))
        members |= {name: (kw.min(), members[name][1]) for name, kw in varying_kw.items() if name in members}
        members = {name: (float(kw), nodes) for name, (kw, nodes) in members.items() if math.isfinite(kw)}
        substation_kw = float(np.min(varying_kw.get("substation_kw", limits.substation_kw)))
        self._members = np.array([nodes for _, nodes in members.values()], float).reshape(-1, len(classes)).T.copy()
        self._substation = math.isfinite(substation_kw)
        gauges = feeder.gauges
        lines = np.flatnonzero(~np.array(gauges.transformer, bool) & math.isfinite(limits.current_a))
        rated = np.flatnonzero(np.isfinite(gauges.rating_a) & math.isfinite(limits.loading_pct))
        caps_kw = {name: kw for name, (kw, _) in members.items()}
        caps_kw |= {"substation_kw": substation_kw} if self._substation else {}
        self.limits = (
            *(Limit("v_min_pu", limits.v_min_pu, "pu", label, upper=False) for label in feeder.labels),
            *(Limit("v_max_pu", limits.v_max_pu, "pu", label) for label in feeder.labels),
            *(Limit(name, kw, "kW") for name, kw in caps_kw.items()),
            *(Limit(name, -kw, "kW", upper=False) for name, kw in caps_kw.items()),
            *(Limit("current_a", limits.current_a, "A", gauges.names[gauge]) for gauge in lines),
            *(Limit("loading_pct", limits.loading_pct, "%", gauges.names[gauge]) for gauge in rated),
        )
        self.eased_kw = {
            at: varying_kw[it.name] - abs(it.bound) for at, it in enumerate(self.limits) if it.name in varying_kw
        }
        """For the limits that vary, by their index: (steps,) how far each is above its tightest."""
        largest_kw = caps_kw | {name: kw.max() for name, kw in varying_kw.items()}
        noise = [
            max(_SUM_NOISE * largest_kw[it.name], 1e-10) if it.name in members else _NOISE[it.unit]
            for it in self.limits
        ]
        self.noise = frozen(np.array(noise))
        self._bounds = np.array([(limit.bound, 1.0 if limit.upper else -1.0) for limit in self.limits]).T.copy()
        self._plain = np.array([np.zeros(len(noise)), -np.ones(len(noise))])
        self._gauges = np.append(lines, rated), np.append(np.ones(len(lines)), 100 / gauges.rating_a[rated])

    def values(self, load_kw: Floats, flow: Flow) -> Floats:
        """(cases, limits): the quantity that each limit bounds; NaN where it needs a solution and there is none."""
        return self._against(self._plain, load_kw, flow)

    def slack(self, load_kw: Floats, flow: Flow, steps: Ints) -> Floats:
        """(cases, limits): the distance to each limit in its own unit, negative past it."""
        slack = self._against(self._bounds, load_kw, flow)
        for limit, eased_kw in self.eased_kw.items():
            slack[:, limit] += eased_kw[steps]
        return slack

    def _against(self, bounds: Floats, load_kw: Floats, flow: Flow) -> Floats:
        sums_kw = load_kw @ self._members
        if self._substation:
            sums_kw = np.column_stack([sums_kw, flow.substation_kw])
        return _distance(bounds, sums_kw, flow.vm_pu, flow.current_a, self._gauges)


@jit
def _distance(bounds: Floats, sums_kw: Floats, vm_pu: Floats, current_a: Floats, watched: tuple[Any, ...]) -> Floats:
    """`bounds` is (2, limits): each bound, and 1 for an upper one or -1."""
    (gauges, per_a), nodes, sums = watched, vm_pu.shape[1], sums_kw.shape[1]
    table = np.empty((len(vm_pu), bounds.shape[1]))
    for case, row in enumerate(table):
        for node in range(nodes):
            row[node] = row[nodes + node] = vm_pu[case, node]
        for index in range(sums):
            row[2 * nodes + index] = row[2 * nodes + sums + index] = sums_kw[case, index]
        for index, gauge in enumerate(gauges):
            row[2 * (nodes + sums) + index] = current_a[case, gauge] * per_a[index]
        for limit in range(len(row)):
            row[limit] = (bounds[0, limit] - row[limit]) * bounds[1, limit]
    return table


@jit
def beside_base(slack: Floats, base_room: Floats, steps: Ints, kept: Floats) -> Floats:
    """In place: forgive what the base load breaks by itself, and take off a margin, of at most the room that it leaves.

    `kept` is (2, limits): the margin's fixed part, and its share of that room.
    """
    for case, step in enumerate(steps):
        for limit in range(slack.shape[1]):
            room = base_room[step, limit]
            slack[case, limit] -= min(room, kept[0, limit] + kept[1, limit] * max(room, 0.0))
    return slack

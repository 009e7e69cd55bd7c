"""pandapower as the referee of many cases.

Most of the time of a small power flow is overhead, so cases are solved together, as separate copies in one net.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from evcoord.network.arrays import Floats
from evcoord.network.devices import SpecialLoads
from evcoord.network.feeder import Extras

from .columns import ELEMENTS, SWITCHED
from .solver import ORDINARY_PU, converges, empty_net, solve_cases

_MOST_BUSES = 6000
_LEAST_COPIES = 4


@dataclass(frozen=True, eq=False)
class Solver:
    """A net with one load for each node, in order, as a referee that pickles."""

    net: Any
    special: SpecialLoads = field(default_factory=SpecialLoads)
    taps: tuple[tuple[str, int, float], ...] = ()
    """For each control, its table, its index there, and the `tap_pos` of position 0."""

    def __call__(self, load_kw: Floats, load_kvar: Floats, extras: Extras | None = None) -> Floats:
        """vm_pu as (cases, nodes)."""
        extras, size = extras or Extras(), _MOST_BUSES // len(self.net.bus)
        if min(size, len(load_kw)) < _LEAST_COPIES or len(self.special.node) or _has_tables(self.net):
            return solve_cases(self.net, load_kw, load_kvar, extras, self.special, self.taps)
        vm_pu = np.empty(load_kw.shape)
        for cases in (slice(first, first + size) for first in range(0, len(load_kw), size)):
            own = Extras(**{name: None if rows is None else rows[cases] for name, rows in vars(extras).items()})
            vm_pu[cases] = self._together(load_kw[cases], load_kvar[cases], own)
        return vm_pu

    def _together(self, load_kw: Floats, load_kvar: Floats, extras: Extras) -> Floats:
        net = _copied(self.net, len(load_kw))
        buses = net.load.bus.to_numpy()
        net.load["p_mw"], net.load["q_mvar"] = load_kw.ravel() / 1000, load_kvar.ravel() / 1000
        if extras.source_scale is not None:
            for kind in ("ext_grid", "gen"):
                net[kind]["vm_pu"] *= np.repeat(extras.source_scale, len(self.net[kind]))
        if extras.shunt_kvar is not None and len(switched := np.flatnonzero(extras.shunt_kvar)):
            pp.create_shunts(net, buses[switched], q_mvar=-extras.shunt_kvar.ravel()[switched] / 1000)
        if extras.positions is not None:
            for (kind, index, lowest), positions in zip(self.taps, extras.positions.T, strict=True):
                rows = net[kind].index[self.net[kind].index.get_loc(index) :: len(self.net[kind])]
                net[kind].loc[rows, "tap_pos"] = lowest + positions
        if converges(net, init="auto") and (vm_pu := net.res_bus.vm_pu[buses].to_numpy()).min() > ORDINARY_PU:
            return vm_pu.reshape(load_kw.shape)
        # One case with no solution spoils the others.
        return solve_cases(self.net, load_kw, load_kvar, extras, self.special, self.taps)


def _has_tables(net: Any) -> bool:
    """Whether an element looks its data up by tap or step, which pandapower does for one element at a time."""
    flags = [net[kind][name] for kind in ELEMENTS for name in net[kind] if name.endswith("_dependency_table")]
    return any(flag.eq(True).any() for flag in flags)


def _copied(one: Any, copies: int) -> Any:
    """Unconnected copies of the net, in one. The rows of each table are numbered from 0, copy by copy."""
    net = copy.deepcopy(one)

    def renumbered(kind: str, indices: Any) -> Any:
        return (one[kind].index.get_indexer(indices) + len(one[kind]) * np.arange(copies)[:, None]).ravel()

    for kind in {*ELEMENTS, "switch"}:
        table = one[kind].drop(columns="geo", errors="ignore")
        net[kind] = table.iloc[np.tile(np.arange(len(table)), copies)].reset_index(drop=True)
        for column in {"bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"} & set(table):
            net[kind][column] = renumbered("bus", table[column])
        if f"res_{kind}" in net:
            net[f"res_{kind}"] = net[f"res_{kind}"].iloc[:0]
    for code, kind in SWITCHED.items():
        own = pd.Series(renumbered(kind, one.switch.element))
        net.switch["element"] = own.where(net.switch.et == code, net.switch.element)
    return net


def circuit_solver(buses_kv: Mapping[str, float], branches: Sequence[Any]) -> Solver:
    net, kv = copy.deepcopy(empty_net()), np.array(list(buses_kv.values()))
    index = {bus: node for node, bus in enumerate(buses_kv)}
    pp.create_buses(net, len(kv), kv)
    pp.create_loads(net, net.bus.index, p_mw=0.0)
    pp.create_ext_grid(net, 0)
    start, end = np.array([(index[branch.start], index[branch.end]) for branch in branches]).T
    ohm, kva = np.array([branch.ohm for branch in branches]), np.array([branch.transformer_kva for branch in branches])
    line = kva == 0
    pp.create_lines_from_parameters(net, start[line], end[line], 1.0, ohm[line].real, ohm[line].imag, 0.0, 1e3)
    if not line.all():
        start, end, ohm, kva = (values[~line] for values in (start, end, ohm, kva))
        percent = ohm * kva / (10 * kv[end] ** 2)
        ratings = (kva / 1000, kv[start], kv[end], percent.real, np.abs(percent), 0.0, 0.0)
        pp.create_transformers_from_parameters(net, start, end, *ratings)
    return Solver(net)

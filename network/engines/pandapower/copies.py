"""pandapower's solution of a `Circuit`.

Most of the time of a small power flow is overhead, so cases are solved together, as separate copies in one net.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandapower as pp

from evcoord.network.arrays import Floats
from evcoord.network.feeder import Extras

from .solver import ORDINARY_PU, converges, empty_net, solve_cases

_MOST_BUSES = 15_000


def solve_circuit(
    buses_kv: Mapping[str, float], branches: Sequence[Any], load_kw: Floats, load_kvar: Floats, extras: Extras
) -> Floats:
    """vm_pu as (cases, nodes)."""
    shunt_kvar = np.zeros(load_kw.shape) if extras.shunt_kvar is None else extras.shunt_kvar
    scale = np.ones(len(load_kw)) if extras.source_scale is None else extras.source_scale
    vm_pu, size = np.empty(load_kw.shape), max(_MOST_BUSES // len(buses_kv), 1)
    for cases in (slice(first, first + size) for first in range(0, len(load_kw), size)):
        net = _net(buses_kv, branches, len(scale[cases]))
        net.load["p_mw"], net.load["q_mvar"] = load_kw[cases].ravel() / 1000, load_kvar[cases].ravel() / 1000
        net.ext_grid["vm_pu"] = scale[cases]
        if len(switched := np.flatnonzero(shunt_kvar[cases])):
            pp.create_shunts(net, switched, q_mvar=-shunt_kvar[cases].ravel()[switched] / 1000)
        if converges(net, init="flat") and (net.res_bus.vm_pu > ORDINARY_PU).all():
            vm_pu[cases] = net.res_bus.vm_pu.to_numpy().reshape(-1, len(buses_kv))
        else:  # One case with no solution spoils the others.
            own = Extras(None, shunt_kvar[cases], scale[cases])
            vm_pu[cases] = solve_cases(_net(buses_kv, branches, 1), load_kw[cases], load_kvar[cases], own)
    return vm_pu


def _net(buses_kv: Mapping[str, float], branches: Sequence[Any], copies: int) -> Any:
    """With a load at each bus, in order."""
    net, size = copy.deepcopy(empty_net()), len(buses_kv)
    index, firsts = {bus: node for node, bus in enumerate(buses_kv)}, np.arange(copies) * size
    kv = np.tile(list(buses_kv.values()), copies)
    pp.create_buses(net, len(kv), kv)
    pp.create_loads(net, net.bus.index, p_mw=0.0)
    pp.create_ext_grid(net, 0)
    net.ext_grid = net.ext_grid.loc[[0] * copies].reset_index(drop=True).assign(bus=firsts)
    ends = np.array([(index[branch.start], index[branch.end]) for branch in branches])
    start, end = (firsts[:, None, None] + ends).reshape(-1, 2).T
    ohm = np.tile([branch.ohm for branch in branches], copies)
    kva = np.tile([branch.transformer_kva for branch in branches], copies)
    line = kva == 0
    pp.create_lines_from_parameters(net, start[line], end[line], 1.0, ohm[line].real, ohm[line].imag, 0.0, 1e3)
    if not line.all():
        start, end, ohm, kva = (values[~line] for values in (start, end, ohm, kva))
        percent = ohm * kva / (10 * kv[end] ** 2)
        ratings = (kva / 1000, kv[start], kv[end], percent.real, np.abs(percent), 0.0, 0.0)
        pp.create_transformers_from_parameters(net, start, end, *ratings)
    return net

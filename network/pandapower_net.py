"""Balanced feeders from pandapower, which also referees them."""

import copy
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp

from .arrays import Floats, frozen
from .feeder import Feeder, Referee

# Compiling pandapower's own kernels costs 2 s, more than it saves on a run's few hundred flows.
_OPTIONS = {"numba": False, "tolerance_mva": 1e-9, "max_iteration": 40}
_LOADS_ONLY = {"bus_pq": True, "trafo": False, "gen": False}


def feeder_from(name: str, net: Any, buses: Sequence[str]) -> Feeder:
    """Take the admittance matrix and loads of `net`, whose loads become one on each bus."""
    loads = net.load[net.load.in_service]
    nominal = loads[["p_mw", "q_mvar"]].mul(loads.scaling * 1000, axis=0).groupby(loads.bus).sum()
    nominal = nominal.reindex(net.bus.index, fill_value=0.0)
    net.load = net.load.iloc[:0]
    pp.create_loads(net, net.bus.index, p_mw=0.0)
    pp.runpp(net, **_OPTIONS)

    case = net._ppc["internal"]
    rows = net._pd2ppc_lookups["bus"][net.bus.index]
    sources = np.flatnonzero(np.isin(rows, case["ref"]))
    names = dict(zip(net.bus.index, buses, strict=True))
    lines = net.line[net.line.in_service]
    return Feeder(
        name=name,
        buses=tuple(buses),
        admittance=(case["Ybus"].tocsr()[rows][:, rows] * (case["baseMVA"] * 1000)).tocsr(),
        sources=tuple(sources.tolist()),
        source_pu=frozen(case["V"][rows[sources]]),
        load_kw=frozen(nominal.p_mw.to_numpy(float)),
        load_kvar=frozen(nominal.q_mvar.to_numpy(float)),
        branches=tuple((names[a], names[b]) for a, b in zip(lines.from_bus, lines.to_bus, strict=True)),
        referee=Referee("pandapower", 1e-6, partial(_solve, net)),
    )


def _solve(pristine: Any, load_kw: Floats, load_kvar: Floats) -> Floats:
    net = copy.deepcopy(pristine)
    vm_pu = np.full(load_kw.shape, np.nan)
    warm = False
    for case, (kw, kvar) in enumerate(zip(load_kw, load_kvar, strict=True)):
        net.load["p_mw"], net.load["q_mvar"] = kw / 1000, kvar / 1000
        # A start from a diverged or collapsed state gives stale results or the low-voltage root.
        solved = (warm and _converges(net, recycle=_LOADS_ONLY)) or _converges(net, init="auto")
        if solved:
            vm_pu[case] = net.res_bus.vm_pu
        warm = solved and vm_pu[case].min() > 0.7
    return vm_pu


def _converges(net: Any, **start: Any) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            pp.runpp(net, **_OPTIONS, **start)
        except pp.LoadflowNotConverged:
            return False
    return bool(net.converged)

"""pandapower as the referee of balanced feeders."""

import copy
import warnings
from typing import Any

import numpy as np
import pandapower as pp

from .arrays import Floats
from .feeder import Extras

# Compiling pandapower's own kernels costs 2 s, more than it saves on a run's few hundred flows.
_OPTIONS = {"numba": False, "tolerance_mva": 1e-9, "max_iteration": 40}
_LOADS_ONLY = {"bus_pq": True, "trafo": False, "gen": False}


def solve_cases(pristine: Any, load_kw: Floats, load_kvar: Floats, extras: Extras | None = None) -> Floats:
    """vm_pu as (cases, nodes), on a copy of a net that has one load for each node, in order."""
    net, extras = copy.deepcopy(pristine), extras or Extras()
    buses, source_pu = net.load.bus.to_numpy(), net.ext_grid.vm_pu.copy()
    shunt_kvar = np.zeros(load_kw.shape) if extras.shunt_kvar is None else extras.shunt_kvar
    scale = np.ones(len(load_kw)) if extras.source_scale is None else extras.source_scale
    switched = np.flatnonzero(shunt_kvar.any(axis=0))
    shunts = [pp.create_shunt(net, buses[node], q_mvar=0.0) for node in switched]
    vm_pu = np.full(load_kw.shape, np.nan)
    state = None
    for case, (kw, kvar) in enumerate(zip(load_kw, load_kvar, strict=True)):
        net.load["p_mw"], net.load["q_mvar"] = kw / 1000, kvar / 1000
        before, state = state, (scale[case], *shunt_kvar[case, switched])
        if state != before:
            net.ext_grid["vm_pu"] = source_pu * scale[case]
            net.shunt.loc[shunts, "q_mvar"] = -shunt_kvar[case, switched] / 1000
        if (state == before and _converges(net, recycle=_LOADS_ONLY)) or _converges(net, init="auto"):
            vm_pu[case] = net.res_bus.vm_pu.reindex(buses)
        # A start from a diverged or collapsed state gives stale results or the low-voltage root.
        if not vm_pu[case].min() > 0.7:
            state = None
    return vm_pu


def _converges(net: Any, **start: Any) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            pp.runpp(net, **_OPTIONS, **start)
        except pp.LoadflowNotConverged:
            return False
    return bool(net.converged)

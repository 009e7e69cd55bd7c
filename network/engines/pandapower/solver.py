"""Runs pandapower's power flow, one case at a time."""

import copy
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp

from evcoord.network.arrays import Floats
from evcoord.network.devices import SpecialLoads
from evcoord.network.feeder import Extras

# Compiling pandapower's own kernels costs 2 s, more than it saves on a run's few hundred flows.
_OPTIONS = {"numba": False, "tolerance_mva": 1e-9, "max_iteration": 40}
_LOADS_ONLY = {"bus_pq": True, "trafo": False, "gen": False}
_SETTLED_PU = 1e-9
ORDINARY_PU = 0.7
"""Below this, a solution may be the low-voltage root."""


def solve_cases(
    pristine: Any,
    load_kw: Floats,
    load_kvar: Floats,
    extras: Extras | None = None,
    special: SpecialLoads | None = None,
    taps: Sequence[tuple[str, int, float]] = (),
) -> Floats:
    """vm_pu as (cases, nodes), on a copy of a net that has one load for each node, in order."""
    net, extras = copy.deepcopy(pristine), extras or Extras()
    buses, source_pu, slack_pu = net.load.bus.to_numpy(), net.ext_grid.vm_pu.copy(), net.gen.vm_pu.copy()
    shunt_kvar = np.zeros(load_kw.shape) if extras.shunt_kvar is None else extras.shunt_kvar
    scale = np.ones(len(load_kw)) if extras.source_scale is None else extras.source_scale
    switched = np.flatnonzero(shunt_kvar.any(axis=0))
    shunts = [pp.create_shunt(net, buses[node], q_mvar=0.0) for node in switched]
    vm_pu = np.full(load_kw.shape, np.nan)
    state = None
    for case, (kw, kvar) in enumerate(zip(load_kw, load_kvar, strict=True)):
        net.load["p_mw"], net.load["q_mvar"] = kw / 1000, kvar / 1000
        positions = () if extras.positions is None else extras.positions[case]
        before, state = state, (scale[case], *shunt_kvar[case, switched], *positions)
        if state != before:
            for (kind, index, lowest), position in zip(taps, positions, strict=False):
                net[kind].loc[index, "tap_pos"] = lowest + position
            net.ext_grid["vm_pu"], net.gen["vm_pu"] = source_pu * scale[case], slack_pu * scale[case]
            net.shunt.loc[shunts, "q_mvar"] = -shunt_kvar[case, switched] / 1000
        if (state == before and converges(net, recycle=_LOADS_ONLY)) or converges(net, init="auto"):
            vm_pu[case] = net.res_bus.vm_pu.reindex(buses)
            if special and len(special.node) and extras.special_kva is not None:
                vm_pu[case] = _with_special(net, kw + 1j * kvar, special, extras.special_kva[case], vm_pu[case])
        # A start from a diverged or collapsed state gives stale results or the low-voltage root.
        if not vm_pu[case].min() > ORDINARY_PU:
            state = None
    return vm_pu


def _with_special(net: Any, plain_kva: Any, special: SpecialLoads, special_kva: Any, vm_pu: Floats) -> Floats:
    """Solves again until the special loads suit their voltage. pandapower's own would apply to the bus's cars too."""
    for _ in range(200):
        drawn_kva = special_kva * (vm_pu[special.node] / special.nominal_pu) ** special.exponent
        kva = plain_kva + special.at_nodes(drawn_kva[None], len(vm_pu))[0]
        net.load["p_mw"], net.load["q_mvar"] = kva.real / 1000, kva.imag / 1000
        if not converges(net, recycle=_LOADS_ONLY):
            break
        before_pu, vm_pu = vm_pu, net.res_bus.vm_pu.reindex(net.load.bus).to_numpy()
        if np.abs(vm_pu - before_pu).max() < _SETTLED_PU:
            return vm_pu
    return np.full(len(vm_pu), np.nan)


def converges(net: Any, **start: Any) -> bool:
    """Runs the power flow. The net's `user_pf_options` come before our own."""
    options = {name: value for name, value in _OPTIONS.items() if name not in net.user_pf_options}
    with quietly():
        try:
            pp.runpp(net, **options, **start)
        except pp.LoadflowNotConverged:
            return False
    return bool(net.converged)


@cache
def empty_net() -> Any:
    """To copy, or to look at."""
    return pp.create_empty_network()


@contextmanager
def quietly() -> Iterator[None]:
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)

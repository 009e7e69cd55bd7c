"""Batched power flow: a fixed point on the sparse LU factors of the admittance matrix.

With loads that draw the currents I(V), the voltages of the free junctions satisfy V = V0 - Y^-1 I(V), where V0 is the
no-load solution. Y is factorised once. Cases are the innermost loop, so the processor solves several at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..arrays import Bools, Complexes, Floats, Ints
from ..controls import Control
from ..feeder import GROUND, Extras, Feeder
from .kernel import iterate
from .three_phase import on_phases, with_lowest

_PLAIN = Extras()
_NO_SHUNTS, _NO_SPECIAL, _NO_TAPS = np.zeros((0, 0)), np.zeros((0, 0), complex), np.zeros(0)
_AT_REST, _FLAT = np.zeros((0, 0), np.int64), np.zeros(0, complex)


@dataclass(frozen=True)
class Flow:
    """Solutions of a batch of cases. A case with no solution is NaN throughout."""

    vm_pu: Floats
    """(cases, nodes)"""
    substation_kw: Floats
    """(cases,) load plus losses"""
    loss_kw: Floats
    current_a: Floats
    """(cases, gauges)"""
    phasors_pu: Complexes | None = None
    """(cases, junctions) if they were asked for."""

    @property
    def solved(self) -> Bools:
        return ~np.isnan(self.loss_kw)


class PowerFlow:
    def __init__(self, feeder: Feeder) -> None:
        admittance, sources = feeder.admittance, np.array(feeder.sources)
        free = np.setdiff1d(np.arange(admittance.shape[0]), sources)
        no_load, equations, order, lu = np.zeros(0, complex), free, free, None
        substitutions: tuple[Any, ...] = (free.astype(np.uint32), free.astype(np.uint32), no_load, no_load)
        if len(free):
            lu = splu(admittance[free][:, free].tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
            order = np.argsort(lu.perm_c)
            no_load = lu.solve(-(admittance[free][:, sources] @ feeder.source_pu))[order]
            equations, substitutions = lu.perm_r[order].astype(np.int64), _substitutions(lu)
        # The kernel's slots are the free junctions in the order of the factors, then the sources, then ground.
        by_slot = np.concatenate([free[order], sources])
        slot = np.append(np.argsort(by_slot), len(by_slot))  # so that GROUND, which is -1, finds the last
        count = len(feeder.buses) - len(feeder.thirds)
        across = np.full(count, GROUND) if feeder.across is None else feeder.across[:count]
        across_pu = np.ones(count) if feeder.across_pu is None else feeder.across_pu[:count]
        ends, special = np.array([slot[feeder.junctions[:count]], slot[across]]), feeder.special
        # Power at a node between two conductors is a special load: constant, or a capacitor.
        self._between = between = np.flatnonzero(across != GROUND)
        node = np.concatenate([special.node, between, between])
        second = np.where(special.other == GROUND, ends[1, special.node], ends[0, special.other])
        exponent = np.concatenate([special.exponent, np.repeat([0.0, 2.0], len(between))])
        nominal_pu = np.append(special.nominal_pu, np.ones(2 * len(between))) * across_pu[node]
        self._feeder, self._slot, self._free = feeder, slot[:-1], free[order]
        self._model: tuple[Any, ...] = (
            (equations, np.concatenate([no_load, feeder.source_pu, [0]]), *substitutions),
            # Source power is the real part of a linear form in the voltages.
            (ends, 1 / across_pu, (feeder.source_pu.conj() @ admittance[sources])[by_slot], *_gauges(feeder, by_slot)),
            (
                np.array([ends[0, node], np.append(second, np.tile(ends[1, between], 2))]),
                np.array([exponent, nominal_pu]),
            ),
            _controls(feeder.controls, slot),
            _holders(feeder, ends[0], lu, order),
            (_conductances(feeder.no_loss.source, slot), _conductances(feeder.no_loss.shunts, slot)),
        )

    def solve(
        self,
        load_kw: Floats,
        load_kvar: Floats,
        extras: Extras = _PLAIN,
        phasors: bool = False,
        near_pu: Complexes | None = None,
    ) -> Flow:
        """Solve every row of `load_kw` and `load_kvar`, the constant-power load as (cases, nodes).

        `near_pu` is a voltage to start from at each junction.
        """
        feeder, cases, between = self._feeder, len(load_kw), self._between
        special_kva, shunt_kvar = extras.special_kva, extras.shunt_kvar
        if thirds := feeder.thirds:
            load_kw, load_kvar = on_phases(load_kw, thirds), on_phases(load_kvar, thirds)
            shunt_kvar = None if shunt_kvar is None else on_phases(shunt_kvar, thirds)
        if len(between):
            columns = [np.zeros((cases, len(feeder.special.node))) if special_kva is None else special_kva]
            columns += [load_kw[:, between] + 1j * load_kvar[:, between]]
            special_kva = np.hstack(columns if shunt_kvar is None else [*columns, -1j * shunt_kvar[:, between]])
        loads = (
            np.array(load_kw, float, order="C"),
            np.array(load_kvar, float, order="C"),
            _NO_SPECIAL if special_kva is None else np.array(special_kva, complex, order="C"),
            _NO_SHUNTS if shunt_kvar is None else np.array(shunt_kvar, float, order="C"),
            _NO_TAPS if extras.source_scale is None else np.array(extras.source_scale, float),
            _AT_REST if extras.positions is None else np.array(extras.positions, np.int64, order="C"),
            _FLAT if near_pu is None else near_pu[self._free],
        )
        vm_pu, totals_kw = np.empty(load_kw.shape), np.empty((2, cases))
        current_a, by_slot = (
            np.empty((cases, len(feeder.gauges.names))),
            np.empty((cases, phasors * len(self._slot)), complex),
        )
        iterate(loads, self._model, (vm_pu, totals_kw, current_a, by_slot))
        vm_pu = with_lowest(vm_pu, thirds) if thirds else vm_pu
        return Flow(vm_pu, totals_kw[0], totals_kw[1], current_a, by_slot[:, self._slot] if phasors else None)


def _gauges(feeder: Feeder, by_slot: Ints) -> tuple[Any, ...]:
    """Each current as a sparse row over the slots, and then over what the controls add at their conductors."""
    gauges, first = feeder.gauges, np.cumsum([0, *(len(control.ends) for control in feeder.controls)])
    added = sparse.lil_matrix((len(gauges.names), 1 + first[-1]), dtype=complex)
    for control, start in zip(feeder.controls, first, strict=False):
        for gauge, end, amperes in control.gauges:
            added[gauge, 1 + start + end] = amperes
    rows = sparse.hstack([gauges.amperes[:, by_slot], added]) if gauges.names else added
    rows = sparse.csr_matrix(rows, dtype=complex)
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data


def _conductances(admittance: Any, slot: Ints) -> tuple[Any, ...]:
    """The slots and values of its Hermitian part, which alone takes real power."""
    part = sparse.coo_matrix((1, 1) if admittance is None else (admittance + admittance.conj().T) / 2, dtype=complex)
    return slot[part.row].astype(np.int64), slot[part.col].astype(np.int64), part.data


def _controls(controls: Sequence[Control], slot: Ints) -> tuple[Any, ...]:
    """Where each one's conductors start, their slots and admittance; by position, ratio - 1 and what is left over."""
    most = max((len(one.ends) for one in controls), default=0)
    positions = max((len(one.ratio) for one in controls), default=0)
    at_rest, lifts = np.zeros((len(controls), most, most), complex), np.zeros((len(controls), positions, most))
    left = np.zeros((len(controls), positions, most, most), complex)
    for index, one in enumerate(controls):
        count, size = one.ratio.shape
        at_rest[index, :size, :size], lifts[index, :count, :size] = one.admittance[one.rest], one.ratio - 1
        scaled = one.ratio[:, :, None] * one.admittance[one.rest] * one.ratio[:, None]
        left[index, :count, :size, :size] = one.admittance - scaled
    starts = np.cumsum([0, *(len(one.ends) for one in controls)])
    return starts, slot[[end for one in controls for end in one.ends]], at_rest, lifts, left


def _holders(feeder: Feeder, slots: Ints, lu: Any, order: Ints) -> tuple[Any, ...]:
    """Where each one's nodes start, their slots, its target and limits, and the pu that its kvar add at each."""
    holders = feeder.holders
    own = [slots[list(one.nodes)] for one in holders]
    rise_pu = np.zeros((len(holders), len(holders)))
    if holders:
        sources, free = np.array(feeder.sources), np.setdiff1d(np.arange(feeder.admittance.shape[0]), feeder.sources)
        no_load = lu.solve(-(feeder.admittance[free][:, sources] @ feeder.source_pu))
        for column, at in enumerate(order[one] for one in own):
            injected = np.zeros(len(order), complex)
            injected[at] = -1j / len(at) / no_load[at].conj()
            moved_pu = (lu.solve(injected) * no_load.conj()).real / np.maximum(np.abs(no_load), 1e-9)
            rise_pu[:, column] = [moved_pu[order[one]].mean() for one in own]
    targets = np.array([(one.vm_pu, one.least_kvar, one.most_kvar) for one in holders], float).reshape(-1, 3)
    return np.cumsum([0, *map(len, own)]), np.concatenate([np.zeros(0, np.int64), *own]), targets, rise_pu


def _substitutions(lu: Any) -> tuple[Any, ...]:
    """Forward and backward substitution as one list of `x[row] -= factor * x[column]`, and the last scaling."""
    diagonal = lu.U.diagonal()
    lower = sparse.tril(lu.L, -1).tocsr().tocoo()
    upper = sparse.triu(lu.U, 1).tocsr().tocoo()
    return (
        np.concatenate([lower.row, upper.row[::-1]]).astype(np.uint32),
        np.concatenate([lower.col, upper.col[::-1]]).astype(np.uint32),
        np.concatenate([lower.data, (upper.data / diagonal[upper.col])[::-1]]),
        1 / diagonal,
    )

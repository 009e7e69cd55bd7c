"""Batched power flow: a fixed point on the sparse LU factors of the admittance matrix.

With loads that draw the currents I(V), the voltages of the free junctions satisfy V = V0 - Y^-1 I(V), where V0 is the
no-load solution. Y is factorised once. Cases are the innermost loop, so the processor solves several at a time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..arrays import Bools, Floats
from ..feeder import GROUND, Extras, Feeder
from ..jit import jit

_TOLERANCE_PU = 1e-10
_MAX_ITERATIONS = 400
_COLLAPSED_PU = 0.2
_LANES = 32
_PLAIN = Extras()
_NO_SHUNTS, _NO_SPECIAL, _NO_TAPS = np.zeros((0, 0)), np.zeros((0, 0), complex), np.zeros(0)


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

    @property
    def solved(self) -> Bools:
        return ~np.isnan(self.loss_kw)


class PowerFlow:
    def __init__(self, feeder: Feeder) -> None:
        admittance, sources = feeder.admittance, np.array(feeder.sources)
        free = np.setdiff1d(np.arange(admittance.shape[0]), sources)
        no_load, equations, order = np.zeros(0, complex), free, free
        substitutions: tuple[Any, ...] = (free, free, no_load, no_load)
        if len(free):
            lu = splu(admittance[free][:, free].tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
            order = np.argsort(lu.perm_c)
            no_load = lu.solve(-(admittance[free][:, sources] @ feeder.source_pu))[order]
            equations, substitutions = lu.perm_r[order].astype(np.int64), _substitutions(lu)
        # The kernel's slots are the free junctions in the order of the factors, then the sources, then ground.
        by_slot = np.concatenate([free[order], sources])
        slots = np.argsort(by_slot)[feeder.junctions]
        # Source power is the real part of a linear form in the voltages.
        drawn = (feeder.source_pu.conj() @ admittance[sources])[by_slot]
        special, gauges = feeder.special, feeder.gauges
        watched = sparse.csr_matrix(gauges.amperes[:, by_slot] if gauges.names else (0, 1), dtype=complex)
        self._gauges = len(gauges.names)
        self._model: tuple[Any, ...] = (
            slots,
            equations,
            np.concatenate([no_load, feeder.source_pu, [0]]),
            drawn,
            *substitutions,
            np.array([slots[special.node], np.where(special.other == GROUND, len(by_slot), slots[special.other])]),
            np.array([special.exponent, special.nominal_pu], float),
            watched.indptr.astype(np.int64),
            watched.indices.astype(np.int64),
            watched.data,
        )

    def solve(self, load_kw: Floats, load_kvar: Floats, extras: Extras = _PLAIN) -> Flow:
        """Solve every row of `load_kw` and `load_kvar`, the constant-power load as (cases, nodes)."""
        cases = len(load_kw)
        vm_pu, totals_kw, current_a = np.empty(load_kw.shape), np.empty((2, cases)), np.empty((cases, self._gauges))
        loads = (
            np.array(load_kw, float, order="C"),
            np.array(load_kvar, float, order="C"),
            _NO_SPECIAL if extras.special_kva is None else np.array(extras.special_kva, complex, order="C"),
            _NO_SHUNTS if extras.shunt_kvar is None else np.array(extras.shunt_kvar, float, order="C"),
            _NO_TAPS if extras.source_scale is None else np.array(extras.source_scale, float),
        )
        _iterate(loads, self._model, vm_pu, totals_kw, current_a)
        return Flow(vm_pu, totals_kw[0], totals_kw[1], current_a)


def _substitutions(lu: Any) -> tuple[Any, ...]:
    """Forward and backward substitution as one list of `x[row] -= factor * x[column]`, and the last scaling."""
    diagonal = lu.U.diagonal()
    lower = sparse.tril(lu.L, -1).tocsr().tocoo()
    upper = sparse.triu(lu.U, 1).tocsr().tocoo()
    return (
        np.concatenate([lower.row, upper.row[::-1]]).astype(np.int64),
        np.concatenate([lower.col, upper.col[::-1]]).astype(np.int64),
        np.concatenate([lower.data, (upper.data / diagonal[upper.col])[::-1]]),
        1 / diagonal,
    )


@jit
def _iterate(
    loads: tuple[Any, ...], model: tuple[Any, ...], vm_pu: Floats, totals_kw: Floats, current_a: Floats
) -> None:
    kw, kvar, special_kva, shunt_kvar, source_scale = loads
    slots, equations, no_load, drawn, rows, columns, factors, scales, terminals, laws = model[:10]
    gauge_starts, gauge_slots, gauge_factors = model[10:]
    size, every, width = len(equations), len(no_load), min(_LANES, len(kw))
    p, q, b = np.empty((every, width)), np.empty((every, width)), np.empty((every, width))
    v_re, v_im = np.empty((every, width)), np.empty((every, width))
    x_re, x_im = np.empty((size, width)), np.empty((size, width))
    change, live, tap, special_kw = np.empty(width), np.empty(width), np.empty(width), np.empty(width)
    for first in range(0, len(kw), _LANES):
        lanes = min(_LANES, len(kw) - first)
        for k in range(lanes):
            live[k], tap[k] = 1.0, source_scale[first + k] if len(source_scale) else 1.0
        for i in range(every):
            for k in range(lanes):
                p[i, k] = q[i, k] = b[i, k] = 0.0
                v_re[i, k], v_im[i, k] = no_load[i].real * tap[k], no_load[i].imag * tap[k]
        for k in range(lanes):
            for node in range(len(slots)):
                p[slots[node], k] += kw[first + k, node]
                q[slots[node], k] += kvar[first + k, node]
            for node in range(shunt_kvar.shape[1]):
                b[slots[node], k] += shunt_kvar[first + k, node]
        left = lanes
        for iteration in range(_MAX_ITERATIONS):
            for i in range(size):
                row = equations[i]
                for k in range(lanes):
                    inverse = 1.0 / (v_re[i, k] * v_re[i, k] + v_im[i, k] * v_im[i, k])
                    g, h = p[i, k] * inverse, q[i, k] * inverse - b[i, k]
                    x_re[row, k] = g * v_re[i, k] + h * v_im[i, k]
                    x_im[row, k] = g * v_im[i, k] - h * v_re[i, k]
            for k in range(lanes):
                change[k] = special_kw[k] = 0.0
            for load in range(special_kva.shape[1]):
                one, other = terminals[0, load], terminals[1, load]
                for k in range(lanes):
                    re, im = v_re[one, k] - v_re[other, k], v_im[one, k] - v_im[other, k]
                    square = re * re + im * im
                    ratio = (np.sqrt(square) / laws[1, load]) ** laws[0, load] if laws[0, load] else 1.0
                    g, h = special_kva[first + k, load].real * ratio, special_kva[first + k, load].imag * ratio
                    special_kw[k] += g
                    re, im = (g * re + h * im) / square, (g * im - h * re) / square
                    if one < size:
                        x_re[equations[one], k] += re
                        x_im[equations[one], k] += im
                    if other < size:
                        x_re[equations[other], k] -= re
                        x_im[equations[other], k] -= im
            for entry in range(len(rows)):
                row, column, g, h = rows[entry], columns[entry], factors[entry].real, factors[entry].imag
                for k in range(lanes):
                    re, im = x_re[column, k], x_im[column, k]
                    x_re[row, k] -= g * re - h * im
                    x_im[row, k] -= g * im + h * re
            for i in range(size):
                g, h, start_re, start_im = scales[i].real, scales[i].imag, no_load[i].real, no_load[i].imag
                for k in range(lanes):
                    re = start_re * tap[k] - (g * x_re[i, k] - h * x_im[i, k])
                    im = start_im * tap[k] - (g * x_im[i, k] + h * x_re[i, k])
                    change[k] += (re - v_re[i, k]) ** 2 + (im - v_im[i, k]) ** 2
                    v_re[i, k], v_im[i, k] = re, im
            # A case is read out when it converges, so its result never depends on the rest of the batch.
            for k in range(lanes):
                settled = change[k] <= _TOLERANCE_PU**2 * size
                if live[k] == 0.0 or (not settled and change[k] < size and iteration + 1 < _MAX_ITERATIONS):
                    continue
                live[k], case = 0.0, first + k
                left -= 1
                lowest, supplied_kw, load_kw = np.inf, 0.0, special_kw[k]
                for node in range(len(slots)):
                    vm_pu[case, node] = np.sqrt(v_re[slots[node], k] ** 2 + v_im[slots[node], k] ** 2)
                    lowest = min(lowest, vm_pu[case, node])
                for i in range(every - 1):
                    supplied_kw += (drawn[i].real * v_re[i, k] - drawn[i].imag * v_im[i, k]) * tap[k]
                    supplied_kw += p[i, k] if i >= size else 0.0
                    load_kw += p[i, k]
                unknown = 0.0 if settled and lowest > _COLLAPSED_PU else np.nan
                totals_kw[0, case], totals_kw[1, case] = supplied_kw + unknown, supplied_kw - load_kw + unknown
                for node in range(0 if unknown == 0.0 else len(slots)):
                    vm_pu[case, node] = np.nan
                for gauge in range(current_a.shape[1]):
                    re = im = unknown
                    for entry in range(gauge_starts[gauge], gauge_starts[gauge + 1]):
                        i, g, h = gauge_slots[entry], gauge_factors[entry].real, gauge_factors[entry].imag
                        re += g * v_re[i, k] - h * v_im[i, k]
                        im += g * v_im[i, k] + h * v_re[i, k]
                    current_a[case, gauge] = np.sqrt(re * re + im * im)
            if left == 0:
                break

"""Batched power flow: a fixed point on the sparse LU factors of the admittance matrix.

With constant-power loads S, the voltages of the load nodes satisfy V = V0 - Y^-1 conj(S / V), where V0 is the
no-load solution. Y is factorised once. Cases are the innermost loop, so the processor solves several at a time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .arrays import Bools, Floats, jit
from .feeder import Feeder

_TOLERANCE_PU = 1e-10
_MAX_ITERATIONS = 400
_COLLAPSED_PU = 0.2
_LANES = 32


@dataclass(frozen=True)
class Flow:
    """Solutions of a batch of cases. A case with no solution is NaN throughout."""

    vm_pu: Floats
    """(cases, nodes)"""
    substation_kw: Floats
    """(cases,) load plus losses"""
    loss_kw: Floats

    @property
    def solved(self) -> Bools:
        return ~np.isnan(self.loss_kw)


class PowerFlow:
    def __init__(self, feeder: Feeder) -> None:
        admittance = feeder.admittance
        sources = np.array(feeder.sources)
        free = np.setdiff1d(np.arange(len(feeder.buses)), sources)
        lu = splu(admittance[free][:, free].tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        no_load = lu.solve(-(admittance[free][:, sources] @ feeder.source_pu))
        # Source power is the real part of a linear form in the node voltages.
        drawn = feeder.source_pu.conj() @ admittance[sources]
        order = np.argsort(lu.perm_c)
        self._sources = sources
        self._source_vm_pu = np.abs(feeder.source_pu)
        self._source_kw = float((drawn[sources] @ feeder.source_pu).real)
        self._model: tuple[Any, ...] = (
            free[order].astype(np.int64),
            lu.perm_r[order].astype(np.int64),
            no_load[order],
            drawn[free][order],
            *_substitutions(lu),
        )

    def solve(self, load_kw: Floats, load_kvar: Floats) -> Flow:
        """Solve every row of `load_kw` and `load_kvar`, both (cases, nodes)."""
        vm_pu = np.empty(load_kw.shape)
        lines_kw = np.empty(len(load_kw))
        _iterate(
            np.array(load_kw, float, order="C"), np.array(load_kvar, float, order="C"), vm_pu, lines_kw, *self._model
        )
        vm_pu[:, self._sources] = self._source_vm_pu
        vm_pu[np.isnan(lines_kw)] = np.nan
        substation_kw = lines_kw + self._source_kw + load_kw[:, self._sources].sum(axis=1)
        return Flow(vm_pu, substation_kw, substation_kw - load_kw.sum(axis=1))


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
    kw: Floats,
    kvar: Floats,
    vm_pu: Floats,
    lines_kw: Floats,
    nodes: Any,
    equations: Any,
    no_load: Any,
    drawn: Any,
    rows: Any,
    columns: Any,
    factors: Any,
    scales: Any,
) -> None:
    size = len(nodes)
    p, q = np.empty((size, _LANES)), np.empty((size, _LANES))
    v_re, v_im = np.empty((size, _LANES)), np.empty((size, _LANES))
    x_re, x_im = np.empty((size, _LANES)), np.empty((size, _LANES))
    change, live = np.empty(_LANES), np.empty(_LANES)
    for first in range(0, len(kw), _LANES):
        lanes = min(_LANES, len(kw) - first)
        for k in range(lanes):
            live[k], lines_kw[first + k] = 1.0, np.nan
            for i in range(size):
                p[i, k], q[i, k] = kw[first + k, nodes[i]], kvar[first + k, nodes[i]]
                v_re[i, k], v_im[i, k] = no_load[i].real, no_load[i].imag
        left = lanes
        for _ in range(_MAX_ITERATIONS):
            for i in range(size):
                row = equations[i]
                for k in range(lanes):
                    inverse = 1.0 / (v_re[i, k] * v_re[i, k] + v_im[i, k] * v_im[i, k])
                    x_re[row, k] = (p[i, k] * v_re[i, k] + q[i, k] * v_im[i, k]) * inverse
                    x_im[row, k] = (p[i, k] * v_im[i, k] - q[i, k] * v_re[i, k]) * inverse
            for entry in range(len(rows)):
                row, column, a, b = rows[entry], columns[entry], factors[entry].real, factors[entry].imag
                for k in range(lanes):
                    re, im = x_re[column, k], x_im[column, k]
                    x_re[row, k] -= a * re - b * im
                    x_im[row, k] -= a * im + b * re
            for k in range(lanes):
                change[k] = 0.0
            for i in range(size):
                a, b, start_re, start_im = scales[i].real, scales[i].imag, no_load[i].real, no_load[i].imag
                for k in range(lanes):
                    re = start_re - (a * x_re[i, k] - b * x_im[i, k])
                    im = start_im - (a * x_im[i, k] + b * x_re[i, k])
                    change[k] += (re - v_re[i, k]) ** 2 + (im - v_im[i, k]) ** 2
                    v_re[i, k], v_im[i, k] = re, im
            # A case is read out when it converges, so its result never depends on the rest of the batch.
            for k in range(lanes):
                if live[k] == 0.0 or _TOLERANCE_PU**2 * size < change[k] < size:
                    continue
                live[k] = 0.0
                left -= 1
                total_kw, lowest = 0.0, np.inf
                for i in range(size):
                    magnitude = np.sqrt(v_re[i, k] ** 2 + v_im[i, k] ** 2)
                    vm_pu[first + k, nodes[i]] = magnitude
                    lowest = min(lowest, magnitude)
                    total_kw += drawn[i].real * v_re[i, k] - drawn[i].imag * v_im[i, k]
                if change[k] < size and lowest > _COLLAPSED_PU:
                    lines_kw[first + k] = total_kw
            if left == 0:
                break

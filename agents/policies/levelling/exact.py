"""Load levelling as a quadratic programme, solved by HiGHS."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from evcoord.network.arrays import Floats, Ints

from ...core.highs import Programme, Status
from .plan import Envelope, Plan

_RIDGE = 1e-5
"""Of equally level plans, prefer the gentlest, in which no car charges only for another to discharge."""
_ITERATIONS_A_COLUMN = 20


class QpError(Exception):
    """HiGHS found no optimum."""


def level_exactly(plan: Plan, pools: Sequence[Ints]) -> int:
    """Give these pools their best schedules beside the other cars' plans, and return the solver's iterations.

    No car ends up shorter, and no limit more loaded beyond its room, than in the plan in force, so a solution exists.
    """
    firsts, sizes, cars = [pool[0] for pool in pools], np.array([len(pool) for pool in pools]), np.concatenate(pools)
    own, steps = Envelope(*plan.bounds[firsts].swapaxes(0, 1)), len(plan.step_h)
    held_kw = np.array([plan.kw[pool].mean(axis=0) for pool in pools])
    # A column is the charge or the discharge of one pool in one step, as a share of its rating.
    ratings_kw = np.stack([own.most_kw, own.least_kw])
    way, pool, step = np.nonzero(ratings_kw)
    if not len(way):
        return 0
    kw, columns = ratings_kw[way, pool, step], np.arange(len(way))

    def matrix(values: Floats, rows: Ints, count: int) -> Any:
        return sparse.csr_matrix((values, (rows, columns)), (count, len(columns)))

    mean_kw = kw * sizes[pool] * plan.present[firsts][pool, step]
    load = matrix(mean_kw, plan.group[firsts][pool] * steps + step, plan.base_kw.size)
    weights = np.tile(plan.step_h, len(plan.base_kw)) / np.abs(mean_kw).max() ** 2
    hessian = load.T @ sparse.diags(weights) @ load
    hessian += sparse.diags(_RIDGE * hessian.diagonal())
    costs = load.T @ (weights * plan.load_kw(cars).ravel())

    kwh = kw * np.stack([own.hours, own.drain_h])[way, pool, step]
    gained = sparse.kron(sparse.eye(len(pools)), np.tri(steps)) @ matrix(kwh, pool * steps + step, held_kw.size)
    held_kwh = own.gained_kwh(held_kw)
    floor_kwh, ceiling_kwh = np.minimum(own.floor_kwh, held_kwh), np.maximum(own.ceiling_kwh, held_kwh)
    # A car that only charges needs no row before the end, but for its way-points.
    implied = (own.least_kw[:, :1] == 0) & (floor_kwh <= 0) | (own.hours == 0)
    implied[:, -1] = False

    use = sizes[:, None] * plan.limits.weights[plan.place[firsts]]
    used = sparse.vstack([matrix(kw * weight[pool], step, steps) for weight in use.T])
    room_kw = np.maximum(plan.left_kw(cars), use.T @ held_kw).ravel()
    binds = np.asarray(used.maximum(0).sum(axis=1)).ravel() > room_kw

    rows = sparse.vstack([gained.tocsr()[~implied.ravel()], used.tocsr()[binds]]).tocoo()
    least = np.concatenate([floor_kwh[~implied], np.full(binds.sum(), -np.inf)])
    most = np.concatenate([ceiling_kwh[~implied], room_kw[binds]])
    for scale in (1.0, 1 + np.abs(costs).max()):  # HiGHS's active set stalls now and then, and seldom at two scales.
        programme = Programme(scale)
        programme.columns(costs, 0.0, 1.0)
        programme.rows(least, most, (rows.row, rows.col, rows.data))
        outcome = programme.quadratic(hessian, _ITERATIONS_A_COLUMN * len(costs) + 1000)
        if outcome.status == Status.OPTIMAL:
            break
    else:
        raise QpError(f"HiGHS stopped: {outcome.words}")
    found_kw = np.zeros(held_kw.shape)
    np.add.at(found_kw, (pool, step), kw * programme.solution)
    plan.kw[cars] = np.repeat(found_kw, sizes, axis=0)
    return outcome.pivots

"""A second opinion on the optimum: one dense programme over the kWh of each session in each step.

Demand limits are written out from their definition, and lower voltage limits are cut in from power flows.
Every request must be possible.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog

from evcoord.agents.physics.session import Session
from evcoord.network import Grid


def least_cost(grid: Grid, price: NDArray[np.float64], step_h: float, sessions: Sequence[Session]) -> float:
    steps, nodes = grid.base_kw.shape
    at = np.array([session.node for session in sessions])
    bounds = []
    for session in sessions:
        for step in range(steps):
            stay_h = min(session.departure_us / 3.6e9, (step + 1) * step_h)
            stay_h -= max(session.arrival_us / 3.6e9, step * step_h)
            bounds.append((0.0, session.max_kw * max(stay_h, 0.0)))

    rows, room_kw = [], []

    def add(step: int, weights: NDArray[np.float64], most_kw: float) -> None:
        rows.append(np.kron(weights[at], np.eye(steps)[step]) / step_h)
        room_kw.append(most_kw)

    for limit in grid.limits:
        if limit.unit == "kW" and limit.upper:
            members = np.array([limit.name in ("grid_kw", f"{name}_kw") for name in grid.classes], float)
            for step in range(steps):
                add(step, members, max(limit.bound - grid.base_kw[step] @ members, 0.0))
    v_min_pu = next(limit.bound for limit in grid.limits if limit.name == "v_min_pu")
    floor_pu = np.minimum(v_min_pu, grid.base_flow.vm_pu)

    # Ties are broken, or the solution wanders among equally cheap schedules and the cuts never catch it.
    cost = np.tile(price, len(sessions))
    nudged = cost + np.random.default_rng(0).uniform(0, 1e-5, len(cost))
    for _ in range(200):
        result = linprog(
            nudged,
            A_ub=np.array(rows) if rows else None,
            b_ub=np.array(room_kw) if rows else None,
            A_eq=np.kron(np.eye(len(sessions)), np.ones(steps)),
            b_eq=[session.energy_kwh for session in sessions],
            bounds=bounds,
        )
        assert result.x is not None and result.fun is not None, result.message
        ev_kw = result.x.reshape(-1, steps).T @ np.eye(nodes)[at] / step_h
        vm_pu = grid.flow(ev_kw, np.arange(steps)).vm_pu
        assert np.isfinite(vm_pu).all(), "the power flow has no solution"
        below_pu = floor_pu - vm_pu
        if below_pu.max() < 1e-6:
            return float(cost @ result.x)
        for step in np.flatnonzero(below_pu.max(axis=1) >= 1e-6).tolist():
            bus = below_pu[step].argmax()
            probed_pu = grid.flow(ev_kw[step] + 0.1 * np.eye(nodes), np.full(nodes, step)).vm_pu[:, bus]
            drop_pu = (vm_pu[step, bus] - probed_pu) / 0.1
            add(step, drop_pu / drop_pu.max(), (drop_pu @ ev_kw[step] - below_pu[step, bus]) / drop_pu.max())
    raise AssertionError("the voltage cuts did not converge")

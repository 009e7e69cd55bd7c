"""Whether any schedule at all could serve a fleet: the ceiling on hosting capacity."""

from dataclasses import replace
from typing import Any

import numpy as np

from evcoord.agents.world import Setup

from ..optimum.goal import Goal
from ..optimum.search import Optimum, solve
from ..results.extremes import without_evs
from ..results.tables import SHORT_KWH

_PROBE_KW = 1.0
_CELLS = 2_000_000
"""Cases x limits at a time, to bound memory."""


def ceiling_figures(setup: Setup, effort: float = 1.0, excuse_cut_off: bool = False) -> dict[str, Any]:
    """`sessions_short` is a lower bound: the fewest sessions whose requests add up to the least possible shortfall."""
    count, end_us, before = setup.cars, setup.tariff.timeline.end_us, without_evs(setup.grid)
    before["steps_unsolved"] = int((~setup.grid.base_flow.solved).sum())
    sessions = [one for one in setup.sessions if not excuse_cut_off or one.stationary or one.departure_us <= end_us]
    # With no prices to trade against, every iterate bounds the shortfall from below, converged or not.
    setup = replace(setup, grid=setup.grid.lifted(), sessions=sessions)
    free = replace(setup.tariff, price=np.zeros_like(setup.tariff.price), export_price=None)
    goal = Goal.least_cost(len(sessions), [replace(site, tariff=free) for site in setup.sites])
    best = solve(setup.grid, free, sessions, effort, goal)
    excused_kwh = np.array([min(SHORT_KWH / session.efficiency, session.energy_kwh) for session in sessions])
    largest_kwh = np.sort(np.array([session.energy_kwh for session in sessions]) - excused_kwh)[::-1]
    unmet_kwh = best.unmet_kwh - excused_kwh.sum() - 1e-6
    short = int(np.searchsorted(np.cumsum(largest_kwh), unmet_kwh)) + 1 if unmet_kwh > 0 else 0
    return {
        "sessions": count,
        "sessions_short": short,
        "violations": 0,
        **before,
        "converged": best.converged,
        "binding_limit": _binding_limit(setup, best),
    }


def _binding_limit(setup: Setup, best: Optimum) -> str | None:
    """The limit that most often refuses one more kW to a session that is left short."""
    grid, step_us = setup.grid, setup.tariff.timeline.step_us
    waiting = np.zeros(best.ev_kw.shape)  # (steps, nodes)
    for session, delivered_kwh in zip(setup.sessions, best.delivered_kwh, strict=True):
        if session.energy_kwh - delivered_kwh > SHORT_KWH:
            waiting[max(session.arrival_us, 0) // step_us : -(-session.departure_us // step_us), session.node] += 1
    steps, nodes = np.nonzero(waiting)
    if not len(steps):
        return None
    refusals = np.zeros(len(grid.limits))
    for cases in np.array_split(np.arange(len(steps)), len(steps) * len(grid.limits) // _CELLS + 1):
        more_kw = best.ev_kw[steps[cases]]
        before = grid.slack(more_kw, steps[cases])
        more_kw[np.arange(len(cases)), nodes[cases]] += _PROBE_KW
        after = grid.slack(more_kw, steps[cases])
        refusals += waiting[steps[cases], nodes[cases]] @ (after < np.minimum(before, 0.0) - grid.noise)
    return str(grid.limits[int(refusals.argmax())]) if refusals.any() else None

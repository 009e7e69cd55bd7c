"""Whether any schedule at all could serve a fleet: the ceiling on hosting capacity."""

from typing import Any

import numpy as np

from evcoord.agents.model import Setup

from ..optimum import solve
from ..results import SHORT_KWH


def ceiling_figures(setup: Setup) -> dict[str, Any]:
    """`sessions_short` is a lower bound: the fewest sessions whose requests add up to the least possible shortfall."""
    grid, sessions = setup.grid, setup.sessions
    best = solve(grid, setup.tariff, sessions)
    excused_kwh = np.array([min(SHORT_KWH / session.efficiency, session.energy_kwh) for session in sessions])
    largest_kwh = np.sort(np.array([session.energy_kwh for session in sessions]) - excused_kwh)[::-1]
    unmet_kwh = best.unmet_kwh - excused_kwh.sum()
    short = int(np.searchsorted(np.cumsum(largest_kwh), unmet_kwh)) + 1 if unmet_kwh > 1e-6 else 0
    slack = grid.slack(best.ev_kw, np.arange(len(best.ev_kw)))
    steps_at_limit = ((slack < 1e-4 * grid.base_slack) & (grid.base_slack > 0)).sum(axis=0)
    limit = grid.limits[int(steps_at_limit.argmax())] if steps_at_limit.any() else None
    return {"sessions": len(sessions), "sessions_short": short, "violations": 0, "binding_limit": limit and str(limit)}

"""The swarm for aggregators that do not bid: it decides who gets the power in each contested step.

Amin et al., Sensors 23, 2925 (2023), Eq. 1-10 and Algorithm 1: minimise PLI + VDI within the voltage and demand
limits. Minimising loss alone would grant nothing, so we depart from it: a particle is each claim's share of its ask,
repaired so that the limits hold and no room is left over, and it is penalised for each kW that it hands out less
than `proportional`. That allocation and a lowest-loss-first one seed the swarm. All steps fly in one batch.

Least loss always serves the far end of the feeder last, so each bus keeps `fair_share` of its proportional share.
"""

import numpy as np

from evcoord.network.arrays import Floats, Ints

from ...streams import SeededGlobals
from ..parts.sharing import Contest
from ..views import AllocatorView
from .settings import Settings
from .swarms import Swarms, pli_vdi

_WORTH_A_SEARCH_KW = 1.0
_WITHHOLDING = 5.0
"""A kW withheld costs this many times the most that a kW adds to the objective."""


def choose(settings: Settings, view: AllocatorView, contest: Contest) -> Floats:
    shares = contest.pro_rata()
    fair_kw = contest.extra_kw(shares, np.arange(len(shares)))
    contest.first_kw, due_kw = settings.fair_share * fair_kw, fair_kw.sum(axis=1)
    rows = np.flatnonzero(due_kw > _WORTH_A_SEARCH_KW)
    if view.grid.large:  # On the linear model of its losses, the second seed is already the best.
        shares[rows] = contest.in_turn(np.broadcast_to(view.grid.loss_share, shares.shape))[rows]
    elif len(rows):
        with SeededGlobals(view.rng):
            shares[rows] = _search(settings, view, contest, rows, shares, due_kw)
    return shares


def _search(
    settings: Settings, view: AllocatorView, contest: Contest, rows: Ints, fair: Floats, due_kw: Floats
) -> Floats:
    size, claims = settings.particles, fair.shape[1]
    marginal = _marginal(contest, rows[np.argmax(due_kw[rows])], fair)
    penalty = _WITHHOLDING * np.abs(marginal).max()

    def objective(extra_kw: Floats, cases: Ints) -> Floats:
        withheld_kw = np.maximum(due_kw[cases] - extra_kw.sum(axis=1), 0.0)
        return pli_vdi(contest, contest.held_kw[cases] + extra_kw, cases) + penalty * withheld_kw

    start = view.rng.random((len(rows), size, claims))
    start[:, 0], start[:, 1] = fair[rows], contest.in_turn(np.broadcast_to(marginal, fair.shape))[rows]
    # The rest lie around and between the two seeds; random shares seldom hand out enough.
    blend = view.rng.random((len(rows), size - 2, 1)) ** 2
    between = (1 - blend) * start[:, :1] + blend * start[:, 1:2]
    start[:, 2:] = (between * (0.4 + 1.2 * start[:, 2:])).clip(0, 1)
    swarms = Swarms(contest, rows, objective, start)
    proportional, first = swarms.first_costs[:, 0].sum(), swarms.first_costs[:, :2].min(axis=1)
    history = swarms.fly(settings, settings.patience, first)
    detail = {"proportional_objective": float(proportional), "steps": len(rows)}
    view.note_search("pso", len(history), first.sum(), swarms.lowest.sum(), history, **detail)
    return swarms.best_shares


def _marginal(contest: Contest, row: int, shares: Floats) -> Floats:
    """(claims,) what one more kW adds to the objective, in the step with the most to share."""
    claims = shares.shape[1]
    kw = contest.held_kw[row] + shares[row] * contest.asked_kw[row] + np.eye(claims + 1, claims)
    cost = pli_vdi(contest, kw, np.full(claims + 1, row))
    return cost[:-1] - cost[-1]

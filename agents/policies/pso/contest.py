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
from ..parts.swarm import Swarm
from ..views import AllocatorView
from .settings import Settings

_WORTH_A_SEARCH_KW = 1.0
_NO_SOLUTION = 1e6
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

    def judge(position: Floats, cases: Ints) -> tuple[Floats, Floats]:
        extra_kw = contest.extra_kw(position, cases)
        cost = _pli_vdi(contest, contest.held_kw[cases] + extra_kw, cases)
        cost += penalty * np.maximum(due_kw[cases] - extra_kw.sum(axis=1), 0.0)
        asked_kw = contest.asked_kw[cases]
        return np.divide(extra_kw, asked_kw, out=np.zeros(position.shape), where=asked_kw > 0).clip(0, 1), cost

    start = view.rng.random((len(rows), size, claims))
    start[:, 0], start[:, 1] = fair[rows], contest.in_turn(np.broadcast_to(marginal, fair.shape))[rows]
    # The rest lie around and between the two seeds; random shares seldom hand out enough.
    blend = view.rng.random((len(rows), size - 2, 1)) ** 2
    between = (1 - blend) * start[:, :1] + blend * start[:, 1:2]
    start[:, 2:] = (between * (0.4 + 1.2 * start[:, 2:])).clip(0, 1)
    cases, groups = np.repeat(rows, size), np.arange(len(rows)) * size
    position, cost = judge(start.reshape(-1, claims), cases)
    swarm = Swarm(position, cost)
    proportional = cost[groups].sum()
    best = cost.reshape(-1, size)[:, :2].min(axis=1)
    first, idle, moves = best.sum(), np.zeros(len(rows), int), 0
    while moves < settings.iterations and (idle < settings.patience).any():
        leaders = groups + swarm.best_cost.reshape(-1, size).argmin(axis=1)
        attractor = np.repeat(swarm.best_position[leaders], size, axis=0)
        position = swarm.move(attractor, settings.inertia, settings.cognitive, settings.social, 0.5)
        live = np.repeat(idle < settings.patience, size)
        cost = np.full(len(cases), np.inf)
        position[live], cost[live] = judge(position[live], cases[live])
        swarm.score(position, cost)
        found = swarm.best_cost.reshape(-1, size).min(axis=1)
        idle, best, moves = np.where(found < best - 1e-6, 0, idle + 1), found, moves + 1
    leaders = groups + swarm.best_cost.reshape(-1, size).argmin(axis=1)
    final = swarm.best_cost[leaders].sum()
    view.note_search("pso", moves, first, final, proportional_objective=float(proportional), steps=len(rows))
    return swarm.best_position[leaders]


def _pli_vdi(contest: Contest, kw: Floats, rows: Ints) -> Floats:
    steps = contest.steps[rows]
    flow = contest.grid.flow(kw, steps)
    pli = 1 - contest.grid.base_loss_kw[steps] / np.maximum(flow.loss_kw, 1e-9)
    return np.nan_to_num(pli * (flow.loss_kw > 1e-6) + (1 - flow.vm_pu.min(axis=1)) ** 2, nan=_NO_SOLUTION)


def _marginal(contest: Contest, row: int, shares: Floats) -> Floats:
    """(claims,) what one more kW adds to the objective, in the step with the most to share."""
    claims = shares.shape[1]
    kw = contest.held_kw[row] + shares[row] * contest.asked_kw[row] + np.eye(claims + 1, claims)
    cost = _pli_vdi(contest, kw, np.full(claims + 1, row))
    return cost[:-1] - cost[-1]

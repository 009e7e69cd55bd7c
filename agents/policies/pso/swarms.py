"""A swarm for each contested step, all flown in one batch.

A particle is each claim's share of what it asks. It is repaired so that the limits hold and no headroom is left over.
"""

from collections.abc import Callable

import numpy as np

from evcoord.network.arrays import Floats, Ints

from ..parts.sharing import Contest
from ..parts.swarm import Swarm
from .settings import Settings

_NO_SOLUTION = 1e6
_TOP_SPEED = 0.5
_GAIN = 1e-6


class Swarms:
    def __init__(
        self, contest: Contest, rows: Ints, objective: Callable[[Floats, Ints], Floats], start: Floats
    ) -> None:
        """`rows` are among the contest's steps, and `start` is (rows, particles, claims).

        `objective` judges the kW that each case adds, given the row of each.
        """
        self._contest, self._objective, self._size = contest, objective, start.shape[1]
        self._cases = np.repeat(rows, self._size)
        position, cost = self._judge(start.reshape(len(self._cases), -1), self._cases)
        self._swarm = Swarm(position, cost)
        self.first_costs = cost.reshape(-1, self._size).copy()
        """(rows, particles)"""

    @property
    def lowest(self) -> Floats:
        """(rows,)"""
        return self._swarm.best_cost[self._leaders]

    @property
    def best_shares(self) -> Floats:
        """(rows, claims)"""
        return self._swarm.best_position[self._leaders]

    def fly(self, settings: Settings, patience: float, best: Floats) -> list[float]:
        """A swarm rests after `patience` moves with no gain on `best`. Returns the sum of `lowest` after each move."""
        idle, history = np.zeros(len(best), int), list[float]()
        while len(history) < settings.iterations and (idle < patience).any():
            attractor = np.repeat(self.best_shares, self._size, axis=0)
            position = self._swarm.move(attractor, settings.inertia, settings.cognitive, settings.social, _TOP_SPEED)
            live, cost = np.repeat(idle < patience, self._size), np.full(len(position), np.inf)
            position[live], cost[live] = self._judge(position[live], self._cases[live])
            self._swarm.score(position, cost)
            idle, best = np.where(self.lowest < best - _GAIN, 0, idle + 1), self.lowest
            history.append(float(best.sum()))
        return history

    @property
    def _leaders(self) -> Ints:
        costs = self._swarm.best_cost.reshape(-1, self._size)
        return np.arange(len(costs)) * self._size + costs.argmin(axis=1)

    def _judge(self, position: Floats, cases: Ints) -> tuple[Floats, Floats]:
        """The repaired positions, and their objective."""
        extra_kw, asked_kw = self._contest.extra_kw(position, cases), self._contest.asked_kw[cases]
        shares = np.divide(extra_kw, asked_kw, out=np.zeros(position.shape), where=asked_kw > 0).clip(0, 1)
        return shares, self._objective(extra_kw, cases)


def pli_vdi(contest: Contest, kw: Floats, rows: Ints) -> Floats:
    """(cases,) Eq. 1 to 4, each for its own step."""
    steps = contest.steps[rows]
    flow = contest.grid.flow(kw, steps)
    pli = 1 - contest.grid.base_loss_kw[steps] / np.maximum(flow.loss_kw, 1e-9)
    return np.nan_to_num(pli * (flow.loss_kw > 1e-6) + (1 - flow.vm_pu.min(axis=1)) ** 2, nan=_NO_SOLUTION)

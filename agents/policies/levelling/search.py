"""The swarms that level the load with one pool of cars: the improved one of Lu et al. (2020), and a plain one."""

from dataclasses import dataclass, field

import numpy as np

from evcoord.network.arrays import Floats, Ints

from ..parts.swarm import Swarm
from .plan import SLIGHT, Envelope, Plan, repair

_FIRST_INERTIA, _LAST_INERTIA = 0.9, 0.4
_PLAIN_INERTIA = 0.73
_PULL = 1.5
_TOP_SPEED = 0.5


def inertias(rule: str, iterations: int) -> Floats:
    """For each move: Eq. 23, Eq. 24 with its sign mended, or constant."""
    gone = np.arange(iterations) / iterations
    if rule == "constant":
        return np.full(iterations, _PLAIN_INERTIA)
    return _FIRST_INERTIA - (_FIRST_INERTIA - _LAST_INERTIA) * (gone if rule == "linear" else 2 * gone - gone**2)


@dataclass
class Search:
    improved: bool
    particles: int
    inertias: Floats
    rng: np.random.Generator
    history: list[float] = field(default_factory=list)
    """The whole plan's sum of squares after each move, with the best found for the pool."""
    checked: int = 0
    """Particles whose constraints were checked after a move."""

    def level(self, plan: Plan, pool: Ints, resume: bool) -> None:
        """Give the pool the best schedule found, if it beats the one in force, which `resume` makes a particle."""
        corridor = plan.corridor(pool)
        free = np.flatnonzero(Envelope(*corridor).hours)
        corridor = corridor[:, : len(free)].copy()
        own, held_kw = Envelope(*corridor), plan.kw[pool].mean(axis=0)[None, free].copy()
        if not own.least_kw.any() and not (own.most_kw * own.ceiling_kwh).any():
            return  # nothing to choose
        span_kw = np.maximum(own.most_kw - own.least_kw, SLIGHT)
        others_kw, step_h = plan.load_kw(pool)[plan.group[pool[0]], free], plan.step_h[free]
        weight = len(pool) * plan.present[pool[0], free]

        def squares(position: Floats) -> Floats:
            return (others_kw + weight * (own.least_kw + position * span_kw)) ** 2 @ step_h

        def repaired(position: Floats) -> Floats:
            kw = own.least_kw + position * span_kw
            repair(kw, corridor)
            return (kw - own.least_kw) / span_kw

        held = repaired((held_kw - own.least_kw) / span_kw)
        drawn = self.rng.random((self.particles, len(free)))
        position = repaired(drawn)
        if self.improved:
            opposite = repaired(1 - drawn)  # Eq. 22
            position = np.where((squares(opposite) < squares(position))[:, None], opposite, position)
        if resume:
            position[0] = held[0]
        swarm, in_force = Swarm(position, squares(position)), squares(held)[0]
        of_the_rest, lowest = plan.squares() - in_force, []
        for inertia in self.inertias.tolist():
            position = swarm.move(swarm.best_position[swarm.best_cost.argmin()], inertia, _PULL, _PULL, _TOP_SPEED)
            # A particle that does not beat its own best is remembered by nobody, so it need not be feasible.
            check = squares(position) < swarm.best_cost if self.improved else np.ones(self.particles, bool)
            cost = np.full(self.particles, np.inf)
            position[check] = feasible = repaired(position[check])
            cost[check] = squares(feasible)
            swarm.score(position, cost)
            self.checked += len(feasible)
            lowest.append(of_the_rest + min(swarm.best_cost.min(), in_force))
        if swarm.best_cost.min() < in_force:
            plan.kw[pool, : len(free)] = own.least_kw + swarm.best_position[swarm.best_cost.argmin()] * span_kw
        self.history += np.maximum(lowest, plan.squares()).tolist()  # The swarm takes a pool's cars to be alike.

"""The only module that touches pyswarms.

pyswarms reconfigures the root logger and opens `report.log` in the working folder, on import and whenever one of its
handlers is built. Its logging set-up is switched off while those happen.
"""

import logging
import logging.config
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from evcoord.network.arrays import Floats


@contextmanager
def _logging_untouched() -> Iterator[None]:
    configure = logging.config.dictConfig
    logging.config.dictConfig = lambda config: None
    try:
        yield
    finally:
        logging.config.dictConfig = configure


@cache
def _backend() -> tuple[Any, Any, Any]:
    with _logging_untouched():
        from pyswarms import backend  # noqa: PLC0415 (importing it sets up logging)
        from pyswarms.backend.handlers import BoundaryHandler, VelocityHandler  # noqa: PLC0415

        # The default rule, `periodic`, cannot settle on a bound, where most of our optima lie.
        return backend, BoundaryHandler("nearest"), VelocityHandler("unmodified")


class Swarm:
    """Particles in the unit cube, moved by pyswarms. The caller scores them, and says what attracts each."""

    def __init__(self, position: Floats, cost: Floats) -> None:
        self._backend, self._boundary, self._velocity = _backend()
        self._bounds = (np.zeros(position.shape[1]), np.ones(position.shape[1]))
        self._swarm = self._backend.Swarm(position=position, velocity=np.zeros(position.shape))
        self._swarm.pbest_pos, self._swarm.pbest_cost = position.copy(), cost.copy()

    @property
    def best_position(self) -> Floats:
        """(particles, dimensions) the best that each particle has seen."""
        return self._swarm.pbest_pos

    @property
    def best_cost(self) -> Floats:
        return self._swarm.pbest_cost

    def move(self, attractor: Floats, inertia: float, cognitive: float, social: float, top_speed: float) -> Floats:
        """Move each particle towards its own best and its row of `attractor`, and return the new positions."""
        swarm = self._swarm
        swarm.options, swarm.best_pos = {"w": inertia, "c1": cognitive, "c2": social}, attractor
        swarm.velocity = self._backend.compute_velocity(swarm, None, self._velocity, self._bounds)
        np.clip(swarm.velocity, -top_speed, top_speed, out=swarm.velocity)
        swarm.position = self._backend.compute_position(swarm, self._bounds, self._boundary)
        return swarm.position

    def score(self, position: Floats, cost: Floats) -> None:
        """Take in the cost of the particles, at positions that the caller may have repaired."""
        swarm = self._swarm
        swarm.position, swarm.current_cost = position, cost
        swarm.pbest_pos, swarm.pbest_cost = self._backend.compute_pbest(swarm)


def aggregated(position: Floats, cost: Floats, rng: np.random.Generator) -> Floats:
    """Coordinated aggregation: each particle's attractor is the mean of those doing better, weighted by their lead.

    A particle that none beats is drawn to a random point.
    """
    # Running sums in order of cost: a matrix product this small wastes more on BLAS threads than it computes.
    order = np.argsort(cost, kind="stable")
    gap = np.diff(cost[order])
    lead, attractor = np.zeros(len(cost)), np.zeros(position.shape)
    lead[order[1:]] = np.cumsum(gap * np.arange(1, len(cost)))
    attractor[order[1:]] = np.cumsum(gap[:, None] * np.cumsum(position[order[:-1]], axis=0), axis=0)
    best = lead == 0
    attractor /= np.where(best, 1.0, lead)[:, None]
    attractor[best] = rng.random((best.sum(), position.shape[1]))
    return attractor

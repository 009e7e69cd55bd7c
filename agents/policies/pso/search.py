"""The swarm of a round. It improves on the linear programme, which counts waiting by mean time and so splits charges.

A particle scales each step's price of congestion, and sets the order in which buses book. It is decoded by letting each
car book whole charges at those prices, and then move into the headroom that is left.
"""

import numpy as np

from evcoord.network.arrays import Floats

from ...core.booking import Booking, by_haste
from ...core.objective import Costs
from ...streams import SeededGlobals
from ..parts.swarm import Swarm
from ..views import AllocatorView
from .settings import Settings

_TURN_SHARE = 0.2
"""A bus's coordinate moves its cars back in the order by up to this share of their rank."""
_SPREAD = 0.15
"""Of the first positions around the middle one, which books at the programme's own prices."""
_HOPELESS = 0.05
"""Where that particle is this share behind the seed, the swarm cannot catch up."""
_WORTHWHILE = 1e-3
"""A move that takes less than this share off the objective counts as no gain."""


class Search:
    def __init__(self, booking: Booking, drivers_costs: Costs, congestion_price: Floats, seed_kw: Floats) -> None:
        """The booking's costs have losses added. `congestion_price` is (places, steps)."""
        # Losses are priced as at the seed, so a plan that gains on them alone only seems to be better.
        self._for_drivers = booking._replace(costs=drivers_costs)
        self._to_beat = self._for_drivers.score(seed_kw)
        self._booking, self._price = booking, congestion_price
        self._order = by_haste(booking.flexibility.devices)
        self.best_kw, self._lowest = seed_kw, booking.score(seed_kw)

    def fly(self, settings: Settings, view: AllocatorView) -> None:
        start = np.full((settings.particles, sum(self._price.shape)), 0.5)
        middle = self._judge(start[:1])
        hopeless = middle[0] > self._lowest + _HOPELESS * abs(self._lowest)
        # Later steps will be planned again, so only a contest for the present one is worth a search.
        if hopeless or not settings.iterations or not self._price[:, 0].any():
            return
        first, idle, history = self._lowest, 0, list[float]()
        together = view.rng.normal(0.0, _SPREAD, (len(start) - 1, 1))
        start[1:] = (view.rng.normal(start[1:], _SPREAD) + together).clip(0.0, 1.0)
        with SeededGlobals(view.rng):
            swarm = Swarm(start, np.append(middle, self._judge(start[1:])))
            while len(history) < settings.iterations and idle < settings.patience:
                before, leader = self._lowest, swarm.best_position[swarm.best_cost.argmin()]
                position = swarm.move(leader, settings.inertia, settings.cognitive, settings.social, 0.5)
                swarm.score(position, self._judge(position))
                history.append(self._lowest)
                idle = 0 if self._lowest < before - _WORTHWHILE * abs(before) else idle + 1
        size = {"steps": self._price.shape[1], "bids": len(self._order)}
        view.note_search("pso", len(history), first, self._lowest, history, **size)

    def _judge(self, positions: Floats) -> Floats:
        scores = np.empty(len(positions))
        for particle, position in enumerate(positions):
            kw = self._decode(position)
            scores[particle] = self._booking.score(kw)
            if _beats(scores[particle], self._lowest) and _beats(self._for_drivers.score(kw), self._to_beat):
                self.best_kw, self._lowest = kw, scores[particle]
        return scores

    def _decode(self, position: Floats) -> Floats:
        booking, (places, _) = self._booking, self._price.shape
        delay = position[booking.flexibility.devices["place"][self._order]]
        order = self._order[np.argsort(np.arange(len(delay)) * (1 + _TURN_SHARE * delay), kind="stable")]
        priced = booking._replace(costs=booking.costs.plus(booking.flexibility, 2 * position[places:] * self._price))
        return booking.rebook(priced.afresh(order), order).kw


def _beats(score: float, other: float) -> bool:
    return score < other - 1e-9 * abs(other)

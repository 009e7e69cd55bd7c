"""What a run is judged on: the objective, with each driver's weights as they turned out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from evcoord.agents.core.objective import TERMS, Objective, Usage
from evcoord.agents.economics import Tariff
from evcoord.agents.physics.session import Session
from evcoord.agents.sites.site import Site
from evcoord.network.arrays import Floats

from ..scenario.keys import Wear


@dataclass(frozen=True, eq=False)
class Goal:
    cost_weight: Floats
    """(sessions,) of what each pays, and of its wear."""
    wait_weight: Floats
    """(sessions,) of each hour."""
    objective: Objective = field(default_factory=Objective)
    wear: Wear = field(default_factory=lambda: Wear(battery_cost_per_kwh=0))
    sites: Sequence[Site] = ()

    @classmethod
    def least_cost(cls, sessions: int, sites: Sequence[Site] = ()) -> "Goal":
        return cls(np.ones(sessions), np.zeros(sessions), Objective(terms={"energy": TERMS["energy"]}), sites=sites)

    def value(self, tariff: Tariff, usage: Usage) -> float:
        weights = np.array([self.cost_weight, self.wait_weight])
        return self.objective.score(self.objective.prices(tariff), usage, weights).total

    def terms(self, tariff: Tariff, usage: Usage) -> dict[str, float]:
        """What each term adds to `value`."""
        terms = self.objective.terms
        waiting = sum(term.waiting for term in terms.values()) or 1.0
        return {
            name: replace(
                self,
                wait_weight=self.wait_weight * term.waiting / waiting,
                objective=replace(self.objective, terms={name: term}),
            ).value(tariff, usage)
            for name, term in terms.items()
        }

    def peak_price(self, tariff: Tariff) -> float:
        return self.objective.shared_weight * self.objective.prices(tariff).demand_charge_per_kw

    def wearing(self, sessions: Sequence[Session]) -> list[int]:
        """The sessions whose wear counts."""
        priced = self.cost_weight * self.objective.wear_weight * self.wear.battery_cost_per_kwh > 0
        return [
            index for index, car in enumerate(sessions) if car.discharge_kw and priced[index] and not car.stationary
        ]

    def is_bill_and_waiting(self, sessions: Sequence[Session], tariff: Tariff) -> bool:
        """Whether nothing counts but the feeder's tariff and the drivers' time."""
        prices = self.objective.prices(tariff)
        same = (prices.price == tariff.price).all() and (prices.paid_for_export == tariff.paid_for_export).all()
        return bool(same and not self.wearing(sessions) and not self.sites)

    def is_cost(self, sessions: Sequence[Session], tariff: Tariff) -> bool:
        """Whether the cheapest schedule is also the best."""
        more = self.wait_weight.any() or self.peak_price(tariff)
        return self.is_bill_and_waiting(sessions, tariff) and not more and len(np.unique(self.cost_weight)) <= 1

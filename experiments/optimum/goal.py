"""What a run is judged on: its drivers' cost, wear and waiting, each with its weight, and the demand charge."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from evcoord.agents.economics import Tariff
from evcoord.agents.physics.session import Session
from evcoord.network.arrays import Floats

from ..scenario.keys import Wear


@dataclass(frozen=True, eq=False)
class Goal:
    cost_weight: Floats
    """(sessions,) of what each pays, and of its wear."""
    wait_weight: Floats
    """(sessions,) of each hour."""
    demand_weight: float = 0.0
    wear: Wear = field(default_factory=lambda: Wear(battery_cost_per_kwh=0))

    @classmethod
    def least_cost(cls, sessions: int) -> "Goal":
        return cls(np.ones(sessions), np.zeros(sessions))

    def value(self, cost: Floats, wait_h: Floats, demand_charge: float) -> float:
        """`cost` includes wear."""
        return float(self.cost_weight @ cost + self.wait_weight @ wait_h + self.demand_weight * demand_charge)

    def wearing(self, sessions: Sequence[Session]) -> list[int]:
        """The sessions whose wear counts."""
        priced = self.cost_weight * self.wear.battery_cost_per_kwh > 0
        return [index for index, car in enumerate(sessions) if car.discharge_kw and priced[index]]

    def is_cost(self, sessions: Sequence[Session], tariff: Tariff) -> bool:
        """Whether the cheapest schedule is also the best."""
        more = self.wait_weight.any() or self.demand_weight * tariff.demand_charge_per_kw or self.wearing(sessions)
        return not more and len(np.unique(self.cost_weight)) <= 1

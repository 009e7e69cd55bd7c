"""What a kWh's price and an hour's wait count for, in one unit, for each driver."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Objective:
    """CCI + WTI, scaled to money: the sum over sessions of cost + `stay_value` x wait / stay."""

    name: str = "both"
    cost_weight: float = 1.0
    wait_weight: float = 1.0
    stay_value: float = 3.6

    def weights(self, preference: str, stay_h: float) -> tuple[float, float]:
        """The weight of a session's cost, and of each hour that it waits."""
        per_h = self.stay_value / max(stay_h, 1 / 60)
        match preference or self.name:
            case "cost":
                return 1.0, 0.0
            case "wait":
                return 0.0, per_h
        return self.cost_weight, self.wait_weight * per_h

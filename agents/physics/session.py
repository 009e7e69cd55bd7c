"""One stay of one car at a charger, as the simulation is given it."""

import math
from dataclasses import dataclass

PREFERENCES = ("wait", "cost", "both")
FULL_KWH = 1e-6
"""A request this close to being met is met."""
SOC_DUST = 1e-6
"""States of charge this close are the same."""


@dataclass(frozen=True, slots=True)
class Session:
    id: str
    ev: str
    node: int
    arrival_us: int
    departure_us: int
    stated_departure_us: int
    """What the driver tells the aggregator."""
    energy_kwh: float
    """The request, at the meter."""
    max_kw: float
    efficiency: float = 1.0
    """At `max_kw`. Requests and needs are counted at the meter with this efficiency."""
    battery_kwh: float = math.nan
    soc_arrival: float = math.nan
    preference: str = ""
    """One of `PREFERENCES`, or empty to follow the scenario's objective."""
    bid: float = 1.0
    """What the driver offers for priority, relative to the others."""
    discharge_kw: float = 0.0
    """Above 0 for a V2G car, whose request is a minimum at departure and whose battery must be known."""
    discharge_efficiency: float = 1.0
    soc_min: float = 0.0
    """A V2G car is not discharged below this, nor charged above `soc_max`."""
    soc_max: float = 1.0
    waypoints: tuple[tuple[int, float], ...] = ()
    """Times, each with the least SoC wanted by then."""
    min_kw: float = 0.0
    """The least that its charger offers, either way. Above that it offers multiples of `step_kw`, or any power."""
    step_kw: float = 0.0
    taper_soc: float = 1.0
    """Above this the battery, which must then be known, accepts less and less."""
    one_phase_kw: float = 0.0
    """If its charger can switch from three phases to one, the most that it then offers. `min_kw` and `step_kw` are
    then those of one phase."""
    surplus_kwh: float = 0.0
    """How far a V2G car arrives beyond its request, which is then 0."""
    trip_kwh: float = math.nan
    """What its battery has lost since its last stay, if that is given."""
    site_index: int = -1
    """Of the site whose meter it is behind."""
    stationary: bool = False
    """It is a site's battery: a V2G car with no driver, which comes empty, asks for nothing, and never leaves."""

    @property
    def balance_kwh(self) -> float:
        """What is missing from the request on arrival; negative is beyond it."""
        return self.energy_kwh - self.surplus_kwh

    @property
    def soc_requested(self) -> float:
        return self.soc_arrival + self.balance_kwh * self.efficiency / self.battery_kwh

    @property
    def balance_range_kwh(self) -> tuple[float, float]:
        """The least and the most energy that can be missing from the request; negative is beyond it."""
        if not self.discharge_kw:
            return 0.0, self.energy_kwh
        per_soc_kwh = self.battery_kwh / self.efficiency
        least_kwh = self.balance_kwh - (self.soc_max - self.soc_arrival) * per_soc_kwh
        return min(least_kwh, 0.0), self.balance_kwh + (self.soc_arrival - self.soc_min) * per_soc_kwh

"""One stay of one car at a charger, as the simulation is given it."""

import math
from dataclasses import dataclass

PREFERENCES = ("wait", "cost", "both")
FULL_KWH = 1e-6
"""A request this close to being met is met."""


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
    battery_kwh: float = math.nan
    soc_arrival: float = math.nan
    preference: str = ""
    """One of `PREFERENCES`, or empty to follow the scenario's objective."""

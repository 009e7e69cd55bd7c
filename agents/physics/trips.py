"""A car's battery between two stays. Trips and stays are drawn beforehand, as if every request were met."""

import math
from dataclasses import replace
from typing import NamedTuple

from .session import Session


class Return(NamedTuple):
    session: Session
    """As the car really arrives for it. It asks for the same state of charge as was drawn."""
    trip_unmet_kwh: float = 0.0
    """What its battery lacked for the trip. It then arrives empty."""


def after_trip(before: Session, left_kwh: float, drawn: Session) -> Return:
    """`before` is the last stay, and `left_kwh` what the car still lacked as it left, at the meter."""
    lacking_kwh = left_kwh * before.efficiency
    if math.isnan(before.soc_arrival + drawn.soc_arrival):
        return Return(replace(drawn, energy_kwh=drawn.energy_kwh + max(lacking_kwh, 0.0) / drawn.efficiency))
    battery_kwh = drawn.battery_kwh
    trip_kwh = drawn.trip_kwh
    if math.isnan(trip_kwh):
        trip_kwh = (before.soc_requested - drawn.soc_arrival) * battery_kwh
    stored_kwh = before.soc_requested * battery_kwh - lacking_kwh - trip_kwh
    soc = min(max(stored_kwh / battery_kwh, 0.0), 1.0)
    if abs(soc - drawn.soc_arrival) < 1e-12:
        return Return(drawn, max(-stored_kwh, 0.0))
    balance_kwh = (drawn.soc_requested - soc) * battery_kwh / drawn.efficiency
    surplus_kwh = max(-balance_kwh, 0.0) if drawn.discharge_kw else 0.0
    session = replace(drawn, soc_arrival=soc, energy_kwh=max(balance_kwh, 0.0), surplus_kwh=surplus_kwh)
    return Return(session, max(-stored_kwh, 0.0))

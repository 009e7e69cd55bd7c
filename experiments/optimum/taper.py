"""A battery's taper, as bounds on its level that no real charge can break."""

import math
from collections.abc import Sequence

import numpy as np

from evcoord.agents.core.columns import DeviceColumns
from evcoord.agents.core.flexibility import Flexibility
from evcoord.agents.physics.charger import BAND, TRICKLE_ROOM, taper_time
from evcoord.agents.physics.session import Session
from evcoord.agents.physics.timeline import HOUR_US
from evcoord.network.arrays import Bools


def tapering(sessions: Sequence[Session]) -> Bools:
    """(sessions,) those that may charge beyond the knee."""
    return np.array([car.taper_soc < 1 and _top_soc(car) > car.taper_soc for car in sessions], bool)


def cap_levels(flexibility: Flexibility, sessions: Sequence[Session]) -> None:
    """No level is above that of charging at once. The slots are changed in place."""
    slots = flexibility.slots
    for at in np.flatnonzero(tapering(sessions)[slots["device"]]).tolist():
        slot = slots[at]
        car = sessions[slot["device"]]
        since_h = slot["start_h"] + slot["hours"] - car.arrival_us / HOUR_US
        slot["most_kwh"] = min(slot["most_kwh"], _at_once_kwh(car, since_h))


def add_rows(columns: DeviceColumns, sessions: Sequence[Session]) -> None:
    """In each interval a battery fills at most a share of the room that it has left."""
    slots = columns.flexibility.slots[columns.levelled]
    later = np.flatnonzero(tapering(sessions)[slots["device"]] & (np.diff(slots["device"], prepend=-1) == 0))
    lines = []
    for slot in slots[later]:
        car = sessions[slot["device"]]
        lines.append(_taper_line(car, _top_soc(car), slot["hours"] * slot["most_kw"] / car.max_kw))
    kept, full_kwh = np.array(lines).reshape(-1, 2).T
    rows, levels = np.arange(len(later)), columns.levels
    columns.programme.rows(-np.inf, (1 - kept) * full_kwh, (rows, levels[later], 1.0), (rows, levels[later - 1], -kept))


def _top_soc(car: Session) -> float:
    return car.soc_requested - car.balance_range_kwh[0] * car.efficiency / car.battery_kwh


def _at_once_kwh(car: Session, hours: float) -> float:
    """The level of a battery that tapers, after this long at all that it accepts."""
    per_soc_kwh, knee = car.battery_kwh / car.efficiency, 1 - car.taper_soc
    time = taper_time(0.0, car.soc_arrival, car.taper_soc) + hours * car.max_kw / per_soc_kwh
    trickle, late = min(TRICKLE_ROOM, knee), (time - car.taper_soc) / knee
    curve = math.log(knee / trickle)
    room = 1 - time if late < 0 else knee * math.exp(-late) if late < curve else trickle * (1 + curve - late)
    return max(1 - room - car.soc_arrival, 0.0) * per_soc_kwh


def _taper_line(car: Session, top_soc: float, hours: float) -> tuple[float, float]:
    """After these hours, at least a share of the room below a level is left: that share, and the level.

    The power accepted is at most the line from the knee to that at `top_soc`, which is the curve itself short of the
    trickle.
    """
    per_soc_kwh, knee = car.battery_kwh / car.efficiency, 1 - car.taper_soc
    fall = 1 - max(1 - top_soc, TRICKLE_ROOM) / knee
    if fall <= 1e-6:
        return 0.0, math.inf
    span = (top_soc - car.taper_soc) / fall
    # A band is crossed at its mean power, so a battery that starts inside one gains a little on the curve.
    kept = math.exp(-hours * car.max_kw / (span * per_soc_kwh) - BAND**2 / 7)
    return kept, (car.taper_soc + span - car.soc_arrival) * per_soc_kwh

"""What the optimum must know about batteries: how full each may be, how fast it fills, and its way-points.

A *level* is the energy gained since arrival, counted at the meter as requests are. Only cars that discharge, taper or
have way-points need one, at the end of each of their intervals.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from evcoord.agents.physics.charger import BAND, TRICKLE_ROOM, taper_time
from evcoord.agents.physics.session import Session
from evcoord.agents.physics.timeline import HOUR_US
from evcoord.network.arrays import Floats, Ints

_Row = tuple[dict[int, float], float, float]


@dataclass(frozen=True, eq=False)
class Storage:
    """Rows over the columns: slots, then levels, then each way-point's shortfall."""

    level_kwh: Floats
    """(levels, 2) least and most."""
    session: Ints
    """(levels,) in order."""
    waypoints: int
    matrix: sparse.csr_array
    bounds: Floats
    """(rows, 2)"""
    _gains: sparse.csr_array
    _chains: Ints
    _waypoint_of: Ints

    def waypoint_unmet_kwh(self, kw: Floats) -> float:
        """The shortfall, summed over the way-points, of these slot powers."""
        running = np.concatenate([[0.0], np.cumsum(self._gains @ kw)])
        columns = np.concatenate([kw, running[1:] - running[self._chains], np.zeros(self.waypoints)])
        asked, missing_kwh = self._waypoint_of >= 0, np.zeros(self.waypoints)
        np.maximum.at(missing_kwh, self._waypoint_of[asked], (self.bounds[:, 0] - self.matrix @ columns)[asked])
        return float(missing_kwh.sum())


def storage_of(
    sessions: Sequence[Session], session: Ints, spans_us: Ints, gain_kwh: Floats, max_kw: Floats, end_us: int
) -> Storage:
    """Each slot's session, interval as (slots, 2), level gained for each kW, and rating; a session's are in order."""
    slots, order = len(session), np.argsort(session, kind="stable")
    first = np.searchsorted(session[order], np.arange(len(sessions) + 1))
    rows, gains = list[_Row](), list[dict[int, float]]()
    level_kwh, chains = list[tuple[float, float]](), list[int]()
    owners = list[int]()
    asks: list[list[tuple[dict[int, float], float]]] = []
    for index, car in enumerate(sessions):
        least_kwh, most_kwh = car.balance_range_kwh
        top_soc = car.soc_requested - least_kwh * car.efficiency / car.battery_kwh if car.taper_soc < 1 else 0.0
        if not (car.discharge_kw or car.waypoints or top_soc > car.taper_soc):
            continue
        own = order[first[index] : first[index + 1]]
        charging, giving = own[gain_kwh[own] > 0].tolist(), own[gain_kwh[own] < 0].tolist()
        chain = len(chains)
        for place, slot in enumerate(charging):
            both = [slot, *giving[place : place + 1]]
            gains.append({each: gain_kwh[each] for each in both})
            level = slots + chain + place
            rows.append((gains[-1] | {level: -1.0} | ({level - 1: 1.0} if place else {}), 0.0, 0.0))
            if giving:  # A car may do both in one interval, but only in turn.
                rows.append(({each: 1 / max_kw[each] for each in both}, -np.inf, 1.0))
            top_kwh = car.energy_kwh - least_kwh
            if top_soc > car.taper_soc:
                from_us, until_us = spans_us[slot].clip(max(car.arrival_us, 0), car.departure_us).tolist()
                top_kwh = min(top_kwh, _at_once_kwh(car, (until_us - car.arrival_us) / HOUR_US))
                kept, full_kwh = _taper_line(car, top_soc, (until_us - from_us) / HOUR_US)
                if place:
                    rows.append(({level: 1.0, level - 1: -kept}, -np.inf, (1 - kept) * full_kwh))
            level_kwh.append((min(car.energy_kwh - most_kwh, 0.0), top_kwh))
            owners.append(index)
            chains.append(chain)
        for time_us, soc in car.waypoints:
            if time_us > min(car.departure_us, end_us):
                continue
            wanted_kwh = (soc - car.soc_arrival) * car.battery_kwh / car.efficiency
            done = int(np.searchsorted(spans_us[charging, 1], time_us, side="right"))
            before = {slots + chain + done - 1: 1.0} if done else {}
            asks.append([(before, wanted_kwh)])
            if done < len(charging) and spans_us[slot := charging[done], 0] < time_us:
                # Inside an interval, the best case is that its charging all comes first.
                reach_kwh = car.max_kw * (time_us - max(spans_us[slot, 0], car.arrival_us)) / HOUR_US
                asks[-1] = [(before | {slot: gain_kwh[slot]}, wanted_kwh), (before, wanted_kwh - reach_kwh)]
    waypoint_of = [-1] * len(rows)
    for number, ask in enumerate(asks):
        rows += [(terms | {slots + len(chains) + number: 1.0}, kwh, np.inf) for terms, kwh in ask]
        waypoint_of += [number] * len(ask)
    return Storage(
        np.array(level_kwh).reshape(-1, 2),
        np.array(owners, np.int64),
        len(asks),
        _matrix([row[0] for row in rows], slots + len(chains) + len(asks)),
        np.array([row[1:] for row in rows]).reshape(-1, 2),
        _matrix(gains, slots),
        np.array(chains, np.int64),
        np.array(waypoint_of, np.int64),
    )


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


def _matrix(rows: list[dict[int, float]], columns: int) -> sparse.csr_array:
    values = np.array([value for row in rows for value in row.values()], float)
    places = np.array([column for row in rows for column in row], np.int64)
    return sparse.csr_array((values, places, np.cumsum([0, *map(len, rows)])), shape=(len(rows), columns))

"""What the optimum must know about batteries: how full each may be, and its way-points.

A *level* is the energy gained since arrival, counted at the meter as requests are. Only cars that discharge or have
way-points need one, at the end of each of their intervals.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from evcoord.agents.physics.session import Session
from evcoord.agents.physics.timeline import HOUR_US
from evcoord.network.arrays import Floats, Ints

_Row = tuple[dict[int, float], float, float]


@dataclass(frozen=True, eq=False)
class Storage:
    """Rows over the columns: slots, then levels, then each way-point's shortfall."""

    level_kwh: Floats
    """(levels, 2) least and most."""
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
    asks: list[list[tuple[dict[int, float], float]]] = []
    for index, car in enumerate(sessions):
        if not (car.discharge_kw or car.waypoints):
            continue
        own = order[first[index] : first[index + 1]]
        charging, giving = own[gain_kwh[own] > 0].tolist(), own[gain_kwh[own] < 0].tolist()
        least_kwh, most_kwh = car.balance_range_kwh
        chain = len(chains)
        for place, slot in enumerate(charging):
            both = [slot, *giving[place : place + 1]]
            gains.append({each: gain_kwh[each] for each in both})
            level = slots + chain + place
            rows.append((gains[-1] | {level: -1.0} | ({level - 1: 1.0} if place else {}), 0.0, 0.0))
            if giving:  # A car may do both in one interval, but only in turn.
                rows.append(({each: 1 / max_kw[each] for each in both}, -np.inf, 1.0))
            level_kwh.append((min(car.energy_kwh - most_kwh, 0.0), car.energy_kwh - least_kwh))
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
        len(asks),
        _matrix([row[0] for row in rows], slots + len(chains) + len(asks)),
        np.array([row[1:] for row in rows]).reshape(-1, 2),
        _matrix(gains, slots),
        np.array(chains, np.int64),
        np.array(waypoint_of, np.int64),
    )


def _matrix(rows: list[dict[int, float]], columns: int) -> sparse.csr_array:
    values = np.array([value for row in rows for value in row.values()], float)
    places = np.array([column for row in rows for column in row], np.int64)
    return sparse.csr_array((values, places, np.cumsum([0, *map(len, rows)])), shape=(len(rows), columns))

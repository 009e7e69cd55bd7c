"""An aggregator's record of the cars that still want energy or can give some, one row a session."""

from typing import Any

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints, Records, frozen

from ..economics import Objective
from ..messages import PlugIn
from ..physics.timeline import HOUR_US

STATED = (
    *("discharge_kw", "requested_kwh", "efficiency", "battery_kwh", "soc_requested"),
    *("cost_weight", "wait_weight", "bid", "discharge_efficiency", "soc_min", "soc_max"),
    *("min_kw", "step_kw", "taper_soc"),
)
"""The fields of a car that are also those of `SchedulerView`."""
_CAR = np.dtype(
    [(name, float) for name in ("max_kw", *STATED, "least_kwh", "most_kwh")]
    + [(name, np.int64) for name in ("meter", "place", "arrival_us", "departure_us")]
)
_ORDER = np.dtype([("kw", float), ("reason", np.int64), ("limit", np.int64), ("firm", bool)], align=True)


class Roster:
    """Arrivals and departures are noted at once, and enter the arrays together in `update`."""

    def __init__(self, objective: Objective, nodes: Ints) -> None:
        self._objective = objective
        self._place = {node: place for place, node in enumerate(nodes.tolist())}
        self._arrived: dict[str, tuple[PlugIn, str, int]] = {}
        self._gone: set[str] = set()
        self._present: set[str] = set()
        self.sessions: list[str] = []
        self.evs: list[str] = []
        self.buses: list[str] = []
        self.preference: list[str] = []
        self.waypoints: list[tuple[tuple[int, float], ...]] = []
        self.cars: Records = frozen(np.zeros(0, _CAR))
        """What each car stated. `place` is its index among the aggregator's nodes."""
        self.orders: Records = np.zeros(0, _ORDER)
        """The set-point that each was last sent, and whether its booking is firm."""
        self.plan_kw: Floats = np.zeros((0, 1))
        """(sessions, steps from the current one)"""

    def __len__(self) -> int:
        return len(self.sessions)

    def __contains__(self, session: str) -> bool:
        return session in self._present or session in self._arrived

    @property
    def outdated(self) -> bool:
        return bool(self._arrived or self._gone)

    @property
    def meters(self) -> list[int]:
        return [*self.cars["meter"].tolist(), *(message.meter for message, _, _ in self._arrived.values())]

    def add(self, message: PlugIn, ev: str, now_us: int) -> None:
        self._arrived[message.session] = (message, ev, now_us)

    def remove(self, session: str) -> bool:
        """Says whether a plan is affected."""
        if self._arrived.pop(session, None) or session not in self._present:
            return False
        self._present.remove(session)
        self._gone.add(session)
        return True

    def stop(self, session: str) -> bool:
        """Note that a car has stopped by itself; only a V2G car stays. Says whether a plan is affected."""
        if session not in self._present:
            return session in self._arrived and not self._arrived[session][0].car.discharge_kw and self.remove(session)
        row = self.sessions.index(session)
        if not self.cars["discharge_kw"][row]:
            return self.remove(session)
        self.orders["kw"][row] = 0.0
        return True

    def update(self) -> int:
        """Bring the arrays up to date, and say how many rows at their end are new."""
        texts: tuple[list[Any], ...] = (self.sessions, self.evs, self.buses, self.preference, self.waypoints)
        stays = np.ones(len(self), bool)
        for row in sorted(map(self.sessions.index, self._gone), reverse=True):
            stays[row] = False
            for column in texts:
                del column[row]
        new = len(self._arrived)
        self.cars, self.orders, self.plan_kw = (_kept(a, stays, new) for a in (self.cars, self.orders, self.plan_kw))
        for row, (message, ev, now_us) in enumerate(self._arrived.values(), len(self)):
            car = message.car
            for column, text in zip(texts, (car.id, ev, message.bus, car.preference, car.waypoints), strict=True):
                column.append(text)
            self.cars[row], self.orders[row] = self._row(message, now_us), (0.0, -1, -1, False)
        frozen(self.cars)
        self._present.update(self._arrived)
        self._arrived, self._gone = {}, set()
        return new

    def planned_kw(self, steps: int) -> Floats:
        """(sessions, steps): the plan, cut or padded with zeros."""
        plan_kw = np.zeros((len(self), steps))
        plan_kw[:, : self.plan_kw.shape[1]] = self.plan_kw[:, :steps]
        return plan_kw

    def next_step(self) -> None:
        self.plan_kw = self.plan_kw[:, 1:].copy() if self.plan_kw.shape[1] > 1 else np.zeros(self.plan_kw.shape)

    def _row(self, message: PlugIn, now_us: int) -> tuple[float, ...]:
        car = message.car
        weights = self._objective.weights(car.preference, (car.departure_us - now_us) / HOUR_US)
        battery = (car.efficiency, car.battery_kwh, car.soc_requested)
        stated = (car.max_kw, car.discharge_kw, car.energy_kwh, *battery, *weights, car.bid, car.discharge_efficiency)
        stay = (message.meter, self._place[car.node], now_us, car.departure_us)
        return (
            *stated,
            car.soc_min,
            car.soc_max,
            car.min_kw,
            car.step_kw,
            car.taper_soc,
            *car.balance_range_kwh,
            *stay,
        )


def _kept(rows: Records, stays: Bools, new: int) -> Records:
    """Those that stay, and then empty rows for the newcomers."""
    rows = rows.compress(stays, 0)
    rows.resize((len(rows) + new, *rows.shape[1:]), refcheck=False)
    return rows

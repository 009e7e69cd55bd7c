"""An aggregator's record of the cars that still want energy or can give some, one row a session."""

from typing import Any

import numpy as np

from evcoord.network.arrays import Floats, Ints, frozen

from .messages import PlugIn
from .objective import Objective
from .timeline import HOUR_US

STATED = (
    *("max_kw", "discharge_kw", "requested_kwh", "efficiency", "battery_kwh", "soc_requested"),
    *("cost_weight", "wait_weight", "bid", "discharge_efficiency", "soc_min", "soc_max"),
)
"""The first columns of the table, named as in `SchedulerView`."""
MAX_KW, DISCHARGE_KW, _, EFFICIENCY, BATTERY_KWH, SOC_REQUESTED = range(6)
METER, PLACE, ARRIVAL_US, DEPARTURE_US, LEAST_KWH, MOST_KWH = range(len(STATED), len(STATED) + 6)
SETPOINT_KW, REASON, LIMIT, FIRM = range(4)
"""The columns of the state: what was last sent, and whether the car's booking is firm."""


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
        self.table: Floats = frozen(np.zeros((0, MOST_KWH + 1)))
        """(sessions, columns) of what each car stated. `PLACE` is its index among the aggregator's nodes."""
        self.state: Floats = np.zeros((0, FIRM + 1))
        self.plan_kw: Floats = np.zeros((0, 1))
        """(sessions, steps from the current one)"""

    def __len__(self) -> int:
        return len(self.sessions)

    def __contains__(self, session: str) -> bool:
        return session in self._present or session in self._arrived

    @property
    def outdated(self) -> bool:
        return bool(self._arrived or self._gone)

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
            return session in self._arrived and not self._arrived[session][0].discharge_kw and self.remove(session)
        row = self.sessions.index(session)
        if not self.table[row, DISCHARGE_KW]:
            return self.remove(session)
        self.state[row, SETPOINT_KW] = 0.0
        return True

    def update(self) -> int:
        """Bring the arrays up to date, and say how many rows at their end are new."""
        texts: tuple[list[Any], ...] = (self.sessions, self.evs, self.buses, self.preference, self.waypoints)
        new = list(self._arrived.values())
        if self._gone:
            stays = np.ones(len(self), bool)
            for row in sorted(map(self.sessions.index, self._gone), reverse=True):
                stays[row] = False
                for column in texts:
                    del column[row]
            self.table, self.state, self.plan_kw = (
                a.compress(stays, 0) for a in (self.table, self.state, self.plan_kw)
            )
        if new:
            for car, ev, _ in new:
                for column, text in zip(texts, (car.session, ev, car.bus, car.preference, car.waypoints), strict=True):
                    column.append(text)
            self.table = np.concatenate([self.table, [self._row(car, now_us) for car, _, now_us in new]])
            self.state = np.concatenate([self.state, [(0.0, -1.0, -1.0, 0.0)] * len(new)])
            self.plan_kw = np.concatenate([self.plan_kw, np.zeros((len(new), self.plan_kw.shape[1]))])
        frozen(self.table)
        self._present.update(self._arrived)
        self._arrived, self._gone = {}, set()
        return len(new)

    def planned_kw(self, steps: int) -> Floats:
        """(sessions, steps): the plan, cut or padded with zeros."""
        plan_kw = np.zeros((len(self), steps))
        plan_kw[:, : self.plan_kw.shape[1]] = self.plan_kw[:, :steps]
        return plan_kw

    def next_step(self) -> None:
        self.plan_kw = self.plan_kw[:, 1:].copy() if self.plan_kw.shape[1] > 1 else np.zeros(self.plan_kw.shape)

    def _row(self, car: PlugIn, now_us: int) -> tuple[float, ...]:
        weights = self._objective.weights(car.preference, (car.departure_us - now_us) / HOUR_US)
        battery = (car.efficiency, car.battery_kwh, car.soc + car.need_kwh * car.efficiency / car.battery_kwh)
        stated = (car.max_kw, car.discharge_kw, car.need_kwh, *battery, *weights, car.bid, car.discharge_efficiency)
        stay = (car.meter, self._place[car.node], now_us, car.departure_us)
        return (*stated, car.soc_min, car.soc_max, *stay, *car.balance_range_kwh)

"""An aggregator's record of the cars that still want energy or can give some, one row a session."""

from operator import attrgetter
from typing import Any

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints, Records

from ..core.devices import FROM_SESSION, devices_from
from ..core.objective import Objective
from ..messages import PlugIn
from ..physics.timeline import HOUR_US

_STAY = np.dtype(
    [
        ("arrival_us", np.int64),
        ("departure_us", np.int64),
        ("allowed_kw", float),  # on unreliable links, the highest set-point that it may still be following
        ("new", bool),  # it has not been in a request yet
        ("firm", bool),  # its booking has been through a round
    ],
    align=True,
)
_ORDER = np.dtype([("kw", float), ("reason", np.int64), ("limit", np.int64), ("words", np.int64)])
"""`words` is the number of the reason that a policy gave, or 0."""
_STATED = [*FROM_SESSION, "cost_weight", "wait_weight", "id", "place"]
_of_session = attrgetter(*FROM_SESSION.values())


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
        self.cars: Records = devices_from(0, {})
        """Each as it was on arrival. Its `place` is its index among the aggregator's nodes."""
        self.stays: Records = np.zeros(0, _STAY)
        self.orders: Records = np.zeros(0, _ORDER)
        """What each is to draw, and why."""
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
        return [*self.cars["id"].tolist(), *(message.meter for message, _, _ in self._arrived.values())]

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

    def withdraw_sale(self, session: str) -> tuple[int, float]:
        """Take a car's discharge out of the present step. Returns its place, and the kW that it was to give."""
        if session not in self._present or not self.cars["discharge_kw"].any():
            return 0, 0.0
        row = self.sessions.index(session)
        kw = max(-self.plan_kw[row, 0], 0.0)
        self.plan_kw[row, 0] += kw
        return self.cars["place"][row], kw

    def update(self) -> None:
        texts: tuple[list[Any], ...] = (self.sessions, self.evs, self.buses, self.preference, self.waypoints)
        kept = np.ones(len(self), bool)
        for row in sorted(map(self.sessions.index, self._gone), reverse=True):
            kept[row] = False
            for column in texts:
                del column[row]
        arrays = (self.cars, self.stays, self.orders, self.plan_kw)
        self.cars, self.stays, self.orders, self.plan_kw = (_kept(rows, kept, len(self._arrived)) for rows in arrays)
        for row, (message, ev, now_us) in enumerate(self._arrived.values(), len(self)):
            car = message.car
            for column, text in zip(texts, (car.id, ev, message.bus, car.preference, car.waypoints), strict=True):
                column.append(text)
            weights = self._objective.weights(car.preference, (car.departure_us - now_us) / HOUR_US)
            self.cars[_STATED][row] = (*_of_session(car), *weights, message.meter, self._place[car.node])
            self.stays[row] = now_us, car.departure_us, 0.0, True, False
            self.orders[row] = 0.0, -1, -1, 0
        self._present.update(self._arrived)
        self._arrived, self._gone = {}, set()

    def planned_kw(self, steps: int) -> Floats:
        """(sessions, steps): the plan, cut or padded with zeros."""
        plan_kw = np.zeros((len(self), steps))
        plan_kw[:, : self.plan_kw.shape[1]] = self.plan_kw[:, :steps]
        return plan_kw

    def follow(self, ids: Ints, plan_kw: Floats) -> None:
        """Take over the DNO's plan for these devices. Some may have left since, and others come."""
        if np.array_equal(ids, self.cars["id"]):
            self.plan_kw = plan_kw.copy()
        else:
            _, rows, theirs = np.intersect1d(self.cars["id"], ids, return_indices=True)
            self.plan_kw = np.zeros((len(self), plan_kw.shape[1]))
            self.plan_kw[rows] = plan_kw[theirs]

    def next_step(self) -> None:
        self.plan_kw = self.plan_kw[:, 1:].copy() if self.plan_kw.shape[1] > 1 else np.zeros(self.plan_kw.shape)


def _kept(rows: Records, kept: Bools, new: int) -> Records:
    """Those that are kept, and then empty rows for the newcomers."""
    rows = rows.compress(kept, 0)
    rows.resize((len(rows) + new, *rows.shape[1:]), refcheck=False)
    return rows

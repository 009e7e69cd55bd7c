"""An aggregator's record of the cars that still want energy or can give some, one row a session."""

import numpy as np

from evcoord.network.arrays import Floats, frozen

from .messages import PlugIn
from .objective import Objective
from .timeline import HOUR_US

_FACTS = np.dtype(
    [
        ("meter", np.int64),
        ("node", np.int64),
        ("arrival_us", np.int64),
        ("departure_us", np.int64),
        ("max_kw", float),
        ("requested_kwh", float),
        ("efficiency", float),
        ("battery_kwh", float),
        ("soc_arrival", float),
        ("cost_weight", float),
        ("wait_weight", float),
        *((name, float) for name in ("bid", "discharge_kw", "discharge_efficiency", "soc_min", "soc_max")),
        ("least_kwh", float),
        ("most_kwh", float),
    ]
)
_STATE = np.dtype([("setpoint_kw", float), ("reason", np.int64), ("limit", np.int64), ("firm", bool)])


class Roster:
    """Arrivals and departures are noted at once, and enter the arrays together in `update`."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._arrived: dict[str, tuple[PlugIn, str, int]] = {}
        self._gone: set[str] = set()
        self.cars: list[tuple[PlugIn, str, int]] = []
        """Each session's message, its EV and the time it came."""
        self.sessions: tuple[str, ...] = ()
        self.facts = frozen(np.zeros(0, _FACTS))
        self.state = np.zeros(0, _STATE)
        self.plan_kw: Floats = np.zeros((0, 1))
        """(sessions, steps from the current one)"""

    def __len__(self) -> int:
        return len(self.cars)

    def add(self, message: PlugIn, ev: str, now_us: int) -> None:
        self._arrived[message.session] = (message, ev, now_us)

    def remove(self, session: str) -> bool:
        """Whether the session was on the roster."""
        if self._arrived.pop(session, None) or session in self._gone or session not in self.sessions:
            return False
        self._gone.add(session)
        return True

    def stop(self, session: str) -> bool:
        """Note that a car has stopped by itself; only a V2G car stays. Says whether a plan is affected."""
        if session in self._arrived:
            return False if self._arrived[session][0].discharge_kw else self.remove(session)
        row = self.sessions.index(session) if session in self.sessions else None
        if row is None or not self.facts["discharge_kw"][row]:
            return self.remove(session)
        self.state["setpoint_kw"][row] = 0.0
        return True

    def update(self) -> int:
        """Bring the arrays up to date, and say how many rows at their end are new."""
        new = list(self._arrived.values())
        if self._gone:
            stays = np.array([session not in self._gone for session in self.sessions])
            self.cars = [car for car in self.cars if car[0].session not in self._gone]
            self.facts, self.state, self.plan_kw = self.facts[stays], self.state[stays], self.plan_kw[stays]
        if new:
            self.cars += new
            self.facts = _extended(self.facts, [self._facts(message, now_us) for message, _, now_us in new])
            self.state = _extended(self.state, [(0.0, -1, -1, False)] * len(new))
            self.plan_kw = np.concatenate([self.plan_kw, np.zeros((len(new), self.plan_kw.shape[1]))])
        if new or self._gone:
            self.sessions = tuple(message.session for message, _, _ in self.cars)
            frozen(self.facts)
            self._arrived, self._gone = {}, set()
        return len(new)

    def planned_kw(self, steps: int) -> Floats:
        """(sessions, steps): the plan, cut or padded with zeros."""
        plan_kw = np.zeros((len(self), steps))
        known = min(steps, self.plan_kw.shape[1])
        plan_kw[:, :known] = self.plan_kw[:, :known]
        return plan_kw

    def next_step(self) -> None:
        self.plan_kw = self.plan_kw[:, 1:]

    def _facts(self, car: PlugIn, now_us: int) -> tuple[float, ...]:
        weights = self._objective.weights(car.preference, (car.departure_us - now_us) / HOUR_US)
        battery = (car.efficiency, car.battery_kwh, car.soc)
        v2g = (car.discharge_kw, car.discharge_efficiency, car.soc_min, car.soc_max, *car.balance_range_kwh)
        stay = (car.meter, car.node, now_us, car.departure_us)
        return (*stay, car.max_kw, car.need_kwh, *battery, *weights, car.bid, *v2g)


def _extended(array: np.ndarray, rows: list) -> np.ndarray:  # type: ignore[type-arg]
    # np.concatenate spends ten times as long comparing the fields of structured arrays.
    longer = np.empty(len(array) + len(rows), array.dtype)
    longer[: len(array)], longer[len(array) :] = array, rows
    return longer

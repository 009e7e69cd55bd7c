"""Builds the view that an aggregator shows its scheduler."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints, Records, frozen
from evcoord.network.jit import jit

from ..physics.session import Session
from ..physics.timeline import HOUR_US
from ..policies.views import BID, Bids, Expected
from .outlook import Outlook
from .roster import STATED, Roster

_FORECAST = ("max_kw", "battery_kwh", "efficiency", "discharge_kw", "discharge_efficiency", "soc_min", "soc_max")


def cars_in_view(roster: Roster, outlook: Outlook, rows: Ints) -> dict[str, Any]:
    """The fields of a `SchedulerView` that describe these rows of the roster."""
    cars, now, plan_kw = roster.cars, outlook.now, roster.planned_kw(len(outlook.step_h))
    texts: list[list[Any]] = [roster.sessions, roster.buses, roster.preference, roster.waypoints]
    if len(rows) < len(roster):
        cars, now, plan_kw = frozen(cars[rows]), frozen(now[rows]), plan_kw[rows]
        texts = [[column[row] for row in rows] for column in texts]
    if any(texts[-1]):
        texts[-1] = [_ahead(waypoints, outlook.time_us) for waypoints in texts[-1]]
    fields: dict[str, Any] = {name: cars[name] for name in STATED}
    fields.update(zip(("sessions", "buses", "preference", "waypoints"), map(tuple, texts), strict=True))
    fields.update(
        {name: frozen(now[name].copy()) for name in ("need_kwh", "max_kw", "arrival_h", "departure_h", "soc")}
    )
    fields["planned_kw"] = frozen(plan_kw)
    return fields


def bids_of(roster: Roster, outlook: Outlook, new: Bools, at_round: bool) -> Bids | None:
    """None if a car discharges, has a way-point ahead or ignores its set-point, which a bid cannot say."""
    if (
        outlook.any_fixed
        or roster.cars["discharge_kw"].any()
        or any(_ahead(own, outlook.time_us) for own in roster.waypoints if own)
    ):
        return None
    return Bids(
        roster.cars["place"],
        frozen(_bids(roster.cars, outlook.now, new)),
        frozen(roster.planned_kw(len(outlook.step_h))),
        at_round,
    )


@jit
def _bids(cars: Records, now: Records, new: Bools) -> Records:
    bids = np.zeros(len(cars), BID)
    for car in range(len(cars)):
        bid, own, state = bids[car], cars[car], now[car]
        bid.need_kwh, bid.max_kw, bid.departure_h = state.need_kwh, state.max_kw, state.departure_h
        bid.requested_kwh, bid.cost_weight, bid.wait_weight = own.requested_kwh, own.cost_weight, own.wait_weight
        bid.min_kw, bid.step_kw, bid.least_kw, bid.new = (
            own.min_kw,
            own.step_kw,
            min(own.min_kw, state.kw) if state.locked_h and state.kw > 0 else 0.0,
            new[car],
        )
    return bids


def expected_in_view(sessions: Sequence[Session], labels: Sequence[str], now_us: int, end_us: int) -> Expected | None:
    if not sessions:
        return None

    def column(name: str) -> Floats:
        return frozen(np.array([getattr(session, name) for session in sessions], float))

    return Expected(
        sessions=tuple(session.id for session in sessions),
        buses=tuple(labels[session.node] for session in sessions),
        need_kwh=column("energy_kwh"),
        arrival_h=frozen((column("arrival_us") - now_us) / HOUR_US),
        departure_h=frozen((np.minimum(column("stated_departure_us"), end_us) - now_us) / HOUR_US),
        soc=column("soc_arrival"),
        **{name: column(name) for name in _FORECAST},
    )


def _ahead(waypoints: tuple[tuple[int, float], ...], now_us: int) -> tuple[tuple[float, float], ...]:
    return tuple(((time_us - now_us) / HOUR_US, soc) for time_us, soc in waypoints if time_us > now_us)

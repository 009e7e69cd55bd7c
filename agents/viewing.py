"""Builds the view that an aggregator shows its scheduler."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evcoord.network.arrays import Floats, Ints, frozen

from .outlook import Outlook
from .policies.views import Expected
from .roster import Roster
from .session import Session
from .timeline import HOUR_US

_AS_STATED = (
    *("requested_kwh", "battery_kwh", "efficiency", "cost_weight", "wait_weight", "bid"),
    *("discharge_kw", "discharge_efficiency", "soc_min", "soc_max"),
)


def cars_in_view(roster: Roster, outlook: Outlook, rows: Ints, now_us: int) -> dict[str, Any]:
    """The fields of a `SchedulerView` that describe these rows of the roster."""
    everyone = len(rows) == len(roster)

    def own(array: Any) -> Any:
        return frozen(array if everyone else array[rows])

    cars = [car[0] for car in (roster.cars if everyone else map(roster.cars.__getitem__, rows))]
    facts = own(roster.facts)
    soc_per_kwh = facts["efficiency"] / facts["battery_kwh"]
    soc_requested = facts["soc_arrival"] + facts["requested_kwh"] * soc_per_kwh
    return {name: facts[name] for name in _AS_STATED} | {
        "sessions": tuple([car.session for car in cars]),
        "buses": tuple([car.bus for car in cars]),
        "preference": tuple([car.preference for car in cars]),
        "waypoints": tuple([car.waypoints and _ahead(car.waypoints, now_us) for car in cars]),
        "need_kwh": own(outlook.need_kwh),
        "max_kw": own(outlook.max_kw),
        "arrival_h": frozen((facts["arrival_us"] - now_us) / HOUR_US),
        "departure_h": own(outlook.departure_h),
        "soc": frozen(soc_requested - own(outlook.balance_kwh) * soc_per_kwh),
        "soc_requested": frozen(soc_requested),
        "hours": own(outlook.hours),
        "planned_kw": own(roster.planned_kw(len(outlook.step_h))),
    }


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
        **{name: column(name) for name in ("max_kw", "battery_kwh", "efficiency", *_AS_STATED[-4:])},
    )


def _ahead(waypoints: tuple[tuple[int, float], ...], now_us: int) -> tuple[tuple[float, float], ...]:
    return tuple(((time_us - now_us) / HOUR_US, soc) for time_us, soc in waypoints if time_us > now_us)

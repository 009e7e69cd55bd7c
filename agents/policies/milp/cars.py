"""The cars that the MILP plans for: those plugged in, then those expected."""

from dataclasses import dataclass

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints

from ..views import SchedulerView

SLIGHT = 1e-6


@dataclass(frozen=True, eq=False)
class Cars:
    """Fields are (cars,). Energy is counted as requests are: at the meter, while charging at the rating."""

    present: int
    """The first so many are the sessions of the view."""
    sessions: tuple[str, ...]
    buses: tuple[str, ...]
    """The distinct buses, sorted."""
    place: Ints
    """Indices into `buses`."""
    arrival_h: Floats
    hours: Floats
    """(cars, steps) plugged in."""
    max_kw: Floats
    discharge_kw: Floats
    drain_kw: Floats
    """How fast the need grows while it discharges."""
    need_kwh: Floats
    """Negative for a V2G car beyond its request."""
    room_kwh: Floats
    spare_kwh: Floats
    """What it may still give: 0 once it has begun to charge."""
    waypoints: list[tuple[int, float, float]]
    """The car, hours from now, and the energy to be gained by then."""


def cars_of(view: SchedulerView, has_charged: Bools, margin_h: Floats) -> Cars:
    groups = (view,) if view.expected is None else (view, view.expected)

    def joined(name: str) -> Floats:
        return np.concatenate([getattr(group, name) for group in groups])

    present, soc, discharge_kw = len(view.sessions), joined("soc"), joined("discharge_kw")
    per_soc_kwh, two_way, need_kwh = joined("battery_kwh") / joined("efficiency"), discharge_kw > 0, joined("need_kwh")
    need_kwh[:present] = np.where(
        two_way[:present], (view.soc_requested - view.soc) * per_soc_kwh[:present], view.need_kwh
    )
    drain_kw = discharge_kw / joined("discharge_efficiency") / joined("efficiency")
    drain_kw[:present] = np.where(two_way[:present], -view.stored_kw(-view.discharge_kw) / view.efficiency, 0.0)
    spare_kwh = np.where(two_way, np.maximum(soc - joined("soc_min"), 0.0) * per_soc_kwh, 0.0)
    spare_kwh[:present] *= ~has_charged
    room_kwh = np.where(two_way, np.maximum((joined("soc_max") - soc) * per_soc_kwh, need_kwh), need_kwh)

    ends_h, arrival_h, departure_h = view.step_h.cumsum(), joined("arrival_h"), joined("departure_h")
    departure_h[:present] -= margin_h
    hours = np.minimum(departure_h[:, None], ends_h) - np.maximum(arrival_h[:, None], ends_h - view.step_h)
    hours[hours < 1e-9] = 0.0
    after_h = np.maximum(departure_h - np.maximum(arrival_h, ends_h[-1]), 0.0)
    waypoints = [
        (car, in_h, min((least - soc[car]) * per_soc_kwh[car], room_kwh[car]))
        for car, own in enumerate(view.waypoints)
        for in_h, least in own
        if in_h > 0
    ]
    buses, place = np.unique([bus for group in groups for bus in group.buses], return_inverse=True)
    return Cars(
        present=present,
        sessions=tuple(name for group in groups for name in group.sessions),
        buses=tuple(buses.tolist()),
        place=place,
        arrival_h=arrival_h,
        hours=hours,
        max_kw=joined("max_kw"),
        discharge_kw=discharge_kw,
        drain_kw=drain_kw,
        need_kwh=need_kwh - after_h * joined("max_kw"),  # the rest can wait until past the horizon
        room_kwh=room_kwh,
        spare_kwh=spare_kwh,
        waypoints=waypoints,
    )

"""The cars that the MILP plans for: those plugged in, then those expected."""

from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Bools, Records

from ...core.devices import IN_VIEW, devices_from, waypoints_of
from ...core.flexibility import Flexibility, flexibility_of
from ..views import Expected, SchedulerView

SLIGHT = 1e-6


class Cars(NamedTuple):
    flexibility: Flexibility
    """A car's place is its index in `buses`. Each minds only the cost."""
    present: int
    """The first so many are the sessions of the view."""
    buses: tuple[str, ...]
    """The distinct buses, sorted."""


def cars_of(view: SchedulerView, has_charged: Bools) -> Cars:
    """Those that have begun to charge may no longer discharge."""
    devices, buses = view.flexibility.devices.copy(), list(view.buses)
    # It discharges at its rating, where a battery's circuit may lose more than is stated.
    gives, drained_kw = view.discharge_kw > 0, -view.stored_kw(-view.discharge_kw)
    devices["discharge_efficiency"][gives] = view.discharge_kw[gives] / drained_kw[gives]
    devices["soc_min"][has_charged] = devices["soc"][has_charged]
    if view.expected:
        devices = np.concatenate([devices, _expected(view.expected)], dtype=devices.dtype)
        buses += view.expected.buses
    distinct, devices["place"] = np.unique(buses, return_inverse=True)
    devices["cost_weight"], devices["wait_weight"] = 1.0, 0.0
    flexibility = flexibility_of(devices, view.step_h, waypoints_of(view.waypoints))
    return Cars(flexibility, len(view.sessions), tuple(distinct.tolist()))


def _expected(cars: Expected) -> Records:
    stated = {name: values for name, values in vars(cars).items() if name in IN_VIEW}
    soc_requested = cars.soc + cars.need_kwh * cars.efficiency / cars.battery_kwh
    return devices_from(len(cars.sessions), stated | {"requested_kwh": cars.need_kwh, "soc_requested": soc_requested})

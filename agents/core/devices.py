"""What a device states about itself at one instant. Its `Flexibility` follows from this alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evcoord.network.arrays import Records
from evcoord.network.jit import jit

from ..physics.session import Session
from ..physics.timeline import HOUR_US

IN_VIEW = (
    *("need_kwh", "requested_kwh", "max_kw", "arrival_h", "departure_h", "cost_weight", "wait_weight", "bid"),
    *("battery_kwh", "soc", "soc_requested", "efficiency", "taper_soc", "min_kw", "step_kw"),
    *("discharge_kw", "discharge_efficiency", "soc_min", "soc_max"),
)
"""The fields that a device shares with `SchedulerView`, which explains them."""
DEVICE = np.dtype(
    [
        *((name, float) for name in IN_VIEW),
        ("one_phase_kw", float),  # as in `Session`
        ("kw", float),  # what it draws now
        ("fixed_kw", float),  # what it will draw until it is full, if it ignores its set-points
        ("locked_h", float),  # how long its charger must still stay on, or off
        ("least_kw", float),  # what it must draw now for that reason
        ("stopped", float),  # 1 for a V2G car that can take no more, and -1 for one at its reserve
        ("id", np.int64),  # the number of its meter
        ("place", np.int64),  # its row in the weights of shared limits
        ("site_index", np.int64),  # the meter that it is behind, or -1
        ("stationary", bool),  # it is a site's battery
        ("new", bool),  # the DNO has not been told of it before
        ("pooled", bool),  # it stands for many cars
    ],
    align=True,
)
WAYPOINT = np.dtype([("device", np.int64), ("in_h", float), ("soc", float)])
NO_WAYPOINTS: Records = np.zeros(0, WAYPOINT)

_PLAIN = np.zeros(1, DEVICE)
for _name in ("cost_weight", "bid", "efficiency", "taper_soc", "discharge_efficiency", "soc_max"):
    _PLAIN[_name] = 1.0
_PLAIN["site_index"] = -1
for _name in ("battery_kwh", "soc", "soc_requested"):
    _PLAIN[_name] = np.nan

FROM_SESSION = {
    "need_kwh": "energy_kwh",
    "requested_kwh": "energy_kwh",
    "soc": "soc_arrival",
    **{name: name for name in (*IN_VIEW, "one_phase_kw", "site_index", "stationary") if hasattr(Session, name)},
}
"""For each field that a car states on arrival, the attribute of `Session` that holds it."""


def devices_from(count: int, fields: Mapping[str, ArrayLike | None]) -> Records:
    """A field that is left out, or None, is that of a plain car which minds only the cost."""
    devices = _PLAIN.repeat(count)
    for name, values in fields.items():
        if values is not None:
            devices[name] = values
    return devices


def devices_of(sessions: Sequence[Session], **fields: Any) -> Records:
    """Each car as it arrives, with hours from the start of the run and its node as its place."""
    stated = {name: [getattr(car, own) for car in sessions] for name, own in FROM_SESSION.items()}
    stays = {
        "arrival_h": np.array([car.arrival_us for car in sessions]) / HOUR_US,
        "departure_h": np.array([car.departure_us for car in sessions]) / HOUR_US,
        "place": [car.node for car in sessions],
    }
    return devices_from(len(sessions), stated | stays | fields)


@jit
def laxity_h(devices: Records) -> Any:
    """How long one device, or each of many, can wait and still finish at full power."""
    return devices.departure_h - devices.need_kwh / devices.max_kw


@jit
def is_relaxed(devices: Records) -> Any:
    """Whether one device, or each of many, needs under half of the rest of its stay."""
    return 2 * laxity_h(devices) > devices.departure_h


def waypoints_of(by_device: Sequence[Sequence[tuple[float, float]]]) -> Records:
    """From each device's pairs of hours and SoC."""
    if not any(by_device):
        return NO_WAYPOINTS
    return np.array([(device, in_h, soc) for device, own in enumerate(by_device) for in_h, soc in own], WAYPOINT)

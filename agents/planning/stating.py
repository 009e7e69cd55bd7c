"""Lets a scheduler state something else than the truth in its aggregator's request."""

from collections.abc import Callable
from typing import Any

import numpy as np

from evcoord.network.arrays import Floats, Records, frozen

from ..errors import AnswerError, numbers
from ..policies.views import PowerRequest

TIERS = ("floor_kw", "need_kw", "want_kw", "ceiling_kw")
OF_CARS = ("need_kwh", "max_kw", "departure_h", "cost_weight", "wait_weight")
_ABOVE_ZERO = ("max_kw", "departure_h")

Stating = Callable[[PowerRequest, bool], PowerRequest]
"""Gives the request to send, from the truthful one and whether it carries bids."""


def as_shown(devices: Records, buses: tuple[str, ...], tiers_kw: Floats) -> PowerRequest:
    tiers = dict(zip(TIERS, frozen(tiers_kw.copy()), strict=True))
    return PowerRequest(buses=buses, **tiers, **{name: frozen(devices[name].copy()) for name in OF_CARS})


def read_request(truthful: PowerRequest, bids: bool, answer: Any) -> PowerRequest:
    """With `bids`, the DNO plans the cars and reads no tier."""
    if answer is truthful:
        return truthful
    if not isinstance(answer, PowerRequest) or answer.buses != truthful.buses:
        raise AnswerError(f"returned {answer!r:.60} as its request; return `dataclasses.replace(truthful, ...)`")
    stated = {}
    for name in (*TIERS, *OF_CARS):
        try:
            stated[name] = values = numbers(getattr(answer, name), getattr(truthful, name).shape)
        except AnswerError as error:
            raise AnswerError(f"{error}, in the request's {name}") from None
        changed = values[values != getattr(truthful, name)]
        if (changed <= 0 if name in _ABOVE_ZERO else changed < 0).any():
            least = "above 0" if name in _ABOVE_ZERO else "0 or more"
            raise AnswerError(f"requested {name} = {changed.min():g}; it must be {least}")
    request = PowerRequest(buses=truthful.buses, **stated)
    if bids and differing(request, truthful, TIERS) and not differing(request, truthful, OF_CARS):
        raise AnswerError(
            f"changed only {', '.join(differing(request, truthful, TIERS))} of a request with bids, from which the DNO "
            f"reads only the cars; change one of {', '.join(OF_CARS)}, or set `bids = False` on the scheduler"
        )
    return request


def differing(stated: PowerRequest, truthful: PowerRequest, names: tuple[str, ...]) -> list[str]:
    return [name for name in names if not np.array_equal(getattr(stated, name), getattr(truthful, name))]


def stated_devices(devices: Records, stated: PowerRequest) -> Records:
    devices = devices.copy()
    devices["requested_kwh"] = np.maximum(devices["requested_kwh"] + (stated.need_kwh - devices["need_kwh"]), 0.0)
    for name in OF_CARS:
        devices[name] = getattr(stated, name)
    return devices


def stated_tiers_kw(tiers_kw: Floats, stated: PowerRequest, truthful: PowerRequest) -> Floats:
    """Those that follow from the stated cars, except where the scheduler has set them. Each is at least the last."""
    tiers_kw, own = tiers_kw.copy(), differing(stated, truthful, TIERS)
    for name in own:
        tiers_kw[TIERS.index(name)] = getattr(stated, name)
    for tier in reversed(range(len(TIERS) - 1)):  # A lower ceiling takes the tiers below down with it.
        if TIERS[tier] not in own:
            tiers_kw[tier] = np.minimum(tiers_kw[tier], tiers_kw[tier + 1])
    return np.maximum.accumulate(tiers_kw)

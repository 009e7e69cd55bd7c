"""The cars still to come, guessed from those that have come. The DNO keeps room for them."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Floats, Records

_RECENT_H = 1.0
_TREND_H = 1.5
_LIKELY, _POSSIBLE = (2.0, 0.8), (3.0, 0.2)
"""Arrivals are taken to come in a bell-shaped wave, so its trend says how much of it is left. These are its standard
deviation in hours, and by how many of those the trend lags."""
_AHEAD_H = 14.0


class Guess(NamedTuple):
    buses: list[str]
    cars: Records
    """Their bids, with `departure_h` from now."""
    counts: Floats
    """How many cars each stands for."""
    arrival_h: Floats


class Arrivals:
    def __init__(self) -> None:
        self._seen: deque[tuple[float, str, Records]] = deque()
        self._first_h = math.inf

    def note(self, now_h: float, buses: list[str], cars: Records) -> None:
        self._first_h = min(self._first_h, now_h)
        self._seen.extend((now_h, bus, car) for bus, car in zip(buses, cars.tolist(), strict=True))
        while self._seen and self._seen[0][0] < now_h - 24:
            self._seen.popleft()

    def guess(self, now_h: float, kind: Records) -> Guess:
        """Those of a day ago, once there are any; until then, more like the last hour's."""
        ago_h = now_h - np.array([seen[0] for seen in self._seen])
        daily = now_h - self._first_h >= 24
        chosen = np.flatnonzero((ago_h > 24 - _AHEAD_H) & (ago_h < 24) if daily else ago_h < _RECENT_H)
        buses, cars = [self._seen[at][1] for at in chosen], np.array([self._seen[at][2] for at in chosen], kind)
        cars["departure_h"] += 24 * daily - ago_h[chosen]
        if daily:
            return Guess(buses, cars, np.ones(len(cars)), 24 - ago_h[chosen])
        lately, before = ((ago_h // _TREND_H == span).sum() + 1 for span in (0, 1))
        likely_h, most_h = (
            np.minimum(_left_h(math.log(lately / before) / _TREND_H, *wave), cars["departure_h"].clip(0.0) / 2)
            for wave in (_LIKELY, _POSSIBLE)
        )
        # Those that are only possible ask for no step in particular, so they count only if the room could run out.
        spread, more = np.arange(len(cars)) * 0.618 % 1, cars[::2].copy()
        more["cost_weight"] = more["wait_weight"] = 0.0
        hours = np.append(likely_h, 2 * np.maximum(most_h - likely_h, 0.0)[::2])
        arrival_h = np.append(likely_h * spread, (most_h * spread)[::2])
        return Guess(buses + buses[::2], np.concatenate([cars, more], dtype=kind), hours / _RECENT_H, arrival_h)


def _left_h(growth_per_h: float, spread_h: float, lag: float) -> float:
    """What is left of the wave, in hours at the present rate."""
    past_peak = min(max(lag - spread_h * growth_per_h, -1.0), 3.0)
    return spread_h * math.sqrt(math.pi / 2) * math.erfc(past_peak / 2**0.5) * math.exp(past_peak**2 / 2)

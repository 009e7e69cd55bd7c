"""The cars still to come, guessed from those that have come. The DNO keeps room for them."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from evcoord.network.arrays import Floats, Records

_AHEAD_H = 14.0
_WAVE_H = 6
"""The present wave of arrivals is looked for this far back."""
_SIZE = np.linspace(-2, 2, 13)[:, None]
_SPREAD_H, _PAST_PEAK = 1.8 * np.exp(0.2 * _SIZE), np.linspace(-3, 4, 57)
"""A wave is bell-shaped. These are its possible standard deviations, and how many of those it may be past its peak."""
_HOPEFUL, _WARY, _DOUBT = 1.0, -2.0, 0.7
"""Until its arrivals say otherwise, it is taken to be that far past: as a rule, and after a shortage; give or take."""
_SHORT_SHARES = (0.02, 0.1)
"""A shortage that begins to make the guess wary, and one that makes it fully so."""
_LAYERS = np.array([(0.1, 1.0, 6.0), (0.6, 0.3, 0.4), (0.95, 0.1, 0.15)])
"""The cars up to each quantile of the number to come: how much their cost and waiting count, and their `rank`."""
_BUSY_CARS = 8
"""In an hour."""
_SAMPLE = 72
"""The latest cars, which stand for those to come."""


class Guess(NamedTuple):
    buses: list[str]
    cars: Records
    """Their bids, with `departure_h` from now."""
    counts: Floats
    """How many cars each stands for."""
    arrival_h: Floats
    rank: Floats
    """What a kWh for each is worth, in the dearest kWh."""


class Arrivals:
    def __init__(self) -> None:
        self._seen: deque[tuple[float, str, Records]] = deque()
        self._first_h = math.inf
        self._wary, self._wary_until_h, self._least_left = 0.0, -math.inf, math.inf

    def note(self, now_h: float, buses: list[str], cars: Records) -> None:
        self._first_h = min(self._first_h, now_h)
        self._seen.extend((now_h, bus, car) for bus, car in zip(buses, cars.tolist(), strict=True))
        while self._seen and self._seen[0][0] < now_h - 24:
            self._seen.popleft()

    def busy(self, now_h: float) -> bool:
        return len(self._seen) >= _BUSY_CARS and self._seen[-_BUSY_CARS][0] > now_h - 1

    def note_shortage(self, now_h: float, share: float) -> None:
        """Of the energy that the cars there could take. A feeder that has run out of room may well do so again."""
        wary = float(np.interp(share, _SHORT_SHARES, (0, 1)))
        if wary > self._wary * (now_h < self._wary_until_h):
            self._wary, self._wary_until_h = wary, now_h + _AHEAD_H

    def guess(self, now_h: float, kind: Records) -> Guess:
        """Those of a day ago, once there are any; until then, more like the latest, for the rest of their wave."""
        ago_h = now_h - np.array([seen[0] for seen in self._seen])
        if now_h - self._first_h >= 24:
            buses, cars = self._cars(chosen := np.flatnonzero((ago_h > 24 - _AHEAD_H) & (ago_h < 24)), kind)
            cars["departure_h"] += 24 - ago_h[chosen]
            return Guess(buses, cars, np.ones(len(cars)), 24 - ago_h[chosen], np.full(len(cars), _LAYERS[0, 2]))
        window_h = min(_began_h(ago_h), max(now_h - self._first_h, 0.25))
        wave = np.flatnonzero(ago_h <= window_h)
        wary = self._wary * (now_h < self._wary_until_h)
        left, ahead_h = _left(ago_h[wave], window_h, _HOPEFUL + wary * (_WARY - _HOPEFUL))
        # One busy step is mostly chance, so the first layer grows only when the next guess agrees.
        left[0], self._least_left = min(left[0], self._least_left), left[0]
        latest = wave[-_SAMPLE:]
        parts = [latest, latest[::3], latest[1::3]]
        chosen, sizes = np.concatenate(parts), list(map(len, parts))
        buses, cars = self._cars(chosen, kind)
        cars["departure_h"] -= ago_h[chosen]
        _, chance, rank = np.repeat(_LAYERS, sizes, axis=0).T
        rank = np.maximum(rank, wary * _LAYERS[0, 2] / 2)
        cars["cost_weight"] *= chance
        cars["wait_weight"] *= chance
        counts = np.repeat(np.diff(left, prepend=0.0) / np.maximum(sizes, 1), sizes)
        until_h = np.minimum(2 * np.repeat(ahead_h, sizes), cars["departure_h"].clip(0.0) / 2)
        return Guess(buses, cars, counts, until_h * (np.arange(len(cars)) * 0.618 % 1), rank)

    def _cars(self, chosen: Records, kind: Records) -> tuple[list[str], Records]:
        seen = list(self._seen)
        return [seen[at][1] for at in chosen], np.array([seen[at][2] for at in chosen], kind)


def _began_h(ago_h: Floats) -> float:
    """How long ago the last lull ended: an hour with clearly fewer arrivals than one before it, and one since."""
    counts = np.bincount(ago_h[ago_h < _WAVE_H].astype(int), minlength=_WAVE_H)
    for hour in range(1, _WAVE_H - 1):
        clearly = counts[hour] + 2 * math.sqrt(counts[hour]) + 1
        if counts[hour] <= counts[hour + 1] and min(counts[:hour].max(), counts[hour + 1 :].max()) > clearly:
            return hour
    return _WAVE_H


def _left(ago_h: Floats, window_h: float, usual_past: float) -> tuple[Floats, Floats]:
    """(layers,) how many cars are to come, and in how many hours on average, from the wave's arrivals so far."""
    seen = ndtr(_PAST_PEAK) - ndtr(_PAST_PEAK - window_h / _SPREAD_H)
    squares = len(ago_h) * _PAST_PEAK**2 - 2 * _PAST_PEAK * ago_h.sum() / _SPREAD_H + ago_h @ ago_h / _SPREAD_H**2
    fit = -(squares + _SIZE**2 + ((_PAST_PEAK - usual_past) / _DOUBT) ** 2) / 2 - len(ago_h) * np.log(_SPREAD_H * seen)
    left = (len(ago_h) * ndtr(-_PAST_PEAK) / seen).ravel()
    ahead_h = _SPREAD_H * (np.exp(-(_PAST_PEAK**2) / 2) / math.sqrt(2 * math.pi) / ndtr(-_PAST_PEAK) - _PAST_PEAK)
    order = np.argsort(left)
    below = np.exp(fit - fit.max()).ravel()[order].cumsum()
    at = order[below.searchsorted(below[-1] * _LAYERS[:, 0])]
    return left[at], ahead_h.ravel()[at]

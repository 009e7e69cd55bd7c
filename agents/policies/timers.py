"""Charging by the clock: a time-of-use timer, and the default of Great Britain's Smart Charge Points Regulations 2021.

Neither looks at the grid. Where waiting longer would leave a car short, its driver overrides the clock.
"""

import math
from datetime import UTC, datetime, timedelta

import numpy as np
from pydantic import Field

from evcoord.network.arrays import Bools, Floats

from .context.memory import Memory
from .views import PolicySettings, Schedule, SchedulerView

_OVERRIDE_H = 0.02
_PEAK_HOURS = ((8, 11), (16, 22))


class Timer:
    """Every car starts when the cheap period of its stay does, and charges until it is full."""

    heeds = ("prices",)

    class Settings(PolicySettings):
        cheap_share: float = Field(
            default=0.25, ge=0, le=1, description="A step is cheap within this share of the range of prices in the stay"
        )

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or self.Settings()
        self._started: Memory[set[str]] = Memory(set)

    def schedule(self, view: SchedulerView) -> Schedule:
        prices = np.where(view.hours > 0, view.price, view.price[0])
        cheapest = prices.min(axis=1)
        cheap = view.price[0] <= cheapest + self.settings.cheap_share * (prices.max(axis=1) - cheapest)
        started = self._started.of(view)
        started.update(np.array(view.sessions)[cheap].tolist())
        waits = np.array([session not in started for session in view.sessions]) & ~_overridden(view)
        return Schedule(_charge(view, waits), waits_for_price=waits, again_h=_next_override_h(view, waits))


class GbSmart:
    """No charging on weekdays from 08:00 to 11:00 and from 16:00 to 22:00, and each start is delayed at random."""

    heeds = ()

    class Settings(PolicySettings):
        delay_s: float = Field(default=600, ge=0, le=1800, description="The longest random delay of a start")

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or self.Settings()
        self._starts_s: Memory[dict[str, float]] = Memory(dict)

    def schedule(self, view: SchedulerView) -> Schedule:
        now_s, (peak, change_s) = view.time.timestamp(), _period(view.time)
        delayed_s = self._starts_s.of(view)
        for session in view.sessions:
            if peak:
                delayed_s.pop(session, None)
            elif session not in delayed_s:
                delayed_s[session] = now_s + self.settings.delay_s * view.rng.random()
        starts_s = np.array([delayed_s.get(session, math.inf) for session in view.sessions])
        waits = (starts_s > now_s + 1e-3) & ~_overridden(view)
        next_h = (starts_s.min(where=waits, initial=change_s) - now_s) / 3600
        return Schedule(_charge(view, waits), again_h=min(next_h, _next_override_h(view, waits)))


def _period(time: datetime) -> tuple[bool, float]:
    """Whether it is a peak, and the timestamp of the next whole hour, when that may change."""
    hour = time.replace(minute=0, second=0, microsecond=0).astimezone(UTC) + timedelta(hours=1)
    return time.weekday() < 5 and any(start <= time.hour < end for start, end in _PEAK_HOURS), hour.timestamp()


def _overridden(view: SchedulerView) -> Bools:
    return view.laxity_h <= _OVERRIDE_H + 1e-6


def _next_override_h(view: SchedulerView, waits: Bools) -> float:
    return float(view.laxity_h.min(where=waits, initial=math.inf) - _OVERRIDE_H)


def _charge(view: SchedulerView, waits: Bools) -> Floats:
    return np.where(waits, 0.0, view.fill(np.where(waits, np.inf, view.arrival_h)))

"""Each car waits for the cheapest tariff period that its stay allows, then charges as slowly as it can.

Abdelaal et al. (2021), Eq. 1-6 and stages II and III. Flexibility is the steps left before departure less the steps
needed at full power. A car that can wait for the very low tariff has low priority, one that can wait for the off-peak
moderate, and any other high. While a limit is broken, the most flexible cars are put back one by one.

The paper puts cars back only for the substation. Here any limit does it, but only to the cars that weigh on that limit,
and voltage only where the DNO's capacitors and tap changer would not be enough. The last car put back keeps what still
fits, since one whose power alone breaks a limit would otherwise never charge. Powers are not rounded up.
"""

from dataclasses import dataclass
from datetime import datetime, time, timedelta
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from evcoord.network.arrays import Floats, Ints

from .context.memory import Memory
from .gridmodel import GridModel
from .views import PolicySettings, Schedule, SchedulerView

PRIORITIES = ("high", "moderate", "low")
_SLIGHT = 1e-7
_BATCH = 12
_WEIGHS = 0.25
"""A car weighs on a limit if its kW uses this share of what the worst-placed car's does."""


def _clock(value: object) -> str:
    try:
        clock = time.fromisoformat(str(value))
    except ValueError:
        clock = None
    if clock is None or ":" not in str(value) or clock.tzinfo or clock.second or clock.microsecond:
        raise ValueError('must be a time of day such as "22:00"')
    return f"{clock:%H:%M}"


Clock = Annotated[str, BeforeValidator(_clock)]


@dataclass(frozen=True)
class Ranking:
    """Each field is (sessions,)."""

    flexibility: Floats
    """In steps, from now."""
    priority: Ints
    """Indices into `PRIORITIES`."""
    start_h: Floats
    """From now; 0 once the time has come."""
    kw: Floats
    """From the start on."""


class Flexibility:
    heeds = ()

    class Settings(PolicySettings):
        off_peak_start: Clock = Field(default="22:00", description="When cars of moderate priority start, in time.zone")
        very_low_start: Clock = Field(default="00:30", description="When cars of low priority start")
        off_peak_end: Clock = Field(
            default="08:00", description="A car that arrives between the very low start and this does not wait"
        )

        @model_validator(mode="after")
        def _in_order(self) -> "Flexibility.Settings":
            very_low, end = (_after(self.off_peak_start, clock) for clock in (self.very_low_start, self.off_peak_end))
            if very_low >= end:
                raise ValueError("very_low_start must be at or after off_peak_start, and before off_peak_end")
            return self

    def __init__(self, settings: Settings | None = None) -> None:
        self._settings = settings or self.Settings()
        self._sent_kw: Memory[dict[str, dict[str, float]]] = Memory(dict)

    def schedule(self, view: SchedulerView) -> Schedule:
        ranking = self.rank(view)
        kw = np.maximum(np.where(ranking.start_h > 0, 0.0, ranking.kw), _waypoint_kw(view, ranking.start_h))
        waits = (kw == 0) & (view.need_kwh > 0) & (ranking.start_h > 0)
        # Eq. 6 gives the same power at every decision but for rounding, which is not worth a new set-point.
        sent = self._sent_kw.of(view).get(view.aggregator, {})
        sent_kw = np.array([sent.get(session, 0.0) for session in view.sessions])
        kw = np.where(np.abs(kw - sent_kw) < _SLIGHT, sent_kw, kw)
        self._sent_kw.of(view)[view.aggregator] = dict(zip(view.sessions, kw.tolist(), strict=True))

        order = np.lexsort((ranking.priority, ranking.flexibility))
        kw, held_by = _put_back(view.grid, kw, order[::-1])
        kw[order] = np.clip(view.allocation_kw[0] - (np.cumsum(kw[order]) - kw[order]), 0.0, kw[order])
        return Schedule(kw, waits_for_price=waits, held_by=held_by)

    def rank(self, view: SchedulerView) -> Ranking:
        """Stage II. The priority follows from the request at arrival, so it does not drop as the car fills."""
        step_h = view.step_h.max()

        def steps(hours: Floats) -> Floats:
            return np.ceil(hours / step_h - _SLIGHT)

        # A scheduler is only sure to be asked when a step begins.
        starts_h = view.step_h[0] + step_h * steps(self._periods_h(view) - view.step_h[0])
        starts_h[starts_h < _SLIGHT] = np.minimum(starts_h[starts_h < _SLIGHT], 0.0)
        latest_h = view.departure_h - step_h * steps(np.maximum(view.requested_kwh, view.need_kwh) / view.max_kw)
        can_wait = np.maximum(starts_h, view.arrival_h) <= latest_h + _SLIGHT
        priority = can_wait.sum(axis=0)
        start_h = np.choose(priority, [np.zeros(len(priority)), *starts_h]).clip(0.0)
        flexibility = np.round(view.departure_h / step_h - steps(view.need_kwh / view.max_kw), 6)
        return Ranking(flexibility, priority, start_h, _least_kw(view, view.need_kwh, view.departure_h - start_h))

    def _periods_h(self, view: SchedulerView) -> Floats:
        """(2, sessions) hours from now to the off-peak and the very low tariff of each car's first night."""
        settings, now = self._settings, view.time
        clocks = (settings.off_peak_start, settings.very_low_start, settings.off_peak_end)
        offsets = [_after(settings.off_peak_start, clock) for clock in clocks]
        today = datetime.combine(now.date(), time.fromisoformat(settings.off_peak_start), now.tzinfo)
        days = range(int(view.arrival_h.min(initial=0.0) // 24) - 2, 3)
        # Adding to a local time moves the wall clock; timestamps then count the real hours across a clock change.
        nights = [[(today + timedelta(days=day) + offset).timestamp() for day in days] for offset in offsets]
        nights_h = (np.array(nights) - now.timestamp()) / 3600
        return nights_h[:2, np.searchsorted(nights_h[2], view.arrival_h + _SLIGHT)]


def _after(first: str, second: str) -> timedelta:
    return (datetime.strptime(second, "%H:%M") - datetime.strptime(first, "%H:%M")) % timedelta(days=1)


def _least_kw(view: SchedulerView, need_kwh: Floats, hours: Floats) -> Floats:
    """(sessions,) the constant power that stores the need in time, or else the rating."""
    rated_kw = need_kwh / np.maximum(hours, _SLIGHT)
    if view.circuit is None:
        return np.minimum(rated_kw, view.max_kw)
    # The need is counted at the rating's efficiency, which is not that of a slower charge.
    low_kw, high_kw = np.zeros(len(need_kwh)), view.max_kw * (need_kwh > 0)
    for _ in range(32):
        kw = (low_kw + high_kw) / 2
        enough = view.stored_kw(kw) >= rated_kw * view.efficiency
        low_kw, high_kw = np.where(enough, low_kw, kw), np.where(enough, kw, high_kw)
    return high_kw


def _waypoint_kw(view: SchedulerView, start_h: Floats) -> Floats:
    """(sessions,) the least power now for the way-points, but for those that can wait for the car's start."""
    kw = np.zeros(len(start_h))
    for index in range(max(map(len, view.waypoints), default=0)):
        in_h, soc = np.array([own[index] if index < len(own) else (0.0, 0.0) for own in view.waypoints]).T
        need_kwh = np.nan_to_num((soc - view.soc) * view.battery_kwh / view.efficiency).clip(0.0)
        can_wait = (start_h > 0) & (need_kwh <= view.max_kw * (in_h - start_h))
        kw = np.maximum(kw, _least_kw(view, np.where(can_wait, 0.0, need_kwh), in_h))
    return kw


def _put_back(grid: GridModel, kw: Floats, order: Ints) -> tuple[Floats, Ints]:
    """Stage III: the powers with cars stopped in this order until the limits hold, and the limit that stopped each."""
    wanted_kw, kw, held_by, last_cars = kw, kw.copy(), np.full(len(kw), -1), []
    while kw.any():
        slack = grid.slack(kw)
        broken = np.flatnonzero(~(slack >= -grid.noise))
        cars = order[kw[order] > 0]
        use = grid.sensitivity[broken][:, cars] if len(broken) else np.zeros((0, len(cars)))
        mendable = use.max(axis=1) > 0
        if not mendable.any():
            break
        broken, use = broken[mendable], use[mendable]
        weighs = use >= _WEIGHS * use.max(axis=1, keepdims=True)
        if np.isnan(slack[broken]).any():
            # With no solution, the nearest thing to a cause is the voltage that these cars pull down most.
            low = np.array([grid.limits[limit].name == "v_min_pu" for limit in broken])
            worst = int((use @ kw[cars] * low).argmax())
        else:
            # Local limits come first, since mending them relieves the substation too.
            worst = int(np.lexsort((slack[broken] / use.max(axis=1), weighs.all(axis=1)))[0])
        cars = cars[weighs[worst]]
        cars = cars[: _fewest(grid, kw, cars, broken[worst])]
        kw[cars], held_by[cars] = 0.0, broken[worst]
        last_cars.append(cars[-1])
    for car in order[np.isin(order, last_cars)][::-1]:
        restored_kw = np.where(np.arange(len(kw)) == car, wanted_kw, kw)
        share = float(grid.reach(kw, restored_kw))
        kw[car], held_by[car] = share * wanted_kw[car], -1 if share == 1 else held_by[car]
    return kw, held_by


def _fewest(grid: GridModel, kw: Floats, cars: Ints, limit: int) -> int:
    """How many of these cars, from the first on, must stop for the limit to hold; all of them if it never does."""
    place = np.full(len(kw), len(cars))
    place[cars] = np.arange(len(cars))
    too_few, enough = 0, len(cars)
    while enough - too_few > 1:
        counts = np.unique(np.linspace(too_few, enough, _BATCH + 2).astype(np.int64))[1:-1]
        holds = grid.slack(kw * (place >= counts[:, None]))[:, limit] >= -grid.noise[limit]
        enough = int(counts[holds].min(initial=enough))
        too_few = int(counts[counts < enough].max(initial=too_few))
    return enough

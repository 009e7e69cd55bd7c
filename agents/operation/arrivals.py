"""The cars still to come: a forecast, like that of the base load.

It is the timetable where there is one. Otherwise it is the cars that came at these hours on up to 14 earlier days,
and until there has been a whole day, the last hour's arrivals for three more hours. With six days or more, it is
regressed on the number that came in the last 12 hours: where a street's cars are home early, fewer are still to come.

The margin is so many standard deviations of the energy that is to come and must be delivered by each step. Before the
days show their own spread, cars are taken to come independently of each other, and that guess then counts as one day.
"""

from collections import deque
from datetime import timedelta
from functools import cached_property

import numpy as np

from evcoord.network.arrays import Floats, Ints, Records

from ..core.devices import DEVICE, devices_from, devices_of
from ..forecast import EARLIER_DAYS
from ..physics.timeline import HOUR_US
from ..planning.outlook import Timing, spare_time_h
from ..policies.views import CarsToCome
from ..world import World

_RECENT_H, _REPEATS = 1.0, 3
_SO_FAR_H, _DAYS_TO_REGRESS = 12.0, 6


class Arrivals:
    """It keeps cars as devices, with hours from the start of the run and their node as their place."""

    def __init__(self, world: World, nodes: Ints | None = None) -> None:
        """An aggregator with sites has its own, for its `nodes`."""
        self._nodes = nodes
        self._world, self._setup = world, world.setup
        self._seen: set[int] = set()
        self._noted = [devices_from(0, {})]
        self._lately: deque[tuple[float, Records]] = deque()
        self.lately_kw = np.zeros(len(world.grid.feeder.buses))
        """(nodes,) the ratings of the cars that came in the last hour."""

    def __repr__(self) -> str:
        return "the cars to come"

    def note(self, devices: Records, nodes: Ints, sent_us: int) -> None:
        """Take in those of a request that are new."""
        new = [row for row in np.flatnonzero(devices["new"]).tolist() if devices["id"][row] not in self._seen]
        if not new:
            return
        cars, sent_h = devices[new], sent_us / HOUR_US
        self._seen.update(cars["id"].tolist())
        cars["place"] = nodes[cars["place"]]
        cars["arrival_h"] += sent_h
        cars["departure_h"] += sent_h
        np.add.at(self.lately_kw, cars["place"], cars["max_kw"])
        self._lately.append((self._now_h, cars))
        if self._world.takes_bids or self._nodes is not None:
            self._noted.append(cars)

    def forget_old(self) -> None:
        while self._lately and self._lately[0][0] < self._now_h - _RECENT_H - 1e-12:
            cars = self._lately.popleft()[1]
            np.subtract.at(self.lately_kw, cars["place"], cars["max_kw"])

    def forecast(self) -> CarsToCome | None:
        """Those of the next 24 hours, or up to the horizon or the end of the run, with hours from now."""
        setup, timeline = self._setup, self._world.timeline
        left_h = timeline.end_us / HOUR_US - self._now_h
        ahead_h = min(24.0, setup.horizon_steps * timeline.step_h, left_h)
        doubt, well_founded, surprise = 1.0, True, None
        if setup.expected:
            days, doubt = [self._between(self._timetable, self._now_h, ahead_h)], setup.expected_wrong_share
            days[0] = days[0][[number not in self._seen for number in days[0]["id"].tolist()]]
        elif starts_h := self._earlier_starts_h():
            days, surprise = self._earlier_days(starts_h, ahead_h)
        else:
            days, well_founded = [self._at_the_recent_rate(ahead_h)], False
        cars = _joined(days)
        cars["departure_h"] = np.minimum(cars["departure_h"], left_h)
        cars["need_kwh"] = np.minimum(cars["need_kwh"], cars["max_kw"] * (cars["departure_h"] - cars["arrival_h"]))
        if not (cars["need_kwh"] > 0).any():
            return None
        cars["need_kwh"] = cars["need_kwh"].clip(0.0)
        for state in ("kw", "fixed_kw", "least_kw", "locked_h"):
            cars[state] = 0.0
        due_step = (np.minimum(cars["departure_h"].clip(0.0), ahead_h) / timeline.step_h).astype(np.int64)
        day = np.repeat(np.arange(len(days)), [len(own) for own in days])
        mean, sd = _mean_and_sd(cars["need_kwh"], due_step, day, len(days), doubt, surprise)
        nodes, cars["place"] = np.unique(cars["place"], return_inverse=True)
        buses = tuple(self._world.grid.feeder.labels[node] for node in nodes)
        return CarsToCome(cars, buses, mean / len(days), setup.arrivals_margin_sd * sd / len(days), well_founded)

    @property
    def _now_h(self) -> float:
        return self._world.clock.now_us / HOUR_US

    @cached_property
    def _timetable(self) -> Records:
        sessions, objective = self._setup.expected, self._setup.objective
        meters = {session.id: meter for meter, session in enumerate(self._setup.sessions)}
        stays_h = [(car.departure_us - car.arrival_us) / HOUR_US for car in sessions]
        weights = np.array([objective.weights(car.preference, h) for car, h in zip(sessions, stays_h, strict=True)])
        ids = [meters.get(session.id, -1) for session in sessions]
        return self._with_spare_time(devices_of(sessions, cost_weight=weights[:, 0], wait_weight=weights[:, 1], id=ids))

    @cached_property
    def _before_the_run(self) -> tuple[Records, float]:
        earlier = self._world.earlier_days
        return (self._with_spare_time(earlier.cars), earlier.since_h) if earlier else (devices_from(0, {}), 0.0)

    def _with_spare_time(self, cars: Records) -> Records:
        """Those that concern it, as their aggregators will state them."""
        timing = Timing.of(self._setup)
        cars = cars.copy() if self._nodes is None else cars[np.isin(cars["place"], self._nodes)]
        stay_h, busy_h = cars["departure_h"] - cars["arrival_h"], cars["need_kwh"] / cars["max_kw"]
        early_h = spare_time_h(cars, timing) + timing.lost_share * stay_h
        cars["departure_h"] -= np.minimum(early_h, np.maximum(stay_h - busy_h, 0.0))
        return cars

    def _earlier_starts_h(self) -> list[float]:
        """When the clock showed the present time, on each earlier day that is known."""
        timeline = self._world.timeline
        now = timeline.time(self._world.clock.now_us)
        starts_h = (timeline.offset_us(now - timedelta(days=days)) / HOUR_US for days in range(1, EARLIER_DAYS + 1))
        return [start_h for start_h in starts_h if start_h >= self._before_the_run[1]]

    def _earlier_days(self, starts_h: list[float], ahead_h: float) -> tuple[list[Records], Floats | None]:
        """The cars of each, and the `surprise` of `_mean_and_sd` if the days are enough."""
        known, surprise = self._known(), None
        whole_h = [start_h for start_h in starts_h if start_h - _SO_FAR_H >= self._before_the_run[1]]
        if len(whole_h) >= _DAYS_TO_REGRESS:
            starts_h = whole_h
            so_far = [len(self._between(known, h - _SO_FAR_H, _SO_FAR_H + 1e-6)) for h in (self._now_h, *starts_h)]
            surprise = np.array(so_far) - np.mean(so_far[1:])
        return [self._between(known, start_h, ahead_h) for start_h in starts_h], surprise

    def _known(self) -> Records:
        """Earlier days, and the run so far."""
        return _joined([self._before_the_run[0], self._since(0.0)])

    def _since(self, start_h: float) -> Records:
        """Those of the run. What has been noted is joined up, and kept for as long as it counts."""
        cars = _joined(self._noted)
        self._noted = [cars := cars[cars["arrival_h"] > max(self._now_h - 24 * EARLIER_DAYS - 2, self._start_h)]]
        return cars[cars["arrival_h"] > start_h]

    @property
    def _start_h(self) -> float:
        """Cars that are heard of by then were there when the run began, and did not arrive at that rate."""
        return self._world.links.flight_us / HOUR_US + 1e-9

    @staticmethod
    def _between(cars: Records, start_h: float, ahead_h: float) -> Records:
        """Those that came in the hours after the start, with hours from then."""
        chosen = cars[(cars["arrival_h"] > start_h + 1e-9) & (cars["arrival_h"] < start_h + ahead_h)]
        chosen["arrival_h"] -= start_h
        chosen["departure_h"] -= start_h
        return chosen

    def _at_the_recent_rate(self, ahead_h: float) -> Records:
        """Each is to leave when its model does, or as soon after as it can. One arrival alone shows no rate."""
        cars = self._since(self._now_h - _RECENT_H)[1:]
        repeats = np.tile(cars, _REPEATS)
        repeats["arrival_h"] += np.repeat(np.arange(1, _REPEATS + 1), len(cars)) * _RECENT_H
        soonest_h = repeats["arrival_h"] + repeats["need_kwh"] / repeats["max_kw"]
        repeats["departure_h"] = np.maximum(repeats["departure_h"], soonest_h)
        return self._between(repeats, self._now_h, ahead_h)


def _joined(parts: list[Records]) -> Records:
    """As plain bytes, since NumPy takes long to compare the fields of each part."""
    return np.concatenate([part.view(f"V{DEVICE.itemsize}") for part in parts]).view(DEVICE)


def _mean_and_sd(
    kwh: Floats, due_step: Ints, day: Ints, days: int, doubt: float, surprise: Floats | None
) -> tuple[Floats, Floats]:
    """(cars,) each one's part in the energy due by each step, and in its standard deviation, as shares of its own.

    `surprise` is how many more cars than usual had come by this hour: today, and then on each of the days.
    """
    steps = due_step.max() + 1
    due_kwh = np.bincount(day * steps + due_step, kwh, days * steps).reshape(days, steps)
    usual_kwh = due_kwh.mean(axis=0)
    errors_kwh, more_kwh, widening = (due_kwh - usual_kwh).cumsum(axis=1), np.zeros(steps), 1.0
    if surprise is not None and (spread := surprise[1:] @ surprise[1:]):
        slope_kwh = surprise[1:] @ errors_kwh / spread
        errors_kwh, more_kwh = (
            errors_kwh - np.outer(surprise[1:], slope_kwh),
            np.diff(surprise[0] * slope_kwh, prepend=0.0),
        )
        widening = days / (days - 1) + surprise[0] ** 2 / spread  # The slope is itself an estimate.
    independent = doubt * np.bincount(due_step, kwh**2, steps).cumsum() / days
    sd_kwh = np.sqrt(widening * (errors_kwh**2).mean(axis=0) + independent / days)
    parts_kwh = np.array([(usual_kwh + more_kwh).clip(0.0), np.diff(np.maximum.accumulate(sd_kwh), prepend=0.0)])
    mean, sd = np.divide(parts_kwh, usual_kwh, out=np.zeros((2, steps)), where=usual_kwh > 0)[:, due_step]
    return mean, sd

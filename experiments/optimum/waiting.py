"""Linear floors under each session's wait, which is not convex: the last kWh decides it.

Put any price on each of a session's slots. The least that those prices and its wait can add up to is found exactly, by
trying each slot as the last, and so they never add up to less. With the time of each slot as its price, that says that
a car finishes no sooner than the mean time of its energy allows. With the programme's own shadow prices, it is the
Lagrangian bound.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evcoord.agents.physics.charger import taper_time
from evcoord.agents.physics.session import Session
from evcoord.network.arrays import Floats, Ints
from evcoord.network.jit import jit

from .layout import Layout

_SURELY_SHORT_KWH = 0.1


class Floors(NamedTuple):
    """For each session, the sum of `shares` x its powers' shares + `short` x kWh missing + wait_h >= `least_h`."""

    shares: Floats
    """(powers,)"""
    short: Floats
    least_h: Floats


class Waiting:
    def __init__(self, layout: Layout, sessions: Sequence[Session], weight: Floats) -> None:
        self._layout, self._powers, self._weight = layout, layout.powers, weight
        self.counts = (weight > 0) & (layout.balance_kwh > 0)
        """(sessions,)"""
        powers, devices = layout.powers, layout.flexibility.devices
        self._possible_kwh = layout.possible_kwh.clip(0.0)
        self._rating_kw = np.array([car.max_kw or np.inf for car in sessions])
        self._stay_h = devices["departure_h"] - devices["arrival_h"]
        self._start_h = layout.flexibility.slots["start_h"][powers.slot] - devices["arrival_h"][powers.device]
        self._first = np.searchsorted(powers.device[powers.rating_kw > 0], np.arange(len(sessions) + 1))
        self._length_h = powers.rating_kw * layout.hours[powers.step] / self._rating_kw[powers.device]
        """(powers,) how long the whole of each would take at the rating; negative for discharge."""
        busy_h = np.minimum([_charging_h(car) for car in sessions], self._stay_h)
        busy_h = np.where(layout.balance_kwh - layout.possible_kwh > _SURELY_SHORT_KWH, self._stay_h, busy_h)
        self.least_h: Floats = np.maximum(busy_h - self._possible_kwh / self._rating_kw, 0.0) * self.counts
        """(sessions,) the wait even at once: of a battery that tapers, or a car that cannot be served."""

    def by_mean_time(self) -> Floors:
        """Missing energy is timed at the departure."""
        powers, per_kwh = self._powers, -1 / np.maximum(self._possible_kwh, 1e-3)
        middle_h = self._start_h + np.abs(self._length_h) / 2
        return self._floors(middle_h * powers.gain_kwh * per_kwh[powers.device], self._stay_h * per_kwh, 0 * middle_h)

    def at_prices(self, share_price: Floats, short_price: Floats, shares: Floats) -> Floors:
        """The prices are in the weights' unit, for the whole of each power and for each kWh missing."""
        weight, dearest = np.where(self.counts, self._weight, 1.0), np.zeros(len(short_price))
        # Any dearer, a missing kWh would only lower the floor of a car that is left a little short.
        np.maximum.at(dearest, self._powers.device, share_price / self._powers.gain_kwh)
        short_price = np.minimum(short_price, dearest)
        return self._floors(share_price / weight[self._powers.device], short_price / weight, shares)

    def _floors(self, per_share: Floats, per_short_kwh: Floats, shares: Floats) -> Floors:
        powers, two_way = self._powers, self._layout.two_way
        slots = np.array([per_share / powers.gain_kwh, powers.gain_kwh, self._start_h])
        cars = np.array([per_short_kwh, self._possible_kwh, self._rating_kw, self._stay_h])
        least_h = _least_h(slots, cars, self._first)
        per_share = np.where(two_way[powers.device], self._two_way(shares), per_share)
        return Floors(per_share, per_short_kwh * ~two_way, least_h * ~two_way)

    def _two_way(self, shares: Floats) -> Floats:
        """A car that discharges is unfinished for as great a share of each interval as it uses of any later one."""
        per_share, giving = self._length_h.copy(), self._first[-1]
        for session in np.flatnonzero(self._layout.two_way):
            taking = np.arange(self._first[session], self._first[session + 1])
            both = np.array([taking, giving + np.arange(len(taking))])
            giving += len(taking)
            used = shares[both].sum(axis=0).round(6)
            fullest = np.flatnonzero(used == np.maximum.accumulate(used[::-1])[::-1])
            per_share[both[:, fullest]] -= np.diff(self._length_h[taking].cumsum()[fullest], prepend=0.0)
        return per_share


def _charging_h(car: Session) -> float:
    if car.taper_soc == 1 or not car.max_kw:
        return 0.0
    return taper_time(car.soc_arrival, car.soc_requested, car.taper_soc) * car.battery_kwh / car.efficiency / car.max_kw


@jit
def _least_h(slots: Floats, cars: Floats, first: Ints) -> Floats:
    """(sessions,) the least of wait plus prices, over every way to charge."""
    least_h = np.full(cars.shape[1], np.inf)
    for car in range(len(least_h)):
        short_price, need_kwh, rating_kw, stay_h = cars[:, car]
        start, end = first[car], first[car + 1]
        order = start + np.argsort(slots[0, start:end])
        # Past the last slot stands being left short, which is like a slot of any size that begins at the departure.
        for last in range(start, end + 1):
            last_price, last_kwh, from_h = short_price, np.inf, stay_h
            if last < end:
                last_price, last_kwh, from_h = slots[0, last], slots[1, last], slots[2, last]
            last_price += 1 / rating_kw
            total_h, left_kwh = from_h - need_kwh / rating_kw, need_kwh
            for slot in order:
                if slot < last:
                    if slots[0, slot] > last_price:
                        kwh = min(last_kwh, left_kwh)
                        total_h, left_kwh, last_kwh = total_h + kwh * last_price, left_kwh - kwh, 0.0
                    kwh = min(slots[1, slot], left_kwh)
                    total_h, left_kwh = total_h + kwh * slots[0, slot], left_kwh - kwh
                    if left_kwh <= 0:
                        break
            if left_kwh <= last_kwh + 1e-9:
                least_h[car] = min(least_h[car], total_h + left_kwh * last_price)
    return least_h

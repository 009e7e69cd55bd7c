"""The days of drivers who follow a preset.

A driver has a distance and hours of their own. Each day they stay at home or go out, and on some days out they stop at
home between two trips. Whether they plug in follows the state of charge, as in Gonzalez Venegas's EVModel: always below
s0 = margin x the next trip / the battery, and above it with the chance 1 - ((soc - s0) / (full - s0)) ^ exponent.
"""

from collections.abc import Callable
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from evcoord.agents.physics.timeline import Timeline
from evcoord.agents.streams import stream
from evcoord.experiments.readers.times.zones import DAY_US, Micros
from evcoord.network.arrays import Floats

from .preset import DAY_BEGINS_H, QUANTILES, Preset
from .stays import LONGEST_STAY_DAYS, Stays, days_of, instants_us, of_next

Air = Callable[[Micros], Floats]
"""The temperature in °C at each instant."""
_SHORTEST_TRIP_H = 0.25
_YEAR_DAYS, _MID_JANUARY_DAY = 365.2425, 15


class _Drivers(NamedTuple):
    """Each is (cars,). Hours are standard normal scores: above 0 is later than most."""

    km_per_day_out: Floats
    leaving: Floats
    returning: Floats


def seasons(preset: Preset) -> Air:
    january_c, july_c = preset.air_c.value.january, preset.air_c.value.july

    def air_c(time_us: Micros) -> Floats:
        winter = np.cos(2 * np.pi * (time_us / DAY_US - _MID_JANUARY_DAY) / _YEAR_DAYS)
        return (january_c + july_c) / 2 + (january_c - july_c) / 2 * winter

    return air_c


def kwh_per_km(preset: Preset, battery_kwh: Floats) -> Floats:
    """From the battery, in mild weather."""
    return preset.use.value.kwh_per_km + preset.use.value.per_battery_kwh * battery_kwh


def lived(preset: Preset, cars: pd.DataFrame, timeline: Timeline, seed: int, air_c: Air) -> Stays:
    """Each date has its own random stream, and each car its own row in it, so more of either changes none."""
    days, drivers = days_of(timeline), _drivers(preset, len(cars), seed)
    trips = np.empty((4, len(cars), len(days), 2))
    for number, day in enumerate(days):
        trips[:, :, number] = _day(preset, drivers, day, seed)
    trips[:2] += 24 * np.arange(len(days))[:, None]
    made = trips[2] > 0
    car = np.nonzero(made)[0]
    leave_h, arrival_h, km, reluctance = (values[made] for values in trips)

    next_leave_h, latest_h = of_next(car, leave_h, np.inf), arrival_h + 24 * LONGEST_STAY_DAYS
    next_km = np.where(next_leave_h <= latest_h, of_next(car, km, 0.0), 0.0)
    arrival_us = instants_us(days[0], arrival_h, timeline)
    departure_us = instants_us(days[0], np.minimum(next_leave_h, latest_h), timeline)

    battery_kwh, full_soc = cars.battery_kwh.to_numpy()[car], cars.soc_requested.to_numpy()[car]
    use_kwh_per_km = kwh_per_km(preset, battery_kwh) * _weather_factor(preset, air_c(arrival_us))
    rule = preset.plug_in.value
    always_soc = np.minimum(rule.margin * next_km * use_kwh_per_km / battery_kwh, full_soc)
    plugs_below_soc = always_soc + (full_soc - always_soc) * reluctance ** (1 / rule.exponent)
    return Stays(car, arrival_us, departure_us, km * use_kwh_per_km, plugs_below_soc)


def _drivers(preset: Preset, size: int, seed: int) -> _Drivers:
    distance, leaving, returning = stream(seed, "habits", "drivers").standard_normal((size, 3)).T
    at_home = preset.home_day_share.value
    out_share = 1 - (5 * at_home.weekday + 2 * at_home.weekend) / 7
    km = preset.km_per_day.value / out_share * _about_one(preset.driver_sigma.value, distance)
    return _Drivers(km, leaving, returning)


def _day(preset: Preset, drivers: _Drivers, day: date, seed: int) -> Floats:
    """(4, cars, 2): for the trip to the stop and the last trip, its start and end in clock hours, its km (0 if it is
    not made), and a uniform draw for the plugging in after it.
    """
    weekend, size = day.weekday() >= 5, len(drivers.leaving)
    distance, leaving, returning, stopping = stream(seed, "habits", "scores", str(day)).standard_normal((size, 4)).T
    draws = stream(seed, "habits", "chances", str(day)).random((size, 5))
    out = draws[:, 0] >= preset.home_day_share.value.on(weekend)
    stops = draws[:, 1] < preset.stop_share.value.on(weekend)

    def hours(quantiles: tuple[float, ...], usual: Floats, today: Floats) -> Floats:
        share = preset.own_hours_share.value
        return np.interp(ndtr(share**0.5 * usual + (1 - share) ** 0.5 * today), QUANTILES, quantiles)

    return_h = hours(preset.return_h.value.on(weekend), drivers.returning, returning)
    stop_h = np.where(stops, hours(preset.stop_h.value.on(weekend), drivers.returning, stopping), return_h)
    # Arrivals make the peak, so they keep their hours, and departures give way.
    stop_h, return_h = np.minimum(stop_h, return_h), np.maximum(stop_h, return_h)
    leave_h = hours(preset.leave_h.value.on(weekend), drivers.leaving, leaving)
    leave_h = np.minimum(leave_h, stop_h - _SHORTEST_TRIP_H).clip(DAY_BEGINS_H)
    again_h = stop_h + np.interp(draws[:, 2], QUANTILES, preset.stop_length_h.value)
    again_h = np.minimum(again_h, return_h - _SHORTEST_TRIP_H)
    stops &= again_h > stop_h

    km = np.where(out, drivers.km_per_day_out * _about_one(preset.day_sigma.value, distance), 0.0)
    first_km = np.where(stops, km / 2, 0.0)
    to_stop = [leave_h, stop_h, first_km, draws[:, 3]]
    to_night = [np.where(stops, again_h, leave_h), return_h, km - first_km, draws[:, 4]]
    return np.stack([to_stop, to_night], axis=-1)


def _about_one(sigma: float, scores: Floats) -> Floats:
    """Log-normal, with a mean of 1."""
    return np.exp(sigma * scores - sigma**2 / 2)


def _weather_factor(preset: Preset, air_c: Floats) -> Floats:
    rule = preset.weather.value
    return 1 + rule.per_cold_k * (rule.cold_c - air_c).clip(0) + rule.per_hot_k * (air_c - rule.hot_c).clip(0)

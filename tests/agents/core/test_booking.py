"""The booking kernel and the linear programme, against a programme written out apart from both."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from evcoord.agents.core.booking import Booking
from evcoord.agents.core.devices import devices_from, waypoints_of
from evcoord.agents.core.flexibility import flexibility_of
from evcoord.agents.core.limits import SharedLimits
from evcoord.agents.core.objective import costs_of
from evcoord.agents.core.programme import least_cost

STEPS, BATTERY_KWH, WEAR = 6, 40.0, 0.02


def cars_and_prices(seed, count):
    rng = np.random.default_rng(seed)
    cars = {"max_kw": rng.uniform(5, 12, count), "departure_h": rng.uniform(3, STEPS, count)}
    cars |= {"soc": rng.uniform(0.3, 0.6, count), "soc_min": 0.2, "soc_max": 0.9, "battery_kwh": BATTERY_KWH}
    cars |= {"efficiency": rng.uniform(0.8, 1, count), "discharge_efficiency": rng.uniform(0.8, 1, count)}
    cars["discharge_kw"] = rng.uniform(2, 12, count) * (rng.random(count) < 0.6)
    cars["need_kwh"] = cars["requested_kwh"] = rng.uniform(1, 10, count)
    cars["soc_requested"] = cars["soc"] + cars["need_kwh"] * cars["efficiency"] / BATTERY_KWH
    return devices_from(count, cars), rng.uniform(0.02, 0.6, STEPS), rng


def booking_of(cars, price, room_kw, waypoints=None):
    flexibility = flexibility_of(cars, np.ones(STEPS), waypoints_of(waypoints or [()] * len(cars)))
    return Booking(flexibility, costs_of(flexibility, price, price, WEAR), SharedLimits.on_each(room_kw[None]))


def by_hand(cars, price, room_kw, waypoint=None):
    """The least cost, with the kW drawn and the kW given of each car and hour as columns, and SoC in the rows."""
    count, costs, bounds, rows, most = len(cars), [], [], [], []
    for index, car in enumerate(cars):
        hours = np.clip(car["departure_h"] - np.arange(STEPS), 0, 1)
        taken_h = hours / car["discharge_efficiency"]
        costs += [*(price * hours), *(WEAR * taken_h - price * hours)]
        bounds += [(0, kw * (h > 0)) for kw in (car["max_kw"], car["discharge_kw"]) for h in hours]
        gain = np.hstack([np.tri(STEPS) * hours * car["efficiency"], np.tri(STEPS) * -taken_h]) / BATTERY_KWH
        gain = np.kron(np.eye(count)[index], gain)
        least = np.append(np.full(STEPS - 1, car["soc_min"]), car["soc_requested"])
        if waypoint:
            least[waypoint[0] - 1] = waypoint[1]
        rows += [gain, -gain]
        most += [np.full(STEPS, car["soc_max"] - car["soc"]), car["soc"] - least]
    drawn = np.tile(np.eye(STEPS, 2 * STEPS), count)
    found = linprog(costs, np.vstack([*rows, drawn]), np.concatenate([*most, room_kw]), bounds=bounds)
    assert found.success
    return found.fun


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.booleans())
def test_one_cars_booking_is_the_least_cost(seed, with_waypoint):
    cars, price, rng = cars_and_prices(seed, 1)
    room_kw = rng.uniform(4, 14, STEPS)
    waypoint = (2, float(cars["soc"][0] + 0.5 * (cars["soc_requested"] - cars["soc"])[0])) if with_waypoint else None
    booking = booking_of(cars, price, room_kw, waypoint and [(waypoint,)])
    kw = booking.afresh(np.zeros(1, np.int64)).kw
    assert booking.score(kw) == pytest.approx(by_hand(cars, price, room_kw, waypoint), abs=1e-5)


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_the_programme_plans_several_cars_for_the_least_cost(seed):
    cars, price, rng = cars_and_prices(seed, 4)
    room_kw = rng.uniform(14, 25, STEPS)
    booking = booking_of(cars, price, room_kw)
    assert booking.score(least_cost(booking)) == pytest.approx(by_hand(cars, price, room_kw), abs=1e-3)


@settings(max_examples=100)
@given(st.integers(0, 10**6))
def test_any_order_keeps_every_bound(seed):
    cars, price, rng = cars_and_prices(seed, 6)
    room_kw = rng.uniform(0, 20, STEPS)
    booking = booking_of(cars, price - 0.1, room_kw)
    kw = booking.flexibility.table(booking.afresh(rng.permutation(6)).kw)
    assert (kw.clip(0).sum(axis=0) <= room_kw + 1e-9).all()
    assert (cars["max_kw"] + 1e-9 >= kw.T).all() and (-cars["discharge_kw"] - 1e-9 <= kw.T).all()
    kwh = kw.T * np.clip(cars["departure_h"] - np.arange(STEPS)[:, None], 0, 1)
    stored_kwh = np.where(kwh > 0, kwh * cars["efficiency"], kwh / cars["discharge_efficiency"])
    soc = cars["soc"] + stored_kwh.cumsum(axis=0) / BATTERY_KWH
    assert (soc >= 0.2 - 1e-9).all()
    assert (soc <= np.where(cars["discharge_kw"], 0.9, cars["soc_requested"]) + 1e-9).all()

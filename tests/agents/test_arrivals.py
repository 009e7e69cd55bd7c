"""The DNO's forecast of the cars to come, as an allocator sees it."""

import numpy as np
import pytest

from evcoord.agents.policies.proportional import Proportional
from evcoord.experiments import run


class Watching(Proportional):
    takes_bids = True

    def __init__(self):
        self.seen = {}

    def allocate(self, view):
        self.seen[f"{view.time:%d %H:%M}"] = view.forecast()
        return super().allocate(view)


def forecasts(small, cars, **keys):
    run(small(cars, time__step_minutes=60, **keys), allocator=(allocator := Watching()))
    return allocator.seen


def evening(day, kwh, name="ev"):
    return (name, 2, f"{24 * day + 18}:00", f"{24 * day + 23}:00", kwh, 10)


def test_earlier_days_give_the_mean_and_the_margin(small):
    """Days of 10 and 20 kWh have a variance of 25, and the guess that cars come independently adds 250 / 2."""
    cars = [evening(0, 10), evening(1, 20), evening(2, 40), ("noon", 3, "60:00", "61:00", 1, 10)]
    to_come = forecasts(small, cars, time__hours=72, policy__arrivals_margin_sd=2)["16 12:00"]
    later = to_come.cars["arrival_h"] == 6
    assert later.all() and to_come.well_founded and to_come.buses == ("2",)
    assert to_come.stands_for @ to_come.cars["need_kwh"] == pytest.approx(15)
    assert to_come.margin @ to_come.cars["need_kwh"] == pytest.approx(2 * np.sqrt(25 + 125))


def test_a_files_own_past_counts_and_its_future_does_not(small):
    cars = [("ev", 2, "00:00", "01:00", 1, 10), evening(0, 12), ("noon", 3, "36:00", "37:00", 1, 10), evening(1, 33)]
    to_come = forecasts(small, cars, time__start="2026-01-15T10:00", time__hours=14)["15 12:00"]
    assert to_come.cars["need_kwh"].tolist() == [12] and to_come.well_founded


def test_a_timetable_is_taken_as_it_is(small):
    cars = [("first", 2, "00:00", "08:00", 5, 10), ("second", 3, "03:00", "06:00", 20, 10)]
    to_come = forecasts(small, cars, fleet__expected="fleet")["14 00:00"]
    assert to_come.cars[["arrival_h", "departure_h", "need_kwh"]].tolist() == [(3, 6, 20)]
    assert (to_come.stands_for.tolist(), to_come.margin.tolist()) == ([1], [0])


def test_with_no_earlier_day_the_last_hours_rate_goes_on_for_three(small):
    cars = [(f"ev{n}", 2, f"01:{10 * n + 10}", "08:00", 5, 10) for n in range(3)]
    seen = forecasts(small, cars)
    assert seen["14 01:10"] is None, "one arrival shows no rate"
    assert seen["14 01:30"].stands_for.sum() == 3 * 2 and not seen["14 01:30"].well_founded

"""The demand for each car, and the warnings about it. Expected values are worked by hand."""

import numpy as np
import pytest
from conftest import prepare
from pytest import approx

from evcoord.experiments import Scenario, run
from evcoord.experiments.inputs import describe
from evcoord.experiments.peaks import Loads, group_sizes, peaks_kw_per_ev
from evcoord.experiments.report import render
from evcoord.experiments.scenario.bundled import scenarios

CARS = [("a", 2, "01:00", "09:00", 12, 6), ("b", 2, "02:50", "09:00", 4, 12), ("a", 2, "30:00", "40:00", 8, 6)]
RULE = {"policy__allocator": "proportional", "policy__scheduler": "llf"}


def test_the_figures_for_each_car(small):
    """Two cars, two days, 24 kWh. From 02:45, a draws 6 kW and b 12 kW for ten minutes: 14 kW in that quarter-hour."""
    scenario = small(CARS, room_kw=10, time__hours=48, output__baseline=True, **RULE)
    result = run(scenario)
    names = ("evs", "kwh_per_ev_day", "plug_ins_per_ev_week", "peak_kw_per_ev")
    assert [result.summary["baseline"][name] for name in names] == approx([2, 6, 5.25, 7])
    assert [result.summary[name] for name in names] == approx([2, 6, 5.25, 5], abs=0.01)
    said = "6.0 kWh a day, 5.2 plug-ins a week, a peak of 7.00 kW at full power on arrival"
    assert dict(describe(prepare(scenario)))["Each car"] == said
    assert "each of the 2 cars takes 6.0 kWh a day and plugs in 5.2 times a week" in render(result)
    assert "Peak for each car, by the number of cars" in render(result)


def test_a_part_of_a_day_gives_no_daily_figure(small):
    summary = run(small(CARS, **RULE)).summary
    assert (summary["kwh_per_ev_day"], summary["plug_ins_per_ev_week"]) == (None, None)


def test_cars_that_cannot_be_told_apart_give_no_figure(small):
    nameless = small([("", *car[1:]) for car in CARS], time__hours=48, **RULE)
    assert run(nameless).summary["kwh_per_ev_day"] is None
    assert "Each car" not in dict(describe(prepare(nameless)))


def test_the_peak_for_each_car_falls_only_where_cars_take_turns():
    hours, cars = np.arange(7.0), np.arange(7)
    assert group_sizes(7) == [1, 2, 5, 7]
    assert peaks_kw_per_ev(Loads(hours, hours + 1, np.full(7, 7.0)), cars, 7, 8) == approx(
        np.tile([7, 3.5, 1.4, 1], (100, 1))
    )
    assert peaks_kw_per_ev(Loads(0 * hours, 0 * hours + 1, np.full(7, 7.0)), cars, 7, 8) == approx(np.full((100, 4), 7))


def warnings(**fleet):
    return prepare(Scenario("two-stage", {"fleet": {"size": 300} | fleet})).warnings


def test_a_large_battery_with_the_range_of_a_small_one_is_named():
    """0.7 x 75 kWh over 64.4 km, where 0.14 + 0.0009 x 75 kWh a km gives 253 km."""
    (warning,) = warnings(soc_from="trip", cars=[{"battery_kwh": 75, "max_kw": 11}])
    assert "range_km = 64.4 has the 75 kWh car use 0.82 kWh a km" in warning
    assert "Set its range_km = 253" in warning
    assert not warnings(soc_from="trip", cars=[{"battery_kwh": 75, "max_kw": 11, "range_km": 253}])


def test_refilling_much_of_a_large_battery_every_day_is_named():
    cars = [{"battery_kwh": 80, "max_kw": 22}]
    (warning,) = warnings(cars=cars, soc_arrival=0.45, soc_requested=0.9, home_share=1, work_share=0)
    assert "asks for 40 kWh a day" in warning
    assert "fleet.soc_arrival and fleet.soc_requested refill 45% of a 80 kWh battery" in warning


def test_a_preset_of_miles_a_week_is_named(tmp_path):
    (tmp_path / "far.toml").write_text('extends = "gb"\nkm_per_day = 200')
    assert any("200 km a day" in warning for warning in warnings(habits=str(tmp_path / "far.toml")))


def test_batteries_too_small_for_the_habits_are_named():
    (warning,) = warnings(habits="de", cars=[{"battery_kwh": 10, "max_kw": 3.7}])
    assert "charged away from the feeder" in warning


@pytest.mark.slow
@pytest.mark.parametrize("name", scenarios())
def test_no_bundled_scenario_is_warned_of(name):
    assert not prepare(Scenario(name)).fleet_warnings


@pytest.mark.slow
@pytest.mark.parametrize("habits", ["gb", "de", "us", "norway"])
@pytest.mark.parametrize("name", ["two-stage", "street"])
def test_no_preset_is_warned_of(name, habits):
    assert not prepare(Scenario(name, {"fleet.habits": habits})).warnings

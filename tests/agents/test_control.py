"""Days that are unlike the paper's, on which a plain rule or the optimum shows what is possible."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import prepare

from evcoord.agents.policies import built_in
from evcoord.experiments import InputError, Scenario, run
from evcoord.experiments.results.headline import remarks

CASES = Path(__file__).with_name("control")
BARE = {"output": {"baseline": False, "optimum": False}}
WITH_OPTIMUM = {"output": {"baseline": False}}
RULE = {"policy.allocator": "proportional", "policy.scheduler": "llf"}


def case(name, *settings):
    scenario = Scenario(CASES / f"{name}.toml", BARE)
    for keys in settings:
        scenario = scenario.with_settings(keys)
    return run(scenario)


def harm(result):
    return result.summary["sessions_short"], result.summary["violations"]


def advice(result):
    return [line for line in remarks(result.summary) if line.startswith("Charging sooner")]


def bill(result):
    return result.summary["cost"] + result.summary["demand_charge"]


def paid_peak_kw(result):
    return (result.grid.base_kw + result.grid.ev_kw).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["depot", "two-shifts"])
def test_with_a_timetable_nobody_is_short(name):
    result = case(name, {"fleet.expected": "fleet"})
    assert harm(result) == (0, 0) and not advice(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["depot", "two-shifts"])
def test_with_no_timetable_only_the_first_night_may_fail_and_the_headline_says_why(name):
    result = case(name)
    short = result.sessions[result.sessions.short]
    assert (short.arrival < result.sessions.arrival.min() + pd.Timedelta(hours=12)).all()
    assert result.summary["violations"] == 0
    assert ["fleet.expected" in line for line in advice(result)] == [True] * bool(len(short))


@pytest.mark.parametrize("name", ["tight-street", "delay-street", "delay-rule"])
def test_nobody_is_short_and_no_limit_is_broken(name):
    assert harm(case(name)) == (0, 0)


def test_late_messages_and_a_wrong_forecast_together_break_no_limit():
    result = case("jitter-forecast")
    assert result.summary["violations"] == 0 and "short" not in set(result.sessions.status)


@pytest.mark.slow
def test_discharge_strands_no_bystander_and_costs_no_more():
    trading, plain = case("v2g-busy"), case("v2g-busy", {"v2g.share": 0})
    assert harm(trading) == harm(plain) == (0, 0)
    assert trading.summary["discharged_kwh"] > 0
    assert trading.summary["cost"] <= plain.summary["cost"]


@pytest.mark.slow
def test_falling_prices_are_followed():
    result = case("falling-prices", {"output.optimum": True})
    assert harm(result) == (0, 0) and 0 <= result.summary["gap"] < 0.005


@pytest.mark.slow
def test_a_demand_charge_on_the_street():
    result = case("demand-street", {"output.optimum": True})
    assert harm(result) == (0, 0)
    assert bill(result) <= 1.12 * result.summary["objective_bound"]
    assert paid_peak_kw(result) < 1.2 * 44


def test_a_demand_charge_at_a_car_park():
    """A rolling programme with no forecast pays 2,192, and the optimum 1,819."""
    result = case("car-park")
    assert harm(result) == (0, 0) and 1819 <= bill(result) < 2192


def test_discharge_lowers_a_demand_charge(small, tmp_path):
    """The load is 37.15 kW, and twice that in one hour. At 10 a kW, a car's 10 kW there saves 100 for some cents."""
    (tmp_path / "peak.csv").write_text("time,load_pu\n00:00,0.5\n03:00,1\n04:00,0.5\n")
    (tmp_path / "car.csv").write_text(
        "bus,arrival,departure,max_kw,discharge_kw,battery_kwh,soc_arrival,soc_requested\n"
        "2,2026-01-14T00:00,2026-01-14T08:00,10,10,60,0.7,0.7\n"
    )
    shapes = dict.fromkeys(("residential", "commercial"), tmp_path / "peak.csv")
    keys = {"fleet__sessions": tmp_path / "car.csv", "load__shapes": shapes, "load__scale": 0.02}
    result = run(small([], tariff__demand_charge_per_kw=10, policy__objective="cost", **keys))
    assert paid_peak_kw(result) == pytest.approx(74.3 - 10, abs=0.01) and harm(result) == (0, 0)


def test_dimming_leaves_each_charger_its_floor(small):
    """The base load alone is over the limit."""
    charging = case("dimming-each").charging
    assert charging.session.nunique() == 2 and charging.kw.tolist() == pytest.approx([4.2] * len(charging))


def test_a_car_that_arrives_above_its_target_sells_down_to_it():
    car = case("arrives-above-target").sessions.iloc[0]
    assert (car.soc_arrival, car.soc_departure, car.short) == (1.0, pytest.approx(0.8, abs=1e-6), False)


def test_a_charger_that_switches_to_one_phase_fits_where_three_do_not():
    """Three phases need 3 x 6 A x 230 V = 4.14 kW, and there are 3.5. One gives 1.38 kW and steps of 0.23."""
    assert case("phase-switch").summary["energy_kwh"] == 0
    result = case("phase-switch", {"charger.phase_switching": True})
    assert result.summary["energy_kwh"] == pytest.approx(20) and harm(result) == (0, 0)
    amps = result.charging.kw.to_numpy() / 0.23
    assert amps == pytest.approx(amps.round()) and 6 <= amps.round().min() <= amps.round().max() <= 15


def test_phase_switching_is_refused_where_the_feeder_has_phases():
    keys = {"charger": {"min_a": 6, "phase_switching": True}, "fleet.cars": [{"battery_kwh": 50, "max_kw": 11.04}]}
    with pytest.raises(InputError, match=r"charger\.phase_switching cannot be used .* three-phase feeder"):
        prepare(Scenario("unbalanced", keys | {"fleet.size": 20, "policy.scheduler": "llf"}))


def test_the_weight_of_waiting_does_not_follow_the_step():
    """The paper's CCI divides by 100 x 48 steps, and its WTI by 992 x 1.33 sessions."""
    for minutes in (60, 30, 15):
        objective = prepare(Scenario("two-stage", {"time.step_minutes": minutes})).setup.objective
        assert objective.weights("both", 10) == pytest.approx((1, 4800 / (992 * 1.33) / 10))


@pytest.mark.parametrize(
    ("role", "name"),
    [("allocator", "pso"), ("allocator", "envelopes")]
    + [("scheduler", name) for name in ("timer", "ga", "milp", "levelling", "flexibility")],
)
def test_one_policy_object_gives_the_same_run_twice(role, name):
    keys = {"fleet.size": 12, "time.step_minutes": 60, "load.scale": 0.02, "limits.grid_kw": 80}
    scenario, policy = Scenario("two-stage", BARE | keys), built_in(name)()
    first, second = (run(scenario, **{role: policy}) for _ in range(2))
    assert len(first.charging)
    pd.testing.assert_frame_equal(first.charging, second.charging, check_exact=True)


@pytest.mark.slow
def test_a_millisecond_of_delay_hardly_changes_the_default_day():
    perfect, late = (run(Scenario("two-stage", BARE | keys)) for keys in ({}, {"links.delay_s": 0.001}))
    assert late.summary["cost"] == pytest.approx(perfect.summary["cost"], rel=0.005) and harm(late) == (0, 0)


def test_a_taper_causes_no_messages(small, tmp_path):
    (tmp_path / "car.csv").write_text(
        "bus,arrival,departure,max_kw,battery_kwh,soc_arrival,soc_requested\n"
        "2,2026-01-14T00:00,2026-01-14T08:00,50,40,0.7,0.99\n"
    )
    keys = {"fleet__sessions": tmp_path / "car.csv", "time__step_minutes": 240, "policy__scheduler": "llf"}
    plain, tapering = (run(small([], battery__taper_soc=soc, **keys)) for soc in (1, 0.8))
    assert len(plain.charging) == 1 and len(tapering.charging) > 20
    assert np.array_equal(plain.events.kind, tapering.events.kind)


LATE_PAIR = [("early", 2, "00:00", "02:00", 10, 10), ("late", 2, "01:00", "02:00", 10, 10)]
"""With room for one at a time, and the second hour cheap."""


@pytest.mark.parametrize(
    ("keys", "setting", "cure"),
    [
        ({}, "fleet.expected", {"fleet__expected": "fleet"}),
        ({"policy__scheduler": "cheapest"}, "policy.scheduler", {"policy__scheduler": "llf"}),
    ],
)
def test_the_headline_names_a_setting_that_serves_those_who_waited_too_long(small, keys, setting, cure):
    keys = keys | {"policy__objective": "cost", "time__step_minutes": 60}
    result, cured = (run(small(LATE_PAIR, {"00:00": 0.3, "01:00": 0.1}, 10.01, **own)) for own in (keys, keys | cure))
    assert result.summary["unmet_kwh"] > 8
    (line,) = advice(result)
    assert setting in line and "leaves 0.0 kWh undelivered" in line
    assert harm(cured) == (0, 0) and not advice(cured)


def test_the_headline_names_the_margin_for_drivers_who_leave_early(small):
    keys = {"policy__objective": "cost", "policy__driver": "mixed", "policy__mixed": {"early_share": 1, "early_h": 2}}
    cars, prices = [("ev", 2, "00:00", "08:00", 10, 10)], {"00:00": 0.3, "07:00": 0.1}
    (line,) = advice(run(small(cars, prices, **keys)))
    assert "policy.early_margin_h" in line
    assert harm(run(small(cars, prices, policy__early_margin_h=2, **keys))) == (0, 0)


def test_no_advice_where_charging_sooner_would_not_have_helped(small):
    cars = [("waits", 2, "00:00", "08:00", 5, 10), ("squeezed", 2, "00:00", "01:00", 10, 10)]
    result = run(small(cars, {"00:00": 0.3, "04:00": 0.1}, 6, policy__objective="cost"))
    assert result.summary["sessions_short"] == 1 and not advice(result)


def test_a_sale_that_stops_within_a_step_takes_nothing_from_a_neighbour(small, tmp_path):
    """One car gives 10 kW until 00:10. Another needs all 10 kW of room for that hour, and a third wants some."""
    (tmp_path / "cars.csv").write_text(
        "session,bus,arrival,departure,max_kw,discharge_kw,battery_kwh,soc_arrival,soc_requested\n"
        "seller,2,2026-01-14T00:00,2026-01-14T00:10,10,10,50,0.8,0.5\n"
        "needy,2,2026-01-14T00:00,2026-01-14T01:00,10,0,50,0.5,0.7\n"
        "late,3,2026-01-14T00:05,2026-01-14T08:00,10,0,50,0.5,0.7\n"
    )
    keys = {"fleet__sessions": tmp_path / "cars.csv", "fleet__efficiency": 1, "time__step_minutes": 60}
    result = run(small([], {"00:00": 0.6}, 10.01, **keys))
    assert result.summary["discharged_kwh"] > 1 and harm(result) == (0, 0)


@pytest.mark.slow
def test_real_chargers_strand_nobody_when_the_cheap_hours_end_at_the_departures():
    keys = {
        "tariff.prices": "dawn",
        "policy.objective": "cost",
        "charger": {"min_a": 6, "step_a": 1, "min_switch_s": 60},
    }
    assert harm(run(Scenario("two-stage", BARE | keys))) == (0, 0)


@pytest.mark.slow
def test_a_few_lost_messages_do_not_cost_an_aggregator_its_later_steps():
    keys = BARE | {
        "tariff.prices": "rtp",
        "fleet.size": 500,
        "policy": {"objective": "cost", "allocator": "proportional"},
    }
    sound, lossy = (run(Scenario("two-stage", keys | {"links.loss_share": share})) for share in (0, 0.05))
    assert bill(lossy) < 1.02 * bill(sound)

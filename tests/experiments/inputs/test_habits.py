"""Drivers with habits. Expected values are worked by hand, are published, or are a battery's own balance."""

import itertools
import tomllib
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from conftest import prepare
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from evcoord.experiments import InputError, Scenario, capacity, run
from evcoord.experiments.inputs.fleet.habits.preset import presets, read_preset

HOUR_US = 3_600_000_000
BASE = {
    "time": {"start": "2026-01-12T00:00", "hours": 168, "step_minutes": 120},
    "fleet": {"habits": "gb", "size": 30},
    "network.aggregators": "single",
    "policy": {"allocator": "unlimited", "scheduler": "immediate"},
    "output": {"baseline": False, "optimum": False, "report": False},
}
CLOCKWORK = """
extends = "gb"
km_per_day = 50
driver_sigma = 0
day_sigma = 0
home_day_share = {weekday = 0, weekend = 0}
stop_share = {weekday = 0, weekend = 0}
leave_h = {weekday = [7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7], weekend = [9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9]}
return_h.weekday = [18, 18, 18, 18, 18, 18, 18, 18, 18, 18, 18]
return_h.weekend = [15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15]
plug_in = {margin = 100, exponent = 1}
"""


def scenario(**keys):
    return Scenario("two-stage", BASE | {name.replace("__", "."): value for name, value in keys.items()})


def drawn(**keys):
    return prepare(scenario(**keys)).setup.sessions


def preset(folder, text):
    (folder / "mine.toml").write_text(text, "utf-8")
    return folder / "mine.toml"


def car(battery_kwh, max_kw=7.4):
    return [{"battery_kwh": battery_kwh, "max_kw": max_kw}]


@pytest.mark.parametrize(("air_c", "factor"), [(15, 1), (-8, 1.12 + 0.08), (30, 0.63 + 0.6)])
@pytest.mark.parametrize("key", ["fleet__air_c", "thermal__ambient_c"])
def test_a_driver_like_clockwork_asks_for_the_days_trip(tmp_path, key, air_c, factor):
    """50 km at 0.14 + 0.0009 x 60 kWh a km, times RAMP-mobility's factor."""
    keys = {"fleet__habits": preset(tmp_path, CLOCKWORK), "fleet__size": 1, "fleet__cars": car(60), key: air_c}
    inputs = prepare(scenario(**keys))
    first, *rest = inputs.setup.sessions
    assert (first.arrival_us, first.departure_us, first.energy_kwh) == (0, 7 * HOUR_US, 0)
    assert [one.arrival_us / HOUR_US for one in rest] == [18, 42, 66, 90, 114, 135, 159]
    assert [one.departure_us / HOUR_US for one in rest] == [31, 55, 79, 103, 129, 153, 175]
    assert [one.trip_kwh for one in rest] == approx([9.7 * factor] * 7)
    assert [one.energy_kwh for one in rest] == approx([9.7 * factor / 0.9] * 7)
    assert inputs.setup.carry_over
    assert not inputs.warnings


def test_cars_drive_in_the_air_of_a_weather_file(tmp_path):
    (tmp_path / "air.csv").write_text("time,ambient_c\n2026-01-12 00:00,12\n2026-01-13 00:00,-8\n2026-01-14 00:00,0\n")
    keys = {"fleet__habits": preset(tmp_path, CLOCKWORK), "fleet__size": 1, "fleet__cars": car(60), "time__hours": 48}
    assert [one.trip_kwh for one in drawn(**keys, thermal__ambient_c=tmp_path / "air.csv")[1:]] == approx([9.7, 11.64])


def test_a_car_that_is_plugged_in_at_the_start_has_charged_since_it_came(tmp_path):
    keys = {"fleet__habits": preset(tmp_path, CLOCKWORK), "fleet__size": 1, "fleet__cars": car(60), "fleet__air_c": 15}
    assert drawn(**keys, time__start="2026-01-12T19:00")[0].energy_kwh == approx(9.7 / 0.9 - 7.4)


@pytest.mark.parametrize(("start", "night_h"), [("2026-03-28T12:00", 17), ("2026-10-24T12:00", 19)])
def test_drivers_keep_to_the_clock_when_it_changes(tmp_path, start, night_h):
    """From 15:00 on Saturday to 09:00 on Sunday."""
    night = drawn(fleet__habits=preset(tmp_path, CLOCKWORK), time__start=start, time__zone="Europe/London")[0]
    assert (night.arrival_us, night.departure_us) == (3 * HOUR_US, (3 + night_h) * HOUR_US)


def test_a_driver_plugs_in_by_the_published_rule(tmp_path):
    """The rule's mean days between plug-ins, summed by hand over the days since the last."""
    habits = preset(tmp_path, CLOCKWORK.replace("plug_in", "# plug_in"))
    for battery_kwh in (30, 90):
        day_soc = 50 * (0.14 + 0.0009 * battery_kwh) / battery_kwh
        above = np.clip((1 - day_soc * np.arange(1, 20) - 1.5 * day_soc) / (1 - 1.5 * day_soc), 0, 1)
        days = 1 + np.cumprod(above**1.31).sum()
        keys = {"fleet__habits": habits, "fleet__size": 600, "fleet__cars": car(battery_kwh), "fleet__air_c": 15}
        assert prepare(scenario(**keys)).demand.plug_ins / 600 == approx(7 / days, rel=0.04)


@pytest.mark.slow
def test_gb_is_near_the_british_trials():
    """Electric Nation found about 3 plug-ins a week, and 1.5 kW a car at 7.4 kW. The km are the preset's own."""
    summary = run(scenario(fleet__size=400, time__hours=336, fleet__air_c=4)).summary
    assert 2.5 <= summary["plug_ins_per_ev_week"] <= 4
    assert 1.0 <= summary["peak_kw_per_ev"] <= 1.8
    assert summary["kwh_per_ev_day"] == approx(40 * (0.14 + 0.0009 * 63) * 1.08 / 0.9, rel=0.15)
    assert summary["trips_failed"] == 0


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"network__feeder": "ieee123", "v2g__share": 0.5, "fleet__by_load": True},
        {"network__feeder": "ieee123", "fleet__phase_shares": [0.2, 0.3, 0.5]},
    ],
)
def test_a_larger_fleet_and_a_longer_run_contain_the_smaller(keys):
    def stays(size, hours):
        setup = prepare(scenario(fleet__size=size, time__hours=hours, **keys)).setup
        fields = ("id", "arrival_us", "departure_us", "energy_kwh", "soc_arrival", "max_kw", "discharge_kw")
        return {
            (setup.grid.feeder.labels[one.node], *(getattr(one, name) for name in fields)) for one in setup.sessions
        }

    small, large = stays(40, 50), stays(700, 120)
    assert small == {stay for stay in large if stay[1] < "ev0041" and stay[2] < 50 * HOUR_US}
    assert len(small) > 30


def test_cars_are_spread_evenly_and_are_never_in_two_places():
    sessions = drawn(fleet__size=90, fleet__home_buses=["3", "4", "5"], time__hours=1008, time__step_minutes=1440)
    assert sorted(Counter({one.ev: one.node for one in sessions}.values()).values()) == approx([30] * 3, abs=1)
    for before, after in itertools.pairwise(sorted(sessions, key=lambda one: (one.ev, one.arrival_us))):
        assert before.ev != after.ev or before.departure_us <= after.arrival_us


def test_the_dno_knows_the_same_cars_earlier_days():
    """They are the sessions of a run that began two weeks before, once its batteries have forgotten their start."""
    earlier = prepare(scenario(fleet__size=200)).setup.earlier_days()
    assert earlier.since_h == -336
    assert earlier.cars["arrival_h"].max() < 0
    before = prepare(scenario(fleet__size=200, time__start="2025-12-29T00:00", time__hours=336))
    assert len(earlier.cars) == approx(before.demand.plug_ins, rel=0.02)


@pytest.mark.parametrize(
    "keys",
    [
        {"battery__taper_soc": 0.8},
        {"charger__min_a": 6, "charger__step_a": 1, "fleet__cars": car(60, 7), "battery__taper_soc": 0.8},
        {"battery__model": "circuit"},
        {"network__feeder": "ieee123", "fleet__habits": "de", "charger__step_a": 1, "time__hours": 48},
        {"network__feeder": "ieee123", "fleet__phase_shares": [0.5, 0.5, 0], "time__hours": 48},
        {"v2g__share": 1, "v2g__soc_min": 0.7},
    ],
)
def test_charging_at_once_meets_every_request_that_ends_in_the_run(keys):
    sessions = run(scenario(**keys)).sessions
    assert (sessions.stay_h < 3).any()
    assert "short" not in set(sessions.status)
    assert sessions.carried_kwh.abs().max() < 0.01
    if "phase" in sessions:
        assert ((sessions.phase == "abc") <= (sessions.max_kw > 7.4)).all()


@pytest.mark.slow
@settings(max_examples=8)
@given(
    st.integers(0, 1000),
    st.sampled_from(sorted(presets())),
    st.sampled_from([("proportional", "llf"), ("pso", "ga"), ("envelopes", "immediate"), ("prices", "cheapest")]),
    st.sampled_from([{}, {"v2g__share": 1}, {"battery__taper_soc": 0.8, "charger__min_a": 6}]),
    st.floats(0.5, 15),
)
def test_over_a_week_charged_less_driven_is_the_change_in_each_battery(
    tmp_path_factory, seed, habits, pair, keys, room_kw
):
    flat = tmp_path_factory.mktemp("week") / "flat.csv"
    flat.write_text("time,load_pu\n00:00,0.5\n")
    keys = keys | {"policy__allocator": pair[0], "policy__scheduler": pair[1], "seed": seed, "fleet__habits": habits}
    keys |= {"load__shapes": {"residential": flat, "commercial": flat}, "limits__grid_kw": 3715 / 2 + room_kw}
    own = scenario(fleet__size=5, **keys)
    result, trips_kwh = run(own), {one.id: one.trip_kwh for one in prepare(own).setup.sessions}
    spans = result.charging
    kwh = spans.kw * ((spans.end - spans.start) / pd.Timedelta(hours=1))
    charged_kwh = kwh.where(kwh < 0, 0.9 * kwh).where(kwh > 0, kwh / 0.9).groupby(spans.session).sum()
    for _, stays in result.sessions.groupby("ev"):
        driven_kwh = sum(map(trips_kwh.get, stays.session[1:])) - stays.trip_unmet_kwh.sum()
        change_kwh = stays.battery_kwh.iloc[0] * (stays.soc_departure.iloc[-1] - stays.soc_arrival.iloc[0])
        assert charged_kwh.reindex(stays.session).sum() - driven_kwh == approx(change_kwh, abs=1e-3)
        assert stays.soc_departure.between(-1e-6, 1 + 1e-6).all()


@pytest.mark.parametrize("name", presets())
def test_every_number_of_a_preset_has_its_basis_and_source(name):
    entries = tomllib.loads(presets()[name].read_text("utf-8"))
    assert all(set(entry) == {"value", "basis", "source"} for key, entry in entries.items() if key != "extends")
    assert (read_preset(name).return_h.basis == "measured") == (name == "norway")


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"fleet__habits": "uk"}, "no preset or file uk; choose from de, gb, norway, us"),
        ({"fleet__habits": "log.csv"}, "no preset or file .*log.csv"),
        ({"fleet__sessions": "houses"}, "habits and sessions both give the cars"),
        ({"fleet__air_c": "cold"}, "fleet.air_c = 'cold': must be auto, or a number"),
        ({"fleet__size": 900_000}, "at most .* cars"),
        ({"fleet__soc_requested": 0.1}, "must be above 0.1"),
    ],
)
def test_bad_keys_are_refused(keys, said):
    with pytest.raises(InputError, match=said):
        drawn(**keys)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('extends = "gb"\nkm_per_dya = 3', "mine.toml: km_per_dya is not a key; did you mean km_per_day"),
        ('extends = "gb"\nkm_per_day = -3', "km_per_day.value = -3: must be greater than 0"),
        ('extends = "gb"\nstop_length_h = [1, 2]', "must be 11 rising numbers"),
        ('extends = "france"', "extends must name a bundled preset"),
        ("km_per_day = 3", "driver_sigma is missing"),
    ],
)
def test_a_bad_preset_is_refused(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        drawn(fleet__habits=preset(tmp_path, text))


def test_a_stored_run_with_a_preset_of_its_own_repeats(tmp_path):
    habits = preset(tmp_path, 'extends = "us"\nkm_per_day = 20')
    first = run(scenario(fleet__habits=habits, time__hours=48), out=tmp_path / "run")
    habits.unlink()
    again = run(tmp_path / "run/scenario.toml")
    pd.testing.assert_frame_equal(first.sessions, again.sessions)
    assert again.summary["warnings"] == []


def test_keys_of_the_other_fleets_are_said_to_have_no_effect():
    (warning,) = prepare(scenario(fleet__home_share=0.2, fleet__c_rate=1)).warnings
    assert warning == "fleet.c_rate, fleet.home_share have no effect; they need a fleet without fleet.habits"


def test_no_cars():
    summary = run(scenario(fleet__size=0, time__hours=24)).summary
    assert (summary["sessions"], summary["peak_kw_per_ev"]) == (0, None)


@pytest.mark.slow
def test_capacity_does_not_count_the_cars_that_the_end_of_the_run_cuts_off(tmp_path):
    """All come home at 18:00, half an hour before the end, to a feeder with room for any number."""
    keys = {"fleet__habits": preset(tmp_path, CLOCKWORK), "fleet__size": 4, "output__optimum": True}
    own = scenario(time__hours=18.5, time__step_minutes=30, **keys)
    assert run(own).summary["sessions_cut_off"] == 4
    assert capacity(own, ["uncoordinated"], seeds=1, max_evs=4, workers=1).table.evs.tolist() == [4, 4]

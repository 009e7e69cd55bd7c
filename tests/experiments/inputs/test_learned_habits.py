"""Habits learned from a log. Expected values are those written into the log, or worked out from it with pandas."""

import os
import runpy
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import prepare
from pytest import approx

from evcoord.experiments import InputError, Scenario, run

HOUR_US = 3_600_000_000
MONDAY = datetime(2024, 1, 8)


def log(folder, weeks=8, pairs=5, header="User ID;Plug in;Plug out;Energy (kWh)"):
    """Commuters take 9 kWh from 18:00 to 07:00 on weekdays, and the others 30 kWh from 11:00 to 17:00 on Sundays."""
    rows = [header]
    for pair in range(pairs):
        for day in range(7 * weeks):
            if day % 7 != 5:
                name, hour, stay_h, kwh = ("commuter", 18, 13, "9,0") if day % 7 < 5 else ("sunday", 11, 6, "30,0")
                times = (MONDAY + timedelta(days=day, hours=at) for at in (hour, hour + stay_h))
                rows.append(";".join([f"{name}{pair}", *(f"{time:%d.%m.%Y %H:%M}" for time in times), kwh]))
    (folder / "log.csv").write_text("\n".join(rows), "utf-8")
    return folder / "log.csv"


def scenario(habits, **keys):
    base = {"time": {"start": "2027-02-01T12:00", "hours": 336, "step_minutes": 240}, "fleet.size": 20}
    base |= {"policy": {"allocator": "unlimited", "scheduler": "immediate"}, "fleet.habits": habits}
    base |= {"output": {"baseline": False, "optimum": False, "report": False}}
    return Scenario("two-stage", base | {name.replace("__", "."): value for name, value in keys.items()})


@pytest.mark.parametrize("who", ["User ID", "Charger ID"])
def test_each_car_keeps_one_drivers_days_hours_and_energy(tmp_path, who):
    result = run(scenario(log(tmp_path, header=f"{who};Plug in;Plug out;Energy (kWh)"), time__zone="Europe/Oslo"))
    sessions = result.sessions
    assert sorted(sessions.groupby("ev").size()) == [2] * 10 + [10] * 10
    commuter = sessions.groupby("ev").ev.transform("size") == 10
    assert (commuter == (sessions.arrival.dt.weekday < 5)).all()
    clock_h = sessions.arrival.dt.hour + sessions.arrival.dt.minute / 60
    assert clock_h.tolist() == approx(np.where(commuter, 18, 11), abs=0.26)
    assert clock_h.nunique() > 10  # Cars that take the same week do not start together.
    assert sessions.stay_h.tolist() == approx(np.where(commuter, 13, 6), abs=1e-3)
    assert sessions.delivered_kwh.tolist() == approx(np.where(commuter, 9, 30))
    assert (result.summary["plug_ins_per_ev_week"], result.summary["kwh_per_ev_day"]) == approx((3, 75 / 14))
    assert result.summary["warnings"] == []


@pytest.mark.parametrize(("who", "plug_ins"), [("commuter0", 3 - 5 * 3 / 8 / 10), ("", 3)])
def test_a_drivers_weeks_away_count_but_a_gap_in_the_whole_log_does_not(tmp_path, who, plug_ins):
    path = log(tmp_path)
    header, *rows = path.read_text().splitlines()

    def away(row):
        return row.startswith(who) and 14 <= (datetime.strptime(row.split(";")[1][:10], "%d.%m.%Y") - MONDAY).days < 35

    path.write_text("\n".join([header, *(row for row in rows if not away(row))]))
    assert prepare(scenario(path, fleet__size=1000)).demand.plug_ins / 2000 == approx(plug_ins, rel=0.02)


def test_a_run_in_which_nobody_plugs_in(tmp_path):
    assert prepare(scenario(log(tmp_path), time__hours=4)).setup.sessions == []


def test_weeks_come_from_the_same_season(tmp_path):
    path = log(tmp_path, weeks=52, pairs=1)
    rows = path.read_text().splitlines()
    summer = tuple(f".0{month}.2024" for month in range(5, 10))
    path.write_text(
        "\n".join(row.replace(";9,0", ";4,0") if any(one in row for one in summer) else row for row in rows)
    )
    for start, kwh in (("2027-02-01T12:00", 9), ("2027-07-05T12:00", 4)):
        assert {round(one.energy_kwh, 6) for one in prepare(scenario(path, time__start=start)).setup.sessions} == {
            kwh,
            30,
        }


def test_a_larger_fleet_and_a_longer_run_contain_the_smaller(tmp_path):
    small = prepare(scenario(log(tmp_path), fleet__size=7, time__hours=100)).setup.sessions
    large = prepare(scenario(log(tmp_path), fleet__size=33)).setup.sessions
    assert list(map(repr, small)) == [
        repr(one) for one in large if one.ev < "ev0008" and one.arrival_us < 100 * HOUR_US
    ]
    assert small


def test_a_battery_holds_its_drivers_largest_session(tmp_path):
    sessions = prepare(scenario(log(tmp_path), fleet__cars=[{"battery_kwh": 20, "max_kw": 7.4}])).setup.sessions
    assert {(round(one.energy_kwh), one.battery_kwh) for one in sessions} == {(9, 20), (30, 30)}


def test_a_log_in_our_own_layout_gives_its_ratings_and_not_its_buses(tmp_path):
    table = pd.read_csv(log(tmp_path), sep=";", decimal=",").set_axis(
        ["ev", "arrival", "departure", "energy_kwh"], axis=1
    )
    table.assign(bus="elsewhere", max_kw=11).to_csv(tmp_path / "log.csv", index=False)
    assert {one.max_kw for one in prepare(scenario(tmp_path / "log.csv")).setup.sessions} == {11}


@pytest.mark.parametrize(
    ("shape", "keys", "said"),
    [
        ({"weeks": 1, "pairs": 20}, {}, "too short .* needs 20 whole weeks.* It has 0, from 0 of its 40 drivers"),
        ({"weeks": 4, "pairs": 2}, {}, "It has 16, from 4 of its 4 drivers"),
        ({}, {"sessions__first_day": "2025-01-01"}, "It has 0, from 0 of its 0 drivers"),
        ({"header": "Colour;Plug in;Plug out;Energy (kWh)"}, {}, "set sessions.columns.ev"),
    ],
)
def test_a_log_that_cannot_teach_is_refused(tmp_path, shape, keys, said):
    with pytest.raises(InputError, match=said):
        prepare(scenario(log(tmp_path, **shape), sessions__date_order="day-first", **keys))


@pytest.mark.parametrize(
    ("shape", "keys", "said"),
    [
        ({}, {"time__start": "2027-07-05T12:00"}, "no week from the season of 2027-07-05"),
        ({}, {"fleet__size": 100}, "only 80 drivers' weeks for this season, so the 100 cars repeat them"),
        ({"pairs": 2}, {}, "only 4 drivers for 20 cars"),
        ({}, {"fleet__cars": [{"battery_kwh": 40, "max_kw": 2}]}, "charged away from the feeder"),
        ({}, {"sessions__fold": True}, "sessions.fold has no effect"),
        ({}, {"fleet__air_c": 0}, "fleet.air_c has no effect; it needs a preset"),
    ],
)
def test_what_a_log_cannot_stand_for_is_warned_of(tmp_path, shape, keys, said):
    (warning,) = prepare(scenario(log(tmp_path, **shape), **keys)).warnings
    assert said in warning


@pytest.mark.slow
@pytest.mark.skipif("TRONDHEIM_LOG" not in os.environ, reason="needs Sørensen et al.'s log; see benchmarks/habits.py")
def test_the_winter_peak_is_within_a_fifth_of_trondheims(monkeypatch):
    folder = Path(__file__).parents[3] / "benchmarks"
    monkeypatch.syspath_prepend(folder)
    benchmark = runpy.run_path(str(folder / "habits.py"))
    for size, measured_kw in ((10, 3.21), (20, 2.57), (46, 1.79)):
        fleets = [benchmark["generated"](os.environ["TRONDHEIM_LOG"], size, "2019-12-01", 62, n) for n in range(15)]
        peaks_kw = [benchmark["peak_kw"](fleet, "2019-12-01", 62) for fleet in fleets]
        assert np.median(peaks_kw) / size == approx(measured_kw, rel=0.2)

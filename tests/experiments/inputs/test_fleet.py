"""The generated fleet, against Amin et al. (2023) and the assumed distributions."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from conftest import prepare
from scipy import stats

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments import Scenario, run
from evcoord.experiments.errors import InputError
from evcoord.experiments.inputs.fleet.commute import generate
from evcoord.experiments.scenario.keys import Fleet


def fleet(start="2026-01-14T08:00", zone="UTC", hours=24, seed=0, **keys):
    timeline = Timeline(datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone)), 3_600_000_000, hours)
    return generate(Fleet(**keys), timeline, seed, ["h1", "h2", "h3"], ["w1", "w2"])


def at(table, place):
    return table[table.bus.str.startswith(place[0])]


def clock_h(times, zone="UTC"):
    local = times.dt.tz_convert(zone).dt
    return local.hour + local.minute / 60 + local.second / 3600


@pytest.mark.parametrize(("size", "counts"), [(992, [352, 328, 312]), (496, [176, 164, 156])])
def test_the_published_cars(size, counts):
    found = fleet(size=size).drop_duplicates("ev").groupby(["battery_kwh", "max_kw"]).size()
    assert found.to_dict() == dict(zip([(10.5, 3.3), (19.2, 6.6), (20.7, 7.2)], counts, strict=True))


def test_the_published_habits_spread_evenly_over_the_buses():
    table = fleet(size=100)
    home, work = set(at(table, "home").ev), set(at(table, "work").ev)
    assert [len(home - work), len(work - home), len(home & work)] == [53, 14, 33]
    assert sorted(table.bus.value_counts()) == [23, 24, 28, 29, 29]


@pytest.mark.parametrize(
    ("place", "column", "mean", "sd", "low", "high"),
    [
        ("home", "arrival", 18.5, 2.5, 13, 24),
        ("home", "departure", 7, 0.75, 5, 8),
        ("work", "arrival", 9, 1, 8, 12),
        ("work", "departure", 17, 1, 15, 20),
    ],
)
def test_times_follow_their_truncated_normals(place, column, mean, sd, low, high):
    hours = clock_h(at(fleet(size=4000, home_share=0.5, work_share=0.5), place)[column])
    assert stats.kstest(hours, stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd).cdf).pvalue > 0.001


@pytest.mark.parametrize(("home_share", "max_kw", "kwh"), [(1, 50, 25), (0, 50, 12.5), (1, 0.5, None)])
def test_the_request_is_the_gap_at_the_meter_within_what_the_stay_allows(home_share, max_kw, kwh):
    cars = [{"battery_kwh": 40, "max_kw": max_kw}]
    table = fleet(
        size=20, cars=cars, home_share=home_share, work_share=0, soc_arrival=0.3, soc_requested=0.8, efficiency=0.8
    )
    stays_h = (table.departure - table.arrival).dt.total_seconds() / 3600
    assert table.energy_kwh.tolist() == pytest.approx([kwh or max_kw * stay_h for stay_h in stays_h])


def test_a_longer_run_begins_with_the_same_day_and_keeps_its_cars():
    day, days = fleet(size=100), fleet(size=100, hours=72)
    pd.testing.assert_frame_equal(days.iloc[: len(day)], day)
    assert len(days) == days.session.nunique() == 3 * 133
    assert len(days.drop_duplicates(["ev", "bus", "battery_kwh"])) == 133
    assert days.energy_kwh.nunique() > 2 * 133
    assert not fleet(size=100, seed=1).arrival.isin(day.arrival).all()


@pytest.mark.parametrize(("start", "stay_h"), [("2026-03-28T08:00", 12), ("2026-10-24T08:00", 14)])
def test_drivers_keep_to_the_wall_clock_when_it_changes(start, stay_h):
    habits = {
        name: {"mean_h": hour, "sd_h": 0, "earliest_h": hour, "latest_h": hour}
        for name, hour in (("home_arrival", 18), ("home_departure", 7))
    }
    table = fleet(start, "Europe/Berlin", 48, size=1, home_share=1, work_share=0, **habits)
    assert clock_h(table.departure, "Europe/Berlin").tolist() == [7, 7]
    assert (table.departure - table.arrival).tolist() == [pd.Timedelta(hours=stay_h), pd.Timedelta(hours=13)]


@pytest.mark.parametrize("start", ["2026-03-27T08:00", "2026-10-23T08:00"])
def test_no_car_is_in_two_places_even_when_habits_overlap(start):
    late = {"mean_h": 7, "sd_h": 5, "earliest_h": 1, "latest_h": 20}
    table = fleet(start, "Europe/Berlin", 96, size=300, home_departure=late).sort_values("arrival")
    assert (table.departure > table.arrival).all()
    assert not (table.groupby("ev").departure.shift() > table.arrival).any()


def test_stays_that_began_before_the_run_are_counted_in_a_note():
    inputs = prepare(Scenario(settings={"fleet.size": 100, "time.start": "2026-01-14T03:00", "time.hours": 1}))
    assert not inputs.setup.sessions
    assert inputs.notes[0].startswith("86 generated cars")  # 53 + 33 are at home
    assert not prepare(Scenario(settings={"fleet.size": 100})).notes


@pytest.mark.parametrize(("km", "soc"), [(0, 0.8), (20, 0.65), (80, 0.2), (200, 0.2)])
def test_arrival_soc_falls_with_the_trip_to_a_floor(km, soc):
    cars = [{"battery_kwh": 20, "max_kw": 6.6, "soc_start": 0.8, "soc_least": 0.2, "range_km": 80}]
    table = fleet(size=5, cars=cars, home_share=1, work_share=0, soc_from="trip", trip={"mean_km": km, "sd_km": 0})
    assert table.soc_arrival.tolist() == pytest.approx([soc] * 5)


def test_trips_follow_their_spread_and_each_kind_its_own_range():
    cars = [{"battery_kwh": km, "max_kw": 7, "soc_start": 1, "soc_least": 0, "range_km": km} for km in (300, 900)]
    table = fleet(size=2000, cars=cars, home_share=1, work_share=0, soc_from="trip", trip={"mean_km": 30, "sd_km": 25})
    trip_km = (1 - table.soc_arrival) * table.battery_kwh
    assert stats.kstest(trip_km, stats.truncnorm(-30 / 25, float("inf"), 30, 25).cdf).pvalue > 0.001


def test_rates_and_trips_leave_the_other_draws_alone():
    plain, table = fleet(size=200), fleet(size=200, c_rate=1, fast_share=0.1, soc_from="trip")
    cars = table.drop_duplicates("ev")
    assert (cars.max_kw / cars.battery_kwh).value_counts().to_dict() == {1: 180, 2: 20}
    same = ["session", "bus", "battery_kwh", "arrival", "departure"]
    pd.testing.assert_frame_equal(table[same], plain[same])


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"cars": [{"battery_kwh": 9, "max_kw": 3, "soc_least": 0.9}]}, "must not be above soc_start"),
        ({"fast_share": 10}, "for 10 % write 0.1"),
    ],
)
def test_bad_options_are_refused(keys, said):
    with pytest.raises(InputError, match=said):
        Scenario(settings={"fleet": keys})


def test_fast_cars_with_trips_can_leave_early():
    keys = {
        "fleet": {"size": 20, "soc_from": "trip", "c_rate": 1, "fast_share": 0.1},
        "battery.model": "circuit",
        "policy": {"allocator": "proportional", "scheduler": "fcfs", "driver": "mixed", "mixed": {"early_share": 0.5}},
        "output": {"baseline": False, "optimum": False, "report": False},
    }
    result = run(Scenario(settings=keys))
    sessions = result.sessions.set_index("session")
    assert 0 < (sessions.departure < sessions.stated_departure).sum() < len(sessions)
    charging = result.charging.join(sessions, on="session")
    assert (charging.end <= charging.departure).all()
    assert (charging.kw / charging.battery_kwh).max() == pytest.approx(2)
    assert sessions.soc_departure.max() <= 0.95


def test_a_sessions_file_may_give_bids(small, tmp_path):
    def bids(*cells):
        rows = [f"2,2026-01-14T01:0{n},2026-01-14T02:00,1,3,{cell}" for n, cell in enumerate(cells)]
        (tmp_path / "bids.csv").write_text("\n".join(["bus,arrival,departure,energy_kwh,max_kw,bid", *rows]))
        scenario = small([], fleet__sessions=tmp_path / "bids.csv", fleet__bid=[3, 3])
        return [session.bid for session in prepare(scenario).setup.sessions]

    assert bids("1.5", "") == [1.5, 3]
    for cell in ("0", "-1", "high", "inf"):
        with pytest.raises(InputError, match="line 3, column bid"):
            bids("1", cell)

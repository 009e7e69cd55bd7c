"""Whole runs of a few cars, against figures worked out by hand."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import stamp
from ieee33_reference import loads, newton
from pytest import approx

from evcoord.experiments import Scenario, run

BASE_KW = 3715 / 2
PLAIN = {"allocator": "proportional", "scheduler": "fcfs"}
UNCOORDINATED = {"allocator": "unlimited", "scheduler": "immediate"}
both_ways = pytest.mark.parametrize("policies", [{}, PLAIN], ids=["two-stage", "plain"])


class Generous:
    def allocate(self, view):
        return view.ceiling_kw


def when(clock):
    return pd.Timestamp(stamp(clock), tz="UTC")


def logged(result, kind):
    rows = result.events[result.events.kind == kind]
    return rows.assign(detail=rows.detail.map(json.loads))


@both_ways
def test_a_car_starts_and_stops_at_the_exact_instant(small, policies):
    cars = [("a", 5, "00:07:31", "03:00", 10, 7.2)]
    result = run(small(cars, {"00:00": 0.1, "01:00": 0.3}, time__hours=3), **policies)
    first_kwh = 7.2 * (3600 - 451) / 3600
    session = result.sessions.iloc[0]
    assert result.charging[["start", "end", "kw"]].values.tolist() == [[when("00:07:31"), when("01:30:51"), 7.2]]
    assert (session.delivered_kwh, session.wait_h, session.satisfaction, session.status) == (10, 0, 1, "charged")
    assert session.cost == approx(0.1 * first_kwh + 0.3 * (10 - first_kwh), abs=1e-9)
    assert result.grid.ev_kw.tolist() == approx([7.2 * 1349 / 1800, 7.2, 7.2, 7.2 * 51 / 1800, 0, 0])
    assert logged(result, "charged").time.tolist() == [when("01:30:51")]


@pytest.mark.parametrize(("efficiency", "meter_kwh"), [(1, 8), (0.5, 16)])
def test_losses_in_the_charger_are_drawn_from_the_grid_within_its_limit(small, tmp_path, efficiency, meter_kwh):
    scenario = small([], room_kw=5, time__hours=4, fleet__efficiency=efficiency)
    (tmp_path / "sessions.csv").write_text(
        "session,ev,bus,arrival,departure,battery_kwh,soc_arrival,soc_requested,max_kw\n"
        f"s,a,5,{stamp('00:00')},{stamp('04:00')},20,0.4,0.8,7\n"
    )
    summary = run(scenario, **PLAIN).summary
    assert (summary["energy_kwh"], summary["peak_kw"] - BASE_KW) == approx((meter_kwh, 5))


@both_ways
def test_stays_inside_a_step_and_at_the_end_of_the_run(small, policies):
    cars = [
        ("brief", 5, "00:05", "00:15", 10, 6),
        ("last", 6, "01:00", "02:00", 6, 6),
        ("staying", 7, "01:50", "09:00", 10, 6),
    ]
    result = run(small(cars, time__hours=2), **policies)
    sessions = result.sessions
    assert sessions.delivered_kwh.tolist() == approx([1, 6, 1])
    assert sessions.satisfaction.tolist() == approx([0.1, 1, 0.1])
    assert sessions.status.tolist() == ["short", "charged", "plugged_in"]
    assert sessions.departure.iloc[2] == when("09:00")
    assert (result.summary["sessions_plugged_in"], result.summary["unmet_kwh"]) == (1, approx(18))
    unplugged = logged(result, "unplug")[["sender", "time"]].values.tolist()
    assert unplugged == [["brief", when("00:15")], ["last", when("02:00")]]


@both_ways
def test_full_cars_request_nothing(small, policies):
    cars = [("full", 5, "00:00", "03:00", 0, 50), ("a", 5, "00:00", "03:00", 3, 6), ("b", 5, "00:00", "03:00", 4, 2)]
    result = run(small(cars, time__hours=3), **policies)
    requests = logged(result, "request")
    asked_kw = requests.detail.map(lambda detail: detail["ceiling_kw"][0]).groupby(requests.time).max()
    assert asked_kw.to_dict() == {when("00:00"): 8, when("00:30"): 2, when("01:00"): 2, when("01:30"): 2}
    assert result.sessions.loc[0, ["delivered_kwh", "satisfaction", "wait_h"]].tolist() == [0, 1, 0]


@pytest.mark.parametrize(("day", "hours", "offset_h"), [("2026-03-29", 23, 1), ("2026-10-25", 25, 2)])
def test_prices_over_a_clock_change(small, tmp_path, day, hours, offset_h):
    keys = {"time__start": f"{day}T00:00", "time__zone": "Europe/Berlin", "time__step_minutes": 60}
    scenario = small([], time__hours=hours, **keys)
    midnight = pd.Timestamp(day, tz="UTC") - pd.Timedelta(hours=offset_h)
    rows = [f"{(midnight + pd.Timedelta(hours=n)).isoformat()},{(n + 10) / 100}\n" for n in range(-3, 30)]
    (tmp_path / "prices.csv").write_text("time,price_per_kwh\n" + "".join(rows))
    (tmp_path / "sessions.csv").write_text(
        f"session,ev,bus,arrival,departure,energy_kwh,max_kw\ns,a,5,{day}T01:00,{day}T05:00,99,1\n"
    )
    result = run(scenario, **PLAIN)
    assert result.grid.price.tolist() == approx((np.arange(hours) + 10) / 100)
    assert (result.grid.time.iloc[0], result.grid.time.iloc[-1].hour) == (midnight, 23)
    kwh, cost = (3, 0.11 + 0.12 + 0.13) if hours == 23 else (5, 0.11 + 0.12 + 0.13 + 0.14 + 0.15)
    assert (result.summary["energy_kwh"], result.summary["cost"]) == approx((kwh, cost))

    (tmp_path / "prices.csv").write_text("time,price_per_kwh\n00:00,0.1\n04:00,0.5\n05:00,0.1\n")
    grid = run(scenario, **PLAIN).grid
    assert grid.index[grid.price == 0.5].tolist() == [3 if hours == 23 else 5]


def test_the_protocol_of_one_session(small):
    events = run(small([("a", 5, "00:05", "00:25", 1, 6)], time__hours=1), **PLAIN).events
    chain = [events[events.kind == "charged"].iloc[0]]
    while not pd.isna(chain[0].cause):
        chain.insert(0, events.iloc[chain[0].cause])
    assert [(event.kind, event.sender, event.receiver) for event in chain] == [
        ("plug_in", "a", "agg-5"),
        ("request", "agg-5", "dno"),
        ("allocation", "dno", "agg-5"),
        ("setpoint", "agg-5", "a"),
        ("charged", "a", "agg-5"),
    ]
    reports = events[events.kind == "load_report"]
    assert [(row.time, json.loads(row.detail)["kw"]) for row in reports.itertuples()] == [
        (when("00:05"), 6),
        (when("00:15"), 0),
    ]


def test_the_log_of_a_congested_run_is_ordered_and_causes_point_backwards(small):
    cars = [(f"ev{n}", 16 + n % 3, f"00:{5 * n:02}", "04:00", 4 + n, 7) for n in range(9)]
    events = run(small(cars, room_kw=20, time__hours=4)).events
    assert events.seq.tolist() == list(range(len(events)))
    assert events.time.is_monotonic_increasing
    caused = events.dropna(subset="cause")
    assert (caused.cause < caused.seq).all()
    assert set(events[events.cause.isna()].kind) <= {"plug_in", "request"}
    sent = events[events.sender != events.receiver]
    assert set(zip(sent.kind, sent.sender.str[:2], sent.receiver.str[:2], strict=True)) == {
        *((kind, "ev", "ag") for kind in ("plug_in", "charged", "unplug")),
        *((kind, "ag", "dn") for kind in ("request", "load_report")),
        ("allocation", "dn", "ag"),
        ("setpoint", "ag", "ev"),
    }
    assert all(isinstance(json.loads(detail), dict) for detail in events.detail)


def test_the_figures_by_hand(small):
    """There is room for one car: a charges until 01:00, b until 01:30, and c until it leaves short at 01:45."""
    cars = [
        ("a", 18, "00:00", "02:00", 100, 100),
        ("b", 18, "00:15", "01:45", 50, 100),
        ("c", 18, "00:45", "01:45", 100, 100),
    ]
    result = run(small(cars, {"00:00": 0.1, "01:00": 0.4}, room_kw=100, time__hours=2), **PLAIN)
    (full_pu, full_kw), (half_pu, half_kw), (_, base_kw) = (newton(*loads(0.5, [18], [kw])) for kw in (100, 50, 0))
    assert result.sessions.wait_h.tolist() == approx([0, 0.75, 0.75], abs=1e-5)
    expected = {
        "sessions_short": 1,
        "energy_kwh": 175,
        "unmet_kwh": 75,
        "cost": 40,
        "mean_wait_h": 0.5,
        "wti": (0.75 / 1.5 + 0.75 / 1) / 3,
        "cci": 40 / (100 * 4),
        "loss_kwh": (3 * full_kw + half_kw) / 2,
        "loss_exact_kwh": 1.75 * full_kw + 0.25 * base_kw,
        "pli": 1 - 4 * base_kw / (3 * full_kw + half_kw),
        "vdi": 3 * (1 - full_pu.min()) ** 2 + (1 - half_pu.min()) ** 2,
        "min_vm_pu": full_pu.min(),
        "peak_kw": BASE_KW + 100,
        "violations": 0,
        "base_violations": 0,
    }
    assert {name: result.summary[name] for name in expected} == approx(expected, rel=1e-6)


def test_a_trickle_counts_as_waiting(small):
    result = run(small([("a", 5, "00:00", "03:00", 4, 8)], room_kw=2, time__hours=3), **PLAIN)
    assert result.summary["mean_wait_h"] == approx(2 - 0.5, abs=1e-5)


def test_a_violation_that_the_mean_of_the_step_hides_is_counted(small):
    result = run(small([("a", 18, "00:10", "01:00", 45, 900)], room_kw=200, time__hours=1), **UNCOORDINATED)
    vm_pu, _ = newton(*loads(0.5, [18], [900]))
    assert result.grid.min_vm_pu.min() > 0.9 > vm_pu.min()
    assert result.grid.ev_kw.max() == approx(90)
    assert (result.summary["peak_kw"], result.summary["min_vm_pu"]) == approx((BASE_KW + 900, vm_pu.min()))
    assert (result.summary["violations"], result.summary["base_violations"]) == ((vm_pu < 0.9).sum() + 1, 0)
    assert result.violations.minutes.tolist() == approx([3] * len(result.violations))
    assert logged(result, "curtail").empty


@pytest.mark.parametrize("allocator", ["pso", "proportional", Generous, "unlimited"])
def test_a_limit_that_the_base_load_breaks_is_not_worsened(small, allocator):
    cars = [("home", 5, "00:00", "01:00", 5, 7), ("work", 7, "00:00", "01:00", 5, 7)]
    result = run(small(cars, time__hours=1, limits__residential_kw=100), allocator=allocator, scheduler="immediate")
    worsens = allocator == "unlimited"
    assert result.sessions.delivered_kwh.tolist() == approx([5 * worsens, 5], abs=1e-6)
    assert (result.summary["violations"], result.summary["base_violations"]) == (2 * worsens, 2)


def test_a_voltage_that_the_base_load_breaks_is_not_worsened(small):
    summary = run(small([("a", 18, "00:00", "01:00", 5, 7)], time__hours=1, load__scale=1.2)).summary
    vm_pu, _ = newton(*loads(1.2))
    assert (summary["violations"], summary["base_violations"]) == (0, 2 * (vm_pu < 0.9).sum())
    assert summary["min_vm_pu"] == approx(vm_pu.min(), abs=1e-7)


@pytest.mark.parametrize(("room_kw", "limit"), [(100, "grid_kw"), (None, "v_min_pu")])
def test_the_dno_curtails_behind_an_allocator_that_grants_everything(small, room_kw, limit):
    cars = [("a", 18, "00:00", "01:00", 900, 900), ("b", 17, "00:10", "01:00", 900, 900)]
    result = run(small(cars, room_kw=room_kw, time__hours=1), allocator=Generous(), scheduler="immediate")
    assert {detail["limit"] for detail in logged(result, "curtail").detail} == {limit}
    assert result.summary["violations"] == 0
    if room_kw:
        assert 99 < result.summary["energy_kwh"] <= result.summary["peak_kw"] - BASE_KW <= 100
    else:
        assert result.summary["min_vm_pu"] >= 0.9 - 1e-7
        assert result.grid.min_vm_pu.max() < 0.901, "the cut is deeper than the limit needs"


@pytest.mark.parametrize(
    ("plan", "names"), [("single", ["agg"] * 3), ({"far": ["17", "18"]}, ["far", "far", "agg-5"])], ids=str
)
@both_ways
def test_an_aggregator_serves_several_buses(small, plan, names, policies):
    cars = [(f"ev{bus}", bus, "00:00", "03:00", 500, 500) for bus in (17, 18, 5)]
    result = run(small(cars, time__hours=3, network__aggregators=plan), **policies)
    assert result.sessions.aggregator.tolist() == names
    assert (result.summary["violations"], result.summary["sessions_short"]) == (0, 0)
    assert result.summary["min_vm_pu"] >= 0.9 - 1e-7
    assert (result.buses.groupby("bus").ev_kw.sum() / 2)[["17", "18", "5"]].tolist() == approx([500] * 3)


@both_ways
def test_one_ev_charges_at_work_and_at_home_over_several_days(small, policies):
    stays = [(7, "09:00", "17:00"), (18, "17:00", "31:00"), (7, "33:00", "41:00"), (18, "43:00", "55:00")]
    scenario = small([("a", *stay, 6, 6) for stay in stays], {"00:00": 0.1, "17:00": 0.3}, time__hours=60)
    result = run(scenario.with_settings({"time.step_minutes": 60, "policy.objective": "cost"}), **policies)
    assert result.sessions.cost.tolist() == approx([0.6, 1.8 if policies else 0.6] * 2)
    assert logged(result, "plug_in").receiver.tolist() == ["agg-7", "agg-18"] * 2
    assert result.events.query("sender == 'a'").kind.tolist() == ["plug_in", "charged", "unplug"] * 4


def test_generated_cars_come_back_each_day():
    keys = {"fleet.size": 6, "time.hours": 72, "time.step_minutes": 120, "output": {"baseline": False}}
    sessions = run(Scenario("two-stage", keys | {"output.optimum": False, "output.report": False}), **PLAIN).sessions
    assert sessions.ev.nunique() == 6
    for _, own in sessions.groupby("ev"):
        assert len(own) in (3, 6)
        assert own.bus.nunique() == len(own) // 3
        assert (own.arrival.to_numpy()[1:] >= own.departure.to_numpy()[:-1]).all()

"""Discharge, way-points, generators and their figures, against hand calculations and pandapower."""

import json

import numpy as np
import pandapower as pp
import pytest
from conftest import NOMINAL_KW, prepare, stamp
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.networks import case33bw

from evcoord.agents.policies.views import Schedule
from evcoord.experiments import InputError, Scenario, run
from evcoord.experiments.inspection.stories import explain
from evcoord.experiments.optimum import layout as optimum_layout
from evcoord.experiments.results.headline import remarks
from evcoord.experiments.scenario.keys import Wear
from evcoord.experiments.wear import annual_cost, cycle_depths, cycle_life

CAR = {"bus": 18, "arrival": "00:00", "departure": "08:00", "energy_kwh": 0, "max_kw": 10, "battery_kwh": 50}
CAR |= {"soc_arrival": 0.5, "discharge_kw": 10, "soc_min": "", "soc_max": "", "waypoints": ""}
BIG = {"battery_kwh": 50_000, "max_kw": 3000, "discharge_kw": 3000}
BASE_KW = NOMINAL_KW / 2
DEAR_THEN_CHEAP = {"00:00": 0.5, "04:00": 0.1}
LOSSY = {"fleet__efficiency": 0.8, "v2g__efficiency": 0.9}


class Script:
    """Every car runs at a share of its rating, by the hour; negative is discharge."""

    def __init__(self, *shares):
        self.shares = shares

    def schedule(self, view):
        share = self.shares[min(view.time.hour, len(self.shares) - 1)]
        return share * (view.max_kw if share > 0 else view.discharge_kw)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    from conftest import small_scenario

    def make(cars, prices=None, export=None, **keys):
        folder = tmp_path_factory.mktemp("v2g")
        rows = [CAR | car for car in cars]
        rows = [row | {name: stamp(row[name]) for name in ("arrival", "departure")} for row in rows]
        lines = ["session," + ",".join(CAR), *(f"s{n}," + ",".join(map(str, r.values())) for n, r in enumerate(rows))]
        (folder / "cars.csv").write_text("\n".join(lines))
        if export is not None:
            (folder / "export.csv").write_text(f"time,price_per_kwh\n00:00,{export}\n")
            keys["tariff__export_prices"] = folder / "export.csv"
        usual = {"fleet__efficiency": 1, "v2g__efficiency": 1, "policy__allocator": "proportional"}
        usual |= {"fleet__sessions": folder / "cars.csv", "policy__scheduler": "immediate"}
        return small_scenario(folder, [], prices, **usual | keys)

    return make


def instants(result):
    """Each car's kW in every stretch of time in which none changes."""
    on = result.charging
    times = sorted({*on.start, *on.end})
    return [on[(on.start <= time) & (time < on.end)].set_index("session").kw for time in times]


def solved(kw, kvar=0.0):
    net = case33bw()
    net.load["scaling"] = 0.5
    pp.create_load(net, 17, p_mw=kw / 1000, q_mvar=kvar / 1000)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net


def test_energy_and_money_balance_between_the_reserve_and_soc_max(study, tmp_path):
    car = {"energy_kwh": 12.5, "soc_max": 0.8, "waypoints": "01:00=0.3;02:00=0.2;08:00=0.8"}
    scenario = study([car], DEAR_THEN_CHEAP, 0.4, **LOSSY, tariff__demand_charge_per_kw=2, output__report=True)
    result = run(scenario, scheduler=Script(-1, -1, -1, -1, 1), out=tmp_path / "run")
    # Down from 25 to 10 kWh gives 13.5; up to 40, past the request of 35, takes 37.5.
    own = result.sessions.iloc[0]
    assert (own.discharged_kwh, own.delivered_kwh, own.soc_departure) == pytest.approx((13.5, 24, 0.8), abs=1e-5)
    assert own.cost == pytest.approx(3.75 - 5.4)
    assert (own.waypoints_missed, own.status) == (1, "charged")  # 13.9 kWh at 01:00, not 15
    wear = 15_000 / 4357 * (1 - 0.5 ** (np.log(4357 / 2497) / np.log(1.5)))  # a cycle of 0.6 in place of 0.3
    assert (own.wear_cost, own.payment_due) == pytest.approx((wear, 0), abs=1e-5)
    assert result.summary["demand_charge"] == pytest.approx(2 * (BASE_KW + 10))
    assert "gave back 13.5 kWh" in " ".join(remarks(result.summary))
    assert "13.50 kWh that it gave back" in explain(result, "s0")
    assert "Vehicle to grid" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def test_a_car_stays_available_after_its_request_and_its_owner_is_made_whole(study):
    result = run(study([{"energy_kwh": 10}], export=0.05, wear__battery_cost_per_kwh=0), scheduler=Script(1, -1, 1, 0))
    own = result.sessions.iloc[0]
    assert (own.discharged_kwh, own.delivered_kwh, own.payment_due) == pytest.approx((10, 10, 10 * (0.2 - 0.05)))


def test_an_export_limit_holds_at_every_instant(study):
    cars = [BIG | {"bus": 2}, BIG | {"bus": 3, "arrival": "00:40:10", "departure": "01:10"}]
    result = run(study(cars, limits__grid_kw=2000, time__hours=2), scheduler=Script(-1))
    assert min(BASE_KW + kw.sum() for kw in instants(result)) == pytest.approx(-2000, abs=1e-3)
    assert result.summary["violations"] == 0
    assert "curtail" in set(result.events.kind)


def test_the_upper_voltage_holds_at_every_instant(study):
    cars = [BIG, BIG | {"arrival": "00:40:10"}]
    result = run(study(cars, limits__v_max_pu=1.02, time__hours=2), scheduler=Script(-1))
    assert 1.019 < solved(min(kw.sum() for kw in instants(result))).res_bus.vm_pu.max() <= 1.02 + 1e-7
    assert result.summary["violations"] == 0


@pytest.mark.parametrize("ends", [{"departure": "00:40:10"}, {"battery_kwh": 22}])
@pytest.mark.parametrize("allocator", ["proportional", "pso"])
def test_an_import_limit_holds_when_a_discharging_car_leaves_or_runs_out(study, ends, allocator):
    class Lend:
        def schedule(self, view):
            return np.where(view.discharge_kw > 0, -view.discharge_kw, view.max_kw)

    cars = [ends, {"energy_kwh": 24, "max_kw": 15, "discharge_kw": 0}]
    result = run(study(cars, room_kw=5, time__hours=2, policy__allocator=allocator), scheduler=Lend)
    assert result.summary["discharged_kwh"] > 6
    assert max(kw.sum() for kw in instants(result)) == pytest.approx(5, abs=1e-3)


def test_the_industrial_class_has_its_own_limit(study):
    cars = [{"energy_kwh": 20, "bus": bus} for bus in (18, 17)]
    classes = {"industrial": ["18"], "commercial": ["2"]}
    result = run(study(cars, load__classes=classes, limits__industrial_kw=49, time__hours=1))
    assert result.sessions.delivered_kwh.tolist() == pytest.approx([4, 10], abs=1e-3)  # bus 18 has 45 kW of its own
    assert result.charging.end.max().hour == 1  # they are still plugged in, and nothing else happens then


@pytest.mark.slow
@pytest.mark.parametrize(
    ("asked", "applied"), [((900, 900), (400, 200)), ((100, -900), (100, -75)), ((-50, 50), (0, 0))]
)
def test_generators_keep_to_their_ratings(study, asked, applied):
    class Dispatch:
        dispatches = True

        def schedule(self, view):
            return Schedule(0 * view.max_kw, generator_kw=[asked[0]], generator_kvar=[asked[1]])

    unit = {"bus": "18", "max_kw": 400, "max_kvar": 200, "min_power_factor": 0.8, "price_per_kwh": 0.04}
    keys = {"network__generators": [unit], "network__aggregators": "single", "time__hours": 2}
    result = run(study([{"departure": "00:30"}], **keys), scheduler=Dispatch)
    (kw, kvar), net = applied, solved(-applied[0], -applied[1])
    controls = [json.loads(detail) for detail in result.events[result.events.kind == "control"].detail]
    assert [(*each["generator_kw"], *each["generator_kvar"]) for each in controls] == [(kw, kvar)] * bool(kw)
    assert result.grid.min_vm_pu.tolist() == pytest.approx([net.res_bus.vm_pu.min()] * 4, abs=1e-6)
    assert (result.summary["generator_kwh"], result.summary["generator_cost"]) == pytest.approx((2 * kw, 0.08 * kw))
    assert result.summary["supply_cost"] == pytest.approx(400 * net.res_ext_grid.p_mw[0] + 0.08 * kw, abs=1e-3)


@pytest.mark.parametrize("scheduler", ["ga", "cheapest", "edf", "llf"])
@pytest.mark.parametrize("allocator", ["proportional", "pso"])
def test_schedulers_meet_waypoints_and_stop_at_the_request(study, scheduler, allocator):
    cars = [{"energy_kwh": 20, "departure": "07:00"}, {"energy_kwh": 20, "waypoints": "01:10=0.7"}]
    cars += [{"energy_kwh": 15, "waypoints": "03:00=0.7", "discharge_kw": 0}]
    keys = {"policy__scheduler": scheduler, "policy__allocator": allocator, "policy__objective": "cost"}
    result = run(study(cars, {"00:00": 0.4, "01:00": 0.5, "04:00": 0.1}, room_kw=10, **keys))
    assert result.summary["waypoints_missed"] == 0
    assert result.sessions.delivered_kwh.tolist() == pytest.approx([20, 20, 15], abs=1e-4)
    if scheduler in ("ga", "cheapest"):
        # The cheap hours have room for 5 kWh more, which ga sells at 0.5 and buys back.
        traded = 5 * (0.5 - 0.1) * (scheduler == "ga")
        assert result.summary["cost"] == pytest.approx(10 * 0.4 + 10 * 0.5 + 35 * 0.1 - traded, abs=0.01)


@pytest.mark.parametrize("most_slots", [10_000, 0])
@pytest.mark.parametrize(
    ("car", "keys", "cost"),
    [
        ({}, {}, -15 * 0.5 + 15 * 0.1),
        ({}, LOSSY, -13.5 * 0.5 + 18.75 * 0.1),
        ({}, {"export": 0.05}, 0),
        ({"waypoints": "04:00=0.4"}, {}, -5 * 0.4),
        ({"energy_kwh": 5, "discharge_kw": 0, "waypoints": "02:00=0.56"}, {}, 3 * 0.5 + 2 * 0.1),
        ({"energy_kwh": 20, "departure": "01:00"}, {}, 10 * 0.5),
        ({}, {"room_kw": 2}, -8 * 0.4),
        ({"soc_max": 0.6}, {"prices": {"00:00": 0.1, "04:00": 0.5}}, -5 * 0.4),
        # Paid to draw, a full car burns energy: it gives 0.72 of what it takes, and shares the 8 hours between the two.
        ({"soc_arrival": 1}, {"prices": {"00:00": -1}, **LOSSY}, -0.28 * 80 / 1.72),
        (BIG | {"bus": 2, "departure": "05:00"}, {"limits__grid_kw": 2000}, -(2000 - BASE_KW) * 0.4),
        (BIG | {"bus": 2, "max_kw": 100, "discharge_kw": 9000}, {"limits__grid_kw": 2000}, -400 * 0.4),
    ],
)
def test_the_optimum_by_hand(study, monkeypatch, car, keys, cost, most_slots):
    monkeypatch.setattr(optimum_layout, "_MOST_EXACT_SLOTS", most_slots)
    best = run(study([car], **{"prices": DEAR_THEN_CHEAP} | keys, output__optimum=True)).summary["optimum"]
    assert best["converged"]
    assert best["cost"] == pytest.approx(cost, abs=1e-3)


def test_the_optimum_keeps_to_the_limits_on_export(study):
    car, keys = BIG | {"departure": "08:00", "discharge_kw": 9000}, {"output__optimum": True}
    prices = {"00:00": 1, "00:30": 0}
    best = run(study([car | {"bus": 2}], prices, limits__grid_kw=2200, **keys)).summary["optimum"]
    assert best["cost"] == pytest.approx(-min((2200 + BASE_KW) / 2, (2200 - BASE_KW) * 7.5), abs=1e-3)
    assert "strict" not in best
    best = run(study([car], prices, limits__v_max_pu=1.02, **keys)).summary["optimum"]
    assert solved(2 * best["cost"]).res_bus.vm_pu.max() == pytest.approx(1.02, abs=1e-5)
    assert best["strict"] is False


def test_a_missed_waypoint_leaves_no_gap(study):
    scenario = study([{"waypoints": "04:00=0.5"}], DEAR_THEN_CHEAP, output__optimum=True)
    summary = run(scenario, scheduler=Script(-1, 0, 0, 0, 1, 0)).summary
    assert (summary["sessions_short"], summary["waypoints_missed"], summary["gap"]) == (0, 1, None)
    assert "way-points" in summary["gap_note"]


@pytest.mark.slow
@settings(max_examples=20)
@given(
    st.lists(st.sampled_from([-0.3, 0.1, 0.2, 0.6]), min_size=4, max_size=4),
    st.sampled_from([None, -0.1, 0.3]),
    st.lists(st.sampled_from([-1, -0.4, 0, 0.5, 1]), min_size=3, max_size=3),
    st.sampled_from([0.1, 0.5]),
)
def test_no_schedule_that_serves_everyone_beats_the_optimum(study, prices, export, shares, soc):
    cars = [{"energy_kwh": 8, "soc_arrival": soc, "arrival": "00:13"}, {"soc_max": 0.7, "departure": "07:41"}]
    prices = {f"{2 * n:02}:00": price for n, price in enumerate(prices)}
    scenario = study(cars, prices, export, room_kw=18, output__optimum=True, **LOSSY)
    summary = run(scenario, scheduler=Script(*shares, 1)).summary
    assert (summary["sessions_short"], summary["violations"], summary["optimum"]["converged"]) == (0, 0, True)
    assert summary["optimum"]["cost"] <= summary["cost"] + 1e-6


def test_wear_gives_the_published_lives_and_annuities():
    assert [cycle_life(depth, Wear()) for depth in (0.6, 0.9)] == pytest.approx([4357, 2497])
    assert [annual_cost(15_000, depth, Wear()) for depth in (0.6, 0.9)] == pytest.approx([2201.4, 3081.1], abs=0.05)
    assert sorted(cycle_depths([-2, 1, -3, 5, -1, 3, -4, 4, -2])) == [3, 4, 7, 9]  # ASTM E1049, a repeating history


def test_a_generated_fleet_has_the_exact_share_and_a_partly_wrong_forecast():
    keys = {"fleet.size": 50, "v2g.share": 0.4, "v2g.rating_share": 0.5, "output.baseline": False}
    keys |= {"fleet.expected": "fleet", "fleet.expected_wrong_share": 0.5}
    setup = prepare(Scenario("two-stage", keys | {"fleet.waypoints": [{"time": "24:00", "soc": 0.3}]})).setup
    assert len({car.ev for car in setup.sessions if car.discharge_kw == car.max_kw / 2}) == 20
    midnight_us = 16 * 3_600_000_000
    for car in setup.sessions:
        assert car.waypoints == ((midnight_us, 0.3),) * (car.arrival_us < midnight_us <= car.departure_us)
    assert len(setup.expected) == len(setup.sessions)
    assert len(set(setup.expected) - set(setup.sessions)) == round(len(setup.sessions) / 2)
    assert (
        setup.sessions
        == prepare(
            Scenario(
                "two-stage",
                keys | {"fleet.waypoints": [{"time": "00:00", "soc": 0.3}], "fleet.expected_wrong_share": 0},
            )
        ).setup.expected
    )


@pytest.mark.parametrize(
    ("car", "keys", "message"),
    [
        ({"battery_kwh": ""}, {}, "line 2, column discharge_kw: '10' needs the battery"),
        ({"discharge_kw": -5}, {}, "is negative"),
        ({"soc_min": 0.6}, {}, "column soc_min: '0.6' is above the SoC requested"),
        ({"soc_max": 90}, {}, "write 0.8"),
        ({}, {"v2g__soc_max": 0.4}, "v2g.soc_max = 0.4 is below the SoC requested"),
        ({"waypoints": "noon"}, {}, "cannot be read"),
        ({"waypoints": "09:00=0.5"}, {}, "outside the stay"),
        ({}, {"fleet__waypoints": [{"time": "25:00", "soc": 0.5}]}, "clock time"),
        ({}, {"fleet__expected": "nowhere.csv"}, "fleet.expected"),
    ],
)
def test_bad_input_is_refused(study, car, keys, message):
    with pytest.raises(InputError, match=message):
        run(study([car], **keys))

"""The rolling MILP: against brute force and hand calculations, and in whole runs."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from conftest import prepare

from evcoord.agents.policies import scheduler_view
from evcoord.agents.policies.milp import Milp
from evcoord.agents.policies.milp.solver import NoSolutionError, Solver
from evcoord.experiments import InputError, Scenario, run
from evcoord.experiments.results.headline import remarks
from evcoord.network import Limits

FREE = {"policy__scheduler": "milp", "policy__allocator": "delegated", "network__aggregators": "single"}
MILP = FREE | {"policy__milp__paper_rules": True}
HOURLY = MILP | {"time__step_minutes": 60, "time__hours": 4}
LEAN = {"output": {"baseline": False, "optimum": False, "report": False}}


def exact(**settings):
    return Milp(
        Milp.Settings(
            **{"paper_rules": True, "binary_steps": 9, "gap": 0, "nodes": 10_000, "headroom": 0, "losses": False}
            | settings
        )
    )


def logged(result, kind, key):
    details = map(json.loads, result.events.detail[result.events.kind == kind])
    return [detail for detail in details if key in detail]


def hourly(*prices):
    return {f"{hour:02}:00": price for hour, price in enumerate(prices)}


def least_cost(view, short_price=10):
    """Every way to switch each car in each step, judged by the AC flow. Steps are hours; the reserve is 10 %."""
    steps, options = len(view.price), []
    for car, max_kw in enumerate(view.max_kw):
        own = []
        for kw in map(np.array, product({max_kw, 0.0, -view.discharge_kw[car]}, repeat=steps)):
            gives, takes = np.flatnonzero(kw < 0), np.flatnonzero(kw > 0)
            soc = view.soc[car] + kw.cumsum() / view.battery_kwh[car]
            in_order = not (len(gives) and len(takes)) or gives.max() < takes.min()
            if (
                in_order
                and not kw[int(view.departure_h[car]) :].any()
                and soc.min() > 0.1 - 1e-9
                and soc.max() < 1 + 1e-9
            ):
                own.append(kw)
        options.append(own)
    plans = np.array(list(product(*options)))
    holds = np.ones(len(plans), bool)
    for step in range(steps):
        states, of_plan = np.unique(plans[:, :, step], axis=0, return_inverse=True)
        holds &= view.grid.holds(states, step)[of_plan.ravel()]
    costs = plans.sum(axis=1) @ view.price + short_price * (view.need_kwh - plans.sum(axis=2)).sum(axis=1)
    return costs[holds].min(), costs.min()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("feeder", "buses", "limits"),
    [
        ("ieee33", ["18", "17", "33"], Limits(0.925)),
        ("ieee123", ["114.a", "111.a", "104.c"], Limits(0.9, 1.05, current_a=500)),
    ],
)
def test_a_small_case_matches_brute_force(feeder, buses, limits, seed):
    rng = np.random.default_rng(seed)
    max_kw = np.array([300.0, 200.0, 250.0])
    need_kwh = max_kw * rng.integers(1, 3, 3)
    view = scheduler_view(
        need_kwh,
        [4, rng.integers(3, 5), 4],
        max_kw,
        price=np.sort(rng.uniform(0.02, 0.2, 4))[::-1] if seed % 2 else rng.uniform(0.02, 0.2, 4),
        buses=buses,
        feeder=feeder,
        limits=limits,
        load_scale=rng.uniform(0.6, 0.75, 4),
        battery_kwh=4 * max_kw,
        soc=1 - need_kwh / (4 * max_kw),
        soc_min=0.1,
        discharge_kw=[0, 200, 0],
    )
    kw = exact().schedule(view).kw
    assert view.grid.holds(kw.T, np.arange(4)).all()
    kw[(kw > 0) & (kw < max_kw[:, None])] = 0  # a car left short is also given what little still fits
    best, unconstrained = least_cost(view)
    assert best > unconstrained + 0.1, "the network must matter"
    assert kw.sum(axis=0) @ view.price + 10 * (need_kwh - kw.sum(axis=1)).sum() == pytest.approx(best, abs=1e-4)


def test_a_rolling_run_matches_brute_force(small):
    prices, cars = np.array([0.3, 0.1, 0.25, 0.15, 0.2]), [(5, 2, 10), (3, 1, 7), (5, 3, 4), (4, 2, 6)]
    stays = [(f"ev{n}", 2, "00:00", f"0{leaves}:00", hours * kw, kw) for n, (leaves, hours, kw) in enumerate(cars)]
    result = run(small(stays, hourly(*prices), 15, **HOURLY | {"time__hours": 5, "policy__milp__gap": 0}))
    options = [
        [kw * np.array(on) for on in product((0, 1), repeat=5) if sum(on) == sum(on[:leaves]) == hours]
        for leaves, hours, kw in cars
    ]
    loads_kw = np.array(list(product(*options))).sum(axis=1)
    assert result.summary["cost"] == pytest.approx((loads_kw[loads_kw.max(axis=1) <= 15] @ prices).min())
    assert set(result.charging.kw) == {10, 7, 4, 6} and result.summary["sessions_short"] == 0


def test_a_car_discharges_first_and_keeps_its_reserve():
    """The dearest hour is the third, but the car could sell in it only by giving up the cheap second hour."""
    car = {"battery_kwh": 50, "soc": 0.4, "soc_min": 0.1, "discharge_kw": 5}
    view = scheduler_view(30, 6, 10, price=[0.4, 0.1, 0.45, 0.12, 0.14, 0.16], **car)
    kw = exact().schedule(view).kw[0]
    assert kw.tolist() == [-5, 10, 0, 10, 10, 10]
    view = scheduler_view(30, 12, 10, price=[0.5, 0.51, 0.52, 0.53, 0.54, *[0.1] * 7], **car)
    assert exact().schedule(view).kw[0, :5].tolist() == [0, 0, -5, -5, -5]  # 20 kWh less a reserve of 5


@pytest.mark.parametrize(("need_kwh", "first_kw"), [(4.99, -5), (5.01, 0)])
def test_no_sale_leaves_a_car_just_short(need_kwh, first_kw):
    """The last hour gives 10 kWh. A sale of 5 kWh earns far more than the price of a missing 0.01 kWh."""
    soc = {"battery_kwh": 50, "soc": 0.5, "soc_requested": 0.5 + need_kwh / 50, "soc_min": 0.1, "efficiency": 1}
    view = scheduler_view([need_kwh], 2, max_kw=10, discharge_kw=5, discharge_efficiency=1, price=[0.4, 0.1], **soc)
    assert exact().schedule(view).kw[0].tolist() == [first_kw, 10]


def test_a_car_that_has_charged_never_discharges_again(tmp_path):
    """Prices swing every hour, which would pay for a cycle each time."""
    rows = [f"{hour:02}:00,{(0.02, 0.3)[hour % 2]}" for hour in range(24)]
    (tmp_path / "swings.csv").write_text("\n".join(["time,price_per_kwh", *rows]))
    keys = {"fleet.size": 12, "v2g.share": 1, "tariff.prices": tmp_path / "swings.csv"}
    charging = run(Scenario("unbalanced", LEAN | keys)).charging
    gave_until = charging[charging.kw < 0].groupby("session").end.max()
    took_from = charging[charging.kw > 0].groupby("session").start.min()
    assert len(gave_until) and (gave_until <= took_from[gave_until.index]).all()


def test_a_shortfall_is_priced_and_names_the_car(small):
    """One hour has room for 10 kW. The car of 10 kW leaves less undelivered than the one of 6."""
    cars = [("big", 2, "00:00", "01:00", 10, 10), ("little", 2, "00:00", "01:00", 6, 6)]
    result = run(small(cars, room_kw=10.1, **HOURLY | {"policy__milp__losses": False}))
    assert [(note["session"], note["short_kwh"]) for note in logged(result, "note", "shortfall")] == [("s1", 6)]
    assert logged(result, "search", "gap")[0]["final_objective"] == pytest.approx(10 * 0.2 + 6 * 10, abs=1e-4)
    assert result.sessions.set_index("ev").short.to_dict() == {"big": False, "little": True}
    assert result.summary["violations"] == 0


def test_no_currency_makes_it_pay_to_leave_a_car_short(small):
    result = run(small([("ev", 2, "00:00", "04:00", 10.02, 10)], hourly(300, 100, 200, 400), **HOURLY))
    assert result.summary["cost"] == pytest.approx(10 * 100 + 0.02 * 200) and not logged(result, "note", "shortfall")


def test_expected_cars_keep_their_room(small):
    """Only the second hour is cheap, and the late car has no other."""
    cars = [("early", 2, "00:00", "02:00", 10, 10), ("late", 2, "01:00", "02:00", 10, 10)]
    told, blind = (
        run(small(cars, hourly(0.3, 0.1), 11, fleet__expected=expected, **HOURLY)).summary
        for expected in ("fleet", "none")
    )
    assert (told["unmet_kwh"], told["cost"]) == pytest.approx((0, 4))
    assert blind["unmet_kwh"] == pytest.approx(9, abs=0.05)


CROWD = [(f"ev{n}", 2 + n, "00:00", "04:00", 10, 10) for n in range(4)]


def test_with_no_solution_cars_charge_at_once_within_the_limits(small):
    result = run(small(CROWD, hourly(0.4, 0.3, 0.2, 0.1), 20.5, policy__milp__iterations=1, **HOURLY))
    assert "Iteration limit" in logged(result, "no_plan", "fallback")[0]["problem"]
    assert any("found no plan" in line for line in remarks(result.summary))
    assert (result.summary["sessions_short"], result.summary["violations"]) == (0, 0)
    assert result.grid.ev_kw[0] >= 19.9


def test_one_failed_solve_keeps_the_last_plan(small, monkeypatch):
    made, relaxed = [], Solver.relaxed

    def second_fails(solver):
        made.extend({solver} - set(made))
        if made.index(solver) == 1:
            raise NoSolutionError("planted")
        return relaxed(solver)

    monkeypatch.setattr(Solver, "relaxed", second_fails)
    result = run(small(CROWD, hourly(0.4, 0.3, 0.2, 0.1), 22, **HOURLY))
    assert [note["fallback"] for note in logged(result, "no_plan", "fallback")] == ["the last plan is kept"]
    assert result.summary["solves_failed"] == 1
    assert result.grid.ev_kw.tolist() == pytest.approx([0, 0, 20, 20])


def test_generators_run_when_they_are_cheaper_or_a_car_needs_them(small):
    unit = {"bus": "18", "max_kw": 100, "max_kvar": 80, "min_power_factor": 0.9, "price_per_kwh": 0.2}
    keys = HOURLY | {"network__generators": [unit]}
    grid = run(small([("ev", 2, "03:00", "04:00", 1, 1)], hourly(0.3, 0.1, 0.3, 0.1), **keys)).grid
    assert grid.generator_kw.tolist() == pytest.approx([100, 0, 100, 0])
    assert grid.generator_kvar.tolist() == pytest.approx([48.43, 0, 48.43, 0], abs=0.01)  # 100 x tan(acos 0.9)
    # At half load bus 18 is at 0.958 pu, so under this limit the car can take only what the generator makes up.
    cars, keys["limits__v_min_pu"] = [("ev", 18, "00:00", "01:00", 80, 80)], 0.958
    result = run(small(cars, hourly(0.1), **keys))
    assert (result.summary["sessions_short"], result.summary["violations"]) == (0, 0)
    assert 30 < result.grid.generator_kw[0] < 80 and not result.grid.generator_kw[1:].any()


def test_a_congested_night_keeps_every_rule_and_repeats():
    keys = LEAN | {"fleet.size": 30, "fleet.cars": [{"battery_kwh": 500, "max_kw": 100}], "time.step_minutes": 60}
    result, again = (run(Scenario("unbalanced", keys)) for _ in range(2))
    pd.testing.assert_frame_equal(result.charging, again.charging)
    assert (result.summary["sessions_short"], result.summary["violations"]) == (0, 0)
    assert result.summary["verdict_engine"] == "OpenDSS" and result.summary["discharged_kwh"] > 0
    assert max(search["cuts"] for search in logged(result, "search", "gap")) > 0
    cars = result.sessions
    assert (cars.soc_arrival - cars.discharged_kwh / 500).min() >= 0.1 - 1e-6


def test_it_runs_on_ieee33_under_an_allocator_that_rations():
    keys = {"policy.scheduler": "milp", "fleet.size": 12, "time.step_minutes": 60, "v2g.share": 0.4}
    result = run(Scenario("two-stage", LEAN | keys))
    assert (result.summary["sessions_short"], result.summary["violations"], result.summary["clipped"]) == (0, 0, 0)
    assert result.summary["solves_failed"] == 0


@pytest.mark.parametrize(
    ("name", "keys"),
    [("priority", {}), ("unbalanced", {"fleet.size": 2000}), ("unbalanced", {"time.step_minutes": 1})],
)
def test_a_run_that_is_too_large_is_refused(name, keys):
    with pytest.raises(InputError, match=r"too large for milp.*time\.step_minutes"):
        prepare(Scenario(name, keys | {"policy.scheduler": "milp"}))


def test_the_overnight_fleet_follows_the_paper():
    keys = {"fleet.size": 4000, "policy.scheduler": "llf"}
    sessions = prepare(Scenario("unbalanced", keys)).setup.sessions
    arrives, leaves = (
        np.array([getattr(car, name) for car in sessions]) / 1.8e9 for name in ("arrival_us", "departure_us")
    )
    assert set(arrives) == set(range(12)) and set(28 - leaves) == set(range(4))
    # From a chi-squared table: P(x < 6) / P(x < 12) with 8 degrees of freedom, and P(x < 2) / P(x < 4) with 4.
    assert (arrives < 6).mean() == pytest.approx(0.3528 / 0.8488, abs=0.025)
    assert (28 - leaves < 2).mean() == pytest.approx(0.2642 / 0.5940, abs=0.025)
    kwh = 50 * np.array([car.soc_arrival for car in sessions])
    assert 5 <= kwh.min() < kwh.max() <= 35
    assert kwh.mean() == pytest.approx(15 + 10 * (0.2420 - 0.0540) / 0.8186, abs=0.4)
    assert sum(car.discharge_kw == 5 for car in sessions) == 1600


def test_without_the_papers_rules_a_car_cycles_in_parts_of_steps():
    view = scheduler_view(
        need_kwh=[2], departure_h=[3], max_kw=10, discharge_kw=10, battery_kwh=10, soc=0.5, soc_min=0.1,
        price=[0.1, 0.5, 0.2],
    )  # fmt: skip
    # By hand: fill up, sell down to the reserve, and buy back the 70 % asked for.
    assert exact(paper_rules=False).schedule(view).kw[0] == pytest.approx([5, -9, 6], abs=1e-4)


@pytest.mark.slow
def test_it_gets_most_of_the_optimums_saving_from_discharge():
    keys = {"fleet.size": 60, "policy.scheduler": "milp", "policy.allocator": "proportional", "output.baseline": False}
    without, cycling = (run(Scenario("two-stage", keys | {"v2g.share": share})).summary for share in (0, 0.4))
    assert cycling["sessions_short"] == cycling["violations"] == 0
    assert without["cost"] - cycling["cost"] >= 0.85 * (without["optimum"]["cost"] - cycling["optimum"]["cost"])

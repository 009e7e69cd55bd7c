"""The bound on a run's own objective, against hand calculations, brute force and runs."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from conftest import small_scenario
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from test_optimum import car, world

from evcoord.agents.core.objective import Objective
from evcoord.experiments import compare, run, sweep
from evcoord.experiments.optimum.goal import Goal
from evcoord.experiments.optimum.search import solve
from evcoord.experiments.results import headline, yardsticks
from evcoord.experiments.scenario.keys import Wear
from evcoord.experiments.wear import wear_cost

CARS = [("a", 2, "00:00", "04:00", 7, 7), ("b", 3, "00:00", "04:00", 7, 7)]
PRICES = {"00:00": 0.3, "02:00": 0.1, "03:00": 0.2}
KEYS = {"output__optimum": True, "policy__allocator": "proportional", "policy__scheduler": "llf"}


def goal(cars, per_h, **more):
    return Goal(np.ones(len(cars)), np.full(len(cars), float(per_h)), **more)


def brute_force(price, cars, per_h, places):
    """Cars of 1 kW that are on or off for whole hours, at most `places` at once."""
    stays = [range(each.arrival_us // 3_600_000_000, each.departure_us // 3_600_000_000) for each in cars]
    plans = [itertools.combinations(stay, int(each.energy_kwh)) for stay, each in zip(stays, cars, strict=True)]
    return min(
        sum(
            sum(price[h] for h in own) + per_h * (own[-1] + 1 - stay[0] - len(own))
            for own, stay in zip(plan, stays, strict=True)
        )
        for plan in itertools.product(*plans)
        if np.bincount(np.concatenate(plan)).max() <= places
    )


@pytest.mark.parametrize("seed", range(8))
def test_waiting_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    price, per_h = rng.uniform(0, 1, 7), rng.uniform(0.05, 0.5)
    cars = [car(rng.integers(0, 2), rng.integers(6, 8), rng.integers(1, 4), 1) for _ in range(3)]
    alone = solve(*world(price), cars, goal=goal(cars, per_h))
    assert alone.value == approx(brute_force(price, cars, per_h, 3), rel=1e-3)
    crowded = solve(*world(price, grid_kw=2), cars, goal=goal(cars, per_h))
    # Cars that contend make the problem not convex, so the bound need not be reached.
    assert alone.value * 0.999 <= crowded.value <= brute_force(price, cars, per_h, 2) + 1e-6


def test_a_car_left_short_waits_until_it_leaves():
    cars = [car(0, 3, 9, 4)]
    best = solve(*world([0, 0, 0], [10, 0, 10]), cars, goal=goal(cars, 1))  # only the second hour has a power flow
    assert best.unmet_kwh == approx(5) and best.value == approx(3 - 4 / 4)


def test_a_demand_charge_spreads_the_load():
    grid, tariff = world([0.1, 0.3], 0.2)
    cars = [car(0, 2, 10, 10)]
    best = solve(
        grid, replace(tariff, demand_charge_per_kw=1), cars, goal=goal(cars, 0, objective=Objective(cost_weight=2))
    )
    assert best.value == approx(5 * 0.1 + 5 * 0.3 + 2 * (743 + 5))


@pytest.mark.parametrize("cycles", [(4357, 2497), (3000, 2500)], ids=["convex", "concave"])
@pytest.mark.parametrize("dear", [0.15, 0.22, 0.5])
def test_wear_against_every_depth_of_discharge(dear, cycles):
    wear = Wear(cycles=cycles)
    cars = [replace(car(0, 2, 5, 50), discharge_kw=50, battery_kwh=50, soc_arrival=0.7, soc_max=0.8)]
    least = min(
        0.1 * (5 + kwh) - dear * kwh + wear_cost([0.7, 0.7 - kwh / 50, 0.8], 50, wear)
        for kwh in np.linspace(0, 35, 351)
    )
    best = solve(*world([dear, 0.1]), cars, goal=goal(cars, 0, wear=wear))
    assert least - (0.02 if cycles[0] > 4000 else 1.5) <= best.value <= least + 1e-6


def test_the_taper_limits_what_a_cheap_hour_can_give():
    # From the knee the room falls as exp(-t / tau), with tau = 0.2 x 50 kWh / 10 kW = 1 h.
    cars = [replace(car(0, 4, 9, 10), battery_kwh=50, soc_arrival=0.8, taper_soc=0.8)]
    assert solve(*world([0.1, 1, 1, 1]), cars).ev_kw[0, 1] == approx(10 * (1 - np.exp(-1)), rel=1e-3)
    # To reach 1 kWh of room in the last hour, it must begin that with e kWh.
    assert solve(*world([1, 1, 1, 0.1]), cars).ev_kw[3, 1] == approx(np.e - 1, rel=2e-3)


def test_the_objective_and_its_gap_by_hand(small):
    summary = run(small(CARS, PRICES, policy__wait_value_per_h=0.5, output__baseline=True, **KEYS)).summary
    assert summary["objective"] == summary["baseline"]["objective"] == approx(14 * 0.3)
    assert summary["objective_bound"] == approx(14 * 0.1 + 2 * 2 * 0.5)
    assert (summary["gap"], summary["objective_gap"]) == approx((2, 4.2 / 3.4 - 1))
    assert headline.rows(summary)[0] == ("Objective, USD", "4.20", "4.20", "3.40")
    said = " ".join(headline.remarks(summary))
    assert "0.80 USD (23.53%) above it" in said and "objective is a lower bound" in said


@pytest.mark.slow
def test_each_optimum_is_solved_once_for_a_fleet(small, monkeypatch):
    calls = []
    monkeypatch.setattr(yardsticks, "solve", lambda *given: calls.append(given) or solve(*given))
    scenario = small(CARS, PRICES, **KEYS)
    table = compare(scenario, ["llf+cost", "cheapest+cost", "llf", "edf"]).table
    assert len(calls) == 2
    assert table.objective_gap["llf+cost"] == table.gap["llf+cost"] == approx(2)
    vary = {"policy.scheduler": ["llf", "edf"], "limits.grid_kw": [1867.5, 5000]}
    table = sweep(scenario, vary, 1, cases={"cost": {"policy.objective": "cost"}}, workers=0).table
    assert len(calls) == 4
    assert sorted(table.objective_bound) == approx([1.4, 1.4, 1.8, 1.8], abs=1e-3)


def test_cars_cut_off_are_told_from_those_left_short(small):
    cars = [
        ("a", 2, "00:00", "01:00", 14, 7),
        ("b", 3, "07:00", "12:00", 28, 7),
        *[(n, 4, "02:00", "09:00", 1, 7) for n in "cdefghijk"],
    ]
    summary = run(small(cars, policy__allocator="proportional", policy__scheduler="llf")).summary
    assert summary["worst_tenth_satisfaction"] == approx((1 / 2 + 1 / 4) / 2)
    assert ("Satisfaction of the worst-served tenth", "37.50%") in headline.rows(summary)
    assert "2 drivers short, 1 were cut off by the end of the run, and 1 drove" in " ".join(headline.remarks(summary))


class Erratic:
    def schedule(self, view):
        kw = view.fill(view.rng.random(len(view.sessions)))
        chosen = view.rng.choice([-1, 0, 0.5, 1, 1], len(kw))
        return np.where(view.laxity_h < 1.5, kw, np.where(chosen < 0, -view.discharge_kw, kw * chosen))


@pytest.mark.slow
@settings(max_examples=40)
@given(
    seed=st.integers(0, 1000),
    prices=st.lists(st.integers(-10, 50), min_size=8, max_size=8),
    scheduler=st.sampled_from(["cheapest", "llf", "ga", Erratic]),
    keys=st.fixed_dictionaries(
        {
            "fleet.size": st.integers(1, 4),
            "policy.objective": st.sampled_from(["both", "wait", "cost"]),
            "policy.wait_value_per_h": st.sampled_from([0.02, 0.5]),
            "battery.taper_soc": st.sampled_from([1, 0.8, 0.5]),
            "v2g.share": st.sampled_from([0, 1]),
            "tariff.demand_charge_per_kw": st.sampled_from([0, 0.2]),
        }
    ),
)
def test_no_run_beats_the_bound(tmp_path_factory, seed, prices, scheduler, keys):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("bound")
    hourly = {f"{hour:02}:00": cents / 100 for hour, cents in enumerate(prices)}
    scenario = small_scenario(folder, [], hourly, rng.choice([15, 60]), **KEYS)
    rows = ["session,ev,bus,arrival,departure,max_kw,battery_kwh,soc_arrival,soc_requested"]
    for n in range(keys.pop("fleet.size")):
        stay = (f"2026-01-14T0{rng.integers(*hours)}:{rng.integers(10, 60)}" for hours in ((0, 2), (5, 8)))
        rows.append(f"s{n},v{n},18,{','.join(stay)},11,20,{rng.uniform(0.3, 0.8)},{rng.choice([0.85, 1])}")
    (folder / "sessions.csv").write_text("\n".join(rows), "utf-8")
    summary = run(scenario.with_settings(keys), scheduler=scheduler, seed=seed).summary
    best = summary["objective_optimum"] or summary["optimum"]
    assert summary["violations"] == 0 and best["converged"]
    assert summary["unmet_kwh"] >= best["unmet_kwh"] - 1e-4
    if summary["unmet_kwh"] <= best["unmet_kwh"] + 1e-4:
        assert summary["objective"] >= summary["objective_bound"] - 1e-3
        assert summary["cost"] >= summary["optimum"]["cost"] - 1e-3

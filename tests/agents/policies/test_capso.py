"""The `capso` scheduler against hand calculations, brute force and an LP, and in whole runs."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from evcoord.agents.physics.battery import Circuit
from evcoord.agents.policies import capso
from evcoord.agents.policies.capso import Capso
from evcoord.agents.policies.parts.swarm import aggregated
from evcoord.agents.policies.testing import scheduler_view
from evcoord.experiments import Scenario, run
from evcoord.experiments.errors import InputError

RATES = ["variable", "fixed"]
LEAN = {"output.baseline": False, "output.optimum": False}


def policy(rates="variable", **settings):
    return Capso(Capso.Settings(rates=rates, **settings))


def crowd(seed, cars=10, **fields):
    """Large chargers all over IEEE-33, near its voltage limit."""
    rng = np.random.default_rng(seed)
    given = {
        "max_kw": rng.uniform(40, 160, cars),
        "arrival_h": -rng.uniform(1, 8, cars),
        "buses": [str(bus) for bus in rng.integers(6, 34, cars)],
        "load_scale": 1.05,
        "seed": seed,
    }
    return scheduler_view(rng.uniform(100, 200, cars), rng.uniform(1, 8, cars), **given | fields)


def test_the_objective_is_equations_1_to_3():
    view = scheduler_view(
        [5, 5],
        2,
        requested_kwh=10,
        arrival_h=-6,
        battery_kwh=20,
        soc=0.6,
        soc_requested=0.8,
        bid=[1, 2],
        efficiency=0.8,
    )
    gain = policy(emptiness_weight=1, urgency_weight=2, bid_weight=4).gain(view, np.array([4.0, 4.0]))
    # 3.2 kW into a request of 8 kWh; emptiness 1/4, urgency 3/4, bids 1/2 and 1.
    assert gain == pytest.approx([0.4 * (0.25 + 1.5 + 2), 0.4 * (0.25 + 1.5 + 4)])


def test_a_particle_is_drawn_to_those_doing_better_and_the_best_at_random():
    position, cost = np.array([[0.9], [0.2], [0.5]]), np.array([4.0, 1.0, 3.0])
    one, other = (aggregated(position, cost, np.random.default_rng(seed))[:, 0] for seed in (0, 1))
    assert one[[0, 2]] == pytest.approx([(3 * 0.2 + 1 * 0.5) / 4, 0.2])
    assert one[1] != other[1]


def test_no_search_when_everyone_fits():
    view = scheduler_view([10, 10], 4)
    assert list(policy().schedule(view).kw) == [7, 7]
    assert not view.notes


@pytest.mark.parametrize(("rates", "kw"), [("variable", [3, 7]), ("fixed", [0, 7])])
def test_the_sooner_to_leave_comes_first_within_the_allocation(rates, kw):
    answer = policy(rates).schedule(scheduler_view([10, 10], [8, 1], arrival_h=-2, allocation_kw=10))
    assert answer.kw == pytest.approx(kw)
    assert list(answer.held_by) == [-1, -1]


def test_the_swarm_beats_its_seed_on_a_knapsack():
    # Greedy takes the 6 kW car and strands 4 kW; the two 5 kW cars are worth more together.
    view = scheduler_view([10, 10.5, 10.5], 4, [6, 5, 5], allocation_kw=10)
    assert list(policy("fixed").schedule(view).kw) == [0, 5, 5]
    [(kind, search)] = view.notes
    assert kind == "search"
    assert search["final_objective"] / search["first_objective"] == pytest.approx((10 / 10.5) / (6 / 10))


def test_moving_finds_more_than_the_first_swarm_holds():
    def reached(iterations):
        views = [crowd(seed, 30) for seed in range(5)]
        return sum(policy().gain(v, policy(iterations=iterations).schedule(v).kw).sum() for v in views)

    assert reached(20) > reached(0)


def test_the_swarm_shares_power_where_high_rates_are_wasteful():
    lossy = Circuit(400, 0.0, (0.5, 1.0), (0.95, 0.6))
    view = scheduler_view([5, 5], 4, 10, allocation_kw=10, battery_kwh=10, soc=0.2, circuit=lossy)
    assert policy().schedule(view).kw == pytest.approx([5, 5], abs=0.3)


@pytest.mark.parametrize("seed", range(5))
def test_fixed_rates_come_close_to_brute_force_on_ac_flows(seed):
    view, scheduler = crowd(seed), policy("fixed")
    every_kw = np.array(list(itertools.product([0, 1], repeat=10))) * view.max_kw
    allowed = view.grid.holds(every_kw)
    assert not allowed.all()
    kw = scheduler.schedule(view).kw
    assert view.grid.holds(kw)
    assert scheduler.gain(view, kw).sum() >= 0.98 * scheduler.gain(view, every_kw[allowed]).sum(axis=1).max()


@pytest.mark.parametrize("seed", range(5))
def test_variable_rates_come_close_to_an_lp(seed):
    view, scheduler = crowd(seed), policy()
    worth, best_kw = scheduler.gain(view, np.ones(10)), np.zeros(10)
    for _ in range(4):
        slack = view.grid.slack(best_kw)
        use = (slack - view.grid.slack(best_kw + np.eye(10))).T
        best_kw = linprog(-worth, 1e4 * use, 1e4 * (slack + use @ best_kw), bounds=[(0, kw) for kw in view.max_kw]).x
    answer = scheduler.schedule(view)
    assert view.grid.holds(answer.kw)
    assert worth @ answer.kw == pytest.approx(worth @ best_kw, rel=0.02)
    held = answer.held_by[answer.kw < view.max_kw - 1e-6]
    assert (held >= 0).all()
    assert {view.grid.limits[limit].name for limit in held} == {"v_min_pu"}


@pytest.mark.parametrize("rates", RATES)
@pytest.mark.parametrize("corrections", [1, 8])
@pytest.mark.parametrize(
    "fields", [{"load_scale": 1.3}, {"load_scale": 9}, {"max_kw": 9000, "load_scale": 0.1}, {"allocation_kw": 0}, {}]
)
def test_the_answer_is_safe_on_a_broken_or_collapsing_feeder(rates, corrections, fields, monkeypatch):
    monkeypatch.setattr(capso, "_CORRECTIONS", corrections)
    view = crowd(1, 20, **fields)
    kw = policy(rates).schedule(view).kw
    assert not kw.any() or view.grid.holds(kw)
    assert 0 <= kw.min() <= kw.sum() <= view.allocation_kw[0]
    assert rates == "variable" or ((kw == 0) | (kw == view.max_kw)).all()


@pytest.mark.parametrize("rates", RATES)
def test_a_v2g_car_with_no_need_and_no_bids_rests(rates):
    view = scheduler_view([0, 10, 10], 4, allocation_kw=7, discharge_kw=[7, 0, 0], bid=0)
    kw = policy(rates).schedule(view).kw
    assert (kw[0], kw.sum()) == (0, pytest.approx(7))


def test_weights_that_are_all_zero_are_refused():
    weights = {f"policy.capso.{name}_weight": 0 for name in ("emptiness", "urgency", "bid")}
    with pytest.raises(InputError, match="raise at least one"):
        run(Scenario("satisfaction", weights))


@pytest.mark.parametrize("rates", RATES)
def test_runs_on_ieee33_with_an_aggregator_at_each_bus(rates):
    keys = {"policy.scheduler": "capso", "policy.capso.rates": rates, "fleet.size": 120, "limits.residential_kw": 1750}
    result = run(Scenario("two-stage", LEAN | keys))
    assert (result.summary["violations"], result.summary["clipped"]) == (0, 0)
    assert result.summary["mean_satisfaction"] > 0.99
    assert result.events.detail[result.events.kind == "search"].str.contains("capso").any()


@pytest.mark.slow
def test_the_bundled_day_reaches_the_published_satisfaction_within_the_limits():
    result = run(Scenario("satisfaction", LEAN))
    assert result.summary["mean_satisfaction"] >= 0.9389
    assert (result.summary["violations"], result.summary["clipped"]) == (0, 0)
    assert "curtail" not in set(result.events.kind)

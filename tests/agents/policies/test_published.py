"""Algorithms 1 and 2 of Amin et al. (2023) as published, and the history of every search."""

import json

import numpy as np
import pytest
from pytest import approx

from evcoord.agents.policies import allocator_view, built_in, scheduler_view
from evcoord.experiments import Scenario, run
from evcoord.network import Limits

Pso, Ga = built_in("pso"), built_in("ga")
PAPER = {"policy.pso.method": "paper", "policy.ga.method": "paper"}


def searches(result):
    return [json.loads(text) for text in result.events.detail[result.events.kind == "search"]]


def contest(seed):
    """300 kW for four buses along one line, which ask for 200 each. Loss and voltage drop rise along it."""
    return allocator_view(["2", "6", "12", "18"], [200] * 4, load_scale=0.5, limits=Limits(grid_kw=2157.5), seed=seed)


@pytest.mark.parametrize("seed", range(3))
def test_the_swarm_finds_that_the_buses_nearest_the_source_lose_least(seed):
    found = Pso(Pso.Settings(method="paper", iterations=60)).allocate(contest(seed))
    assert found[:, 0] == approx([200, 100, 0, 0], abs=3)


def test_with_no_iterations_the_swarm_is_only_a_random_draw():
    idle = Pso(Pso.Settings(method="paper", iterations=0, particles=2))
    found = np.array([idle.allocate(contest(seed))[:, 0] for seed in range(8)])
    assert found.sum(axis=1) == approx(300, abs=0.5)
    assert found[:, 2:].sum(axis=1).min() > 10
    assert found.std(axis=0).min() > 10


def test_the_ga_connects_now_the_car_that_minds_waiting_and_puts_off_the_other():
    for seed in range(3):
        fields = {"price": [0.5, 0.5, 0.1, 0.1], "cost_weight": 1, "wait_weight": [10, 0], "seed": seed}
        view = scheduler_view([7, 7], [4, 4], **fields)
        kw = Ga(Ga.Settings(method="paper")).schedule(view).kw
        # Slow charging is no waiting in Eq. 13, so the first car's best is the slowest: 1.75 kW, or the tenth above.
        assert (1.75 <= kw[0] <= 2.1 + 1e-9, kw[1]) == (True, 0)


def test_the_ga_keeps_within_the_allocation_and_a_pressed_car_goes_first():
    view = scheduler_view([7, 7, 7], [1, 6, 6], allocation_kw=9, objective="wait")
    kw = Ga(Ga.Settings(method="paper")).schedule(view).kw
    assert kw[0] == 7
    assert 0 < kw[1:].sum() <= 2 + 1e-9


@pytest.mark.slow
def test_on_the_default_day_they_keep_the_limits_and_the_searches_do_the_work():
    result = run(Scenario("two-stage", PAPER | {"output": {"baseline": False, "optimum": False}}))
    summary = result.summary
    assert summary["violations"] == 0
    assert summary["sessions_short"] <= 0.01 * summary["sessions"]
    for method in ("pso paper", "ga paper"):
        own = [search for search in searches(result) if search["method"] == method]
        assert {search["iterations"] for search in own} == {20}
        assert sum(search["final_objective"] for search in own) < 0.99 * sum(one["first_objective"] for one in own)


@pytest.mark.parametrize(
    ("keys", "methods"),
    [
        ({}, {"pso"}),
        ({"policy.allocator": "proportional"}, {"ga"}),
        ({"policy.scheduler": "llf"}, {"pso"}),
        (PAPER, {"pso paper", "ga paper"}),
        ({"policy.allocator": "delegated", "policy.scheduler": "capso", "network.aggregators": "single"}, {"capso"}),
        ({"policy.scheduler": "levelling", "policy.levelling.iterations": 4}, {"levelling improved"}),
    ],
)
def test_every_search_logs_its_best_objective_by_iteration(small, keys, methods):
    cars = [(f"e{n}", 2 + n % 3, "00:00", f"0{4 + n % 4}:10", 3 + 5 * n % 7, (3.3, 7, 11)[n % 3]) for n in range(12)]
    given = {name.replace(".", "__"): value for name, value in keys.items()}
    found = [own for own in searches(run(small(cars, room_kw=25, **given))) if own["method"] in methods]
    assert {own["method"] for own in found} == methods
    for own in found:
        best = np.array([own["first_objective"], *own["history"]])
        assert len(best) == 1 + own["iterations"]
        assert (np.diff(best) <= 1e-6 * np.abs(best).max()).all()
        assert best[-1] == approx(own["final_objective"], rel=1e-3)

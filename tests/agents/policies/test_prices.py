"""The allocator `prices`, against cases worked by hand and the perfect-foresight optimum."""

import ast
import json
import shutil
from pathlib import Path

import pytest
from pytest import approx

from evcoord.agents import policies
from evcoord.agents.policies import prices
from evcoord.experiments import Scenario, run

PRICES = {"00:00": 0.3, "01:00": 0.1, "02:00": 0.2, "03:00": 0.4}
CARS = [("a", 2, "00:00", "06:00", 7, 7), ("b", 3, "00:00", "02:00", 7, 7)]
BY_PRICES = {"policy__allocator": "prices", "policy__objective": "cost"}


@pytest.mark.parametrize("scheduler", ["ga", "cheapest"])
@pytest.mark.parametrize("links", [{}, {"delay_s": 2}])
def test_the_cheap_hour_goes_to_the_car_that_would_lose_most_without_it(small, scheduler, links):
    """There is room for one. Without that hour b pays 0.2 more a kWh, and a only 0.1, which is then its price."""
    result = run(small(CARS, PRICES, room_kw=7.5, **BY_PRICES, policy__scheduler=scheduler, links=links))
    assert result.sessions.cost.tolist() == approx([0.5 * 0.1 + 6.5 * 0.2, 7 * 0.1], abs=0.03)
    assert (result.summary["violations"], result.summary["sessions_short"]) == (0, 0)
    first_round = result.events[(result.events.kind == "price") & (result.events.time < result.grid.time[1])]
    surcharge = json.loads(first_round[first_round.receiver == "agg-2"].detail.iloc[-1])["per_kwh"]["2"]
    assert surcharge[:6] == approx([0, 0, 0.1, 0.1, 0, 0], abs=0.01)


def test_the_prices_are_stored_and_sharing_alone_does_worse(small):
    result = run(small(CARS, PRICES, room_kw=7.5, **BY_PRICES))
    stored = result.network_prices.set_index(["bus", "time"]).per_kwh["2"]
    assert stored[result.grid.time[[0, 2]]].tolist() == approx([0, 0.1], abs=0.01)
    shared = run(small(CARS, PRICES, room_kw=7.5, **BY_PRICES | {"policy__allocator": "proportional"}))
    assert shared.summary["cost"] > result.summary["cost"] + 0.1
    assert shared.network_prices.empty


def test_a_voltage_limit_is_dearer_at_the_far_end(small):
    cars = [(f"{bus}{n}", bus, "00:00", "04:00", 150, 150) for bus in (6, 18) for n in range(3)]
    result = run(small(cars, PRICES, **BY_PRICES, limits__v_min_pu=0.94, output__optimum=True))
    at_one = result.network_prices[result.network_prices.time == result.grid.time[2]].set_index("bus").per_kwh
    assert at_one["18"] > 2 * at_one["6"] > 0
    assert result.summary["violations"] == 0
    assert result.summary["gap"] < 0.02


def test_it_hears_only_totals_and_a_copy_runs_as_a_policy_file(small, tmp_path):
    own = [node for node in ast.walk(ast.parse(Path(prices.__file__).read_text())) if isinstance(node, ast.ImportFrom)]
    own = [node for node in own if node.level or node.module.startswith("evcoord")]
    assert [node.module for node in own] == ["evcoord.agents.policies"]
    assert {alias.name for alias in own[0].names} <= set(policies.__all__)

    shutil.copy(prices.__file__, tmp_path / "mine.py")
    built_in = run(small(CARS, PRICES, room_kw=7.5, **BY_PRICES))
    copy = run(small(CARS, PRICES, room_kw=7.5, **BY_PRICES | {"policy__allocator": f"{tmp_path}/mine.py:Prices"}))
    assert copy.events.equals(built_in.events)
    events = built_in.events
    assert not any("bids" in json.loads(text) for text in events.detail[events.kind == "request"])
    assert {tuple(json.loads(text)["kw"]) for text in events.detail[events.kind == "demand"]} <= {("2",), ("3",), ()}


def test_a_scheduler_that_does_not_answer_is_named_and_still_served(small):
    summary = run(small(CARS, PRICES, room_kw=7.5, **BY_PRICES, policy__schedulers={"agg-3": "llf"})).summary
    assert summary["messages_unread"] > 0
    assert (summary["violations"], summary["sessions_short"]) == (0, 0)


def test_a_round_with_nobody_answering_ends_at_once(small):
    result = run(small(CARS, PRICES, **BY_PRICES, policy__scheduler="llf"))
    assert result.summary["policy_figures"]["price_iterations"] <= 3


def test_an_overloaded_feeder_is_filled_and_kept(small):
    cars = [(name, bus, "00:00", "02:00", 14, 7) for name, bus in zip("abc", (2, 3, 4), strict=True)]
    summary = run(small(cars, PRICES, room_kw=10, **BY_PRICES)).summary
    assert (summary["energy_kwh"], summary["violations"]) == (approx(20, abs=0.1), 0)


@pytest.mark.slow
def test_on_the_default_day_it_is_near_the_optimum():
    keys = {"policy.allocator": "prices", "policy.objective": "cost", "tariff.prices": "rtp", "output.baseline": False}
    summary = run(Scenario("two-stage", keys)).summary
    assert summary["gap"] < 0.02
    assert summary["curtailed_kwh"] < 0.01 * summary["energy_kwh"]

"""The built-in policies, on views made by hand."""

import json

import numpy as np
import pytest
from ieee33_reference import loads, newton
from pytest import approx

from evcoord.agents.policies import allocator_view, driver_view, scheduler_view
from evcoord.agents.policies.catalogue import built_in
from evcoord.experiments import run
from evcoord.network import Limits


def make(role, name, **settings):
    policy = built_in(name)
    return policy(policy.Settings(**settings)) if settings else policy()


def schedule(name, view, **settings):
    answer = make("scheduler", name, **settings).schedule(view)
    return np.asarray(getattr(answer, "kw", answer))


def allocate(name, view, **settings):
    return make("allocator", name, **settings).allocate(view)


@pytest.mark.parametrize(
    ("name", "kw"), [("immediate", [3, 3, 3]), ("fcfs", [6, 3, 0]), ("edf", [0, 6, 3]), ("llf", [3, 0, 6])]
)
def test_each_rule_by_hand(name, kw):
    cars = {"need_kwh": [27, 3, 18], "departure_h": [5.5, 2, 3], "max_kw": 6, "arrival_h": [-3, -2, -1]}
    assert schedule(name, scheduler_view(**cars, allocation_kw=9)) == approx(kw)  # laxities are 1, 1.5 and 0
    assert schedule(name, scheduler_view(**cars, allocation_kw=99)) == approx([6, 6, 6])
    assert schedule(name, scheduler_view(**cars, allocation_kw=0)) == approx([0, 0, 0])


@pytest.mark.parametrize("name", ["cheapest", "ga"])
def test_a_car_books_its_cheapest_steps_before_it_leaves(name):
    view = scheduler_view([10], [3.5], 4, price=[0.5, 0.2, 0.3, -0.1, -9], objective="cost")
    assert schedule(name, view)[0] == approx([0, 4, 4, 4, 0])


@pytest.mark.parametrize("name", ["cheapest", "ga"])
def test_the_cheap_step_goes_to_the_car_that_cannot_do_without_it(name):
    view = scheduler_view([4, 4], [3, 2], 4, [0, 4, 4], [0.5, 0.1, 0.3], objective="cost")
    assert schedule(name, view) == approx(np.array([[0, 0, 4], [0, 4, 0]]))


def test_ga_follows_the_objective_and_each_drivers_preference():
    # Waiting an hour of a 4 h stay is worth 0.9: the totals for 4 kWh in each step are 2.4, 1.7, 2.2 and 2.7.
    view = scheduler_view([4] * 3, 4, 4, price=[0.6, 0.2, 0.1, 0], preference=["wait", "", "cost"])
    assert schedule("ga", view) == approx(4 * np.eye(4)[[0, 1, 3]])


def test_ga_serves_the_shortest_first_for_least_waiting():
    view = scheduler_view([8, 4], 3, 4, 4, objective="wait")
    assert schedule("ga", view) == approx(np.array([[0, 4, 4], [4, 0, 0]]))


def crowded_car_park(seed):
    """No car can finish in the first step, so the plan can be scored as it stands."""
    rng = np.random.default_rng(seed)
    need_kwh, departure_h, max_kw = rng.uniform(7.5, 14, 16), rng.integers(5, 13, 16), rng.choice([3.3, 7.2], 16)
    return scheduler_view(need_kwh, departure_h, max_kw, 26, rng.uniform(0.05, 0.4, 12), seed=seed)


def cost_and_wait(view, kw):
    """Cost, plus 3.6 for each whole stay of waiting, of a plan in hourly steps; checks that it is feasible."""
    assert (kw.sum(axis=0) <= view.allocation_kw + 1e-6).all()
    assert ((kw >= 0) & (kw <= view.max_kw[:, None] * view.hours + 1e-6)).all()
    kwh = np.diff(np.minimum(kw.cumsum(axis=1), view.need_kwh[:, None]), prepend=0)
    assert kwh.sum(axis=1) == approx(view.need_kwh, abs=1e-5)
    last = np.array([np.flatnonzero(row > 1e-7)[-1] for row in kwh])
    wait_h = last + (kwh[np.arange(len(kwh)), last] - view.need_kwh) / view.max_kw
    return (kwh @ view.price).sum() + 3.6 * (wait_h / view.departure_h).sum()


def test_ga_beats_the_heuristic_that_seeds_it():
    seeded, evolved = np.array(
        [
            [cost_and_wait(crowded_car_park(n), schedule("ga", crowded_car_park(n), **settings)) for n in range(8)]
            for settings in ({"generations": 0}, {})
        ]
    )
    print("GA over its seed:", (1 - evolved / seeded).round(4))
    assert (evolved <= seeded + 1e-6).all()
    assert evolved.sum() < 0.99 * seeded.sum()


@pytest.mark.slow
def test_ga_beats_its_seed_over_whole_runs(small):
    totals = np.zeros((4, 2))
    for seed in range(len(totals)):
        rng = np.random.default_rng(seed)
        stays = zip(rng.integers(5, 13, 16), rng.uniform(3, 14, 16), rng.choice([3.3, 7.2], 16), strict=True)
        cars = [(f"ev{n}", 2, "00:00", f"{hour:02}:00", kwh, kw) for n, (hour, kwh, kw) in enumerate(stays)]
        prices = {f"{hour:02}:00": price for hour, price in enumerate(rng.uniform(0.05, 0.4, 12))}
        for column, keys in enumerate(({"policy__ga__generations": 0}, {})):
            sessions = run(small(cars, prices, room_kw=18, time__hours=12, **keys)).sessions
            assert not sessions.short.any()
            stay_value = 100 * 48 / 1320  # CCI + WTI in money, for a day of the default fleet
            totals[seed, column] = sessions.cost.sum() + stay_value * (sessions.wait_h / sessions.stay_h).sum()
    print("GA over its seed in whole runs:", (1 - totals[:, 1] / totals[:, 0]).round(4))
    assert totals[:, 1].sum() < totals[:, 0].sum()


def test_unlimited_grants_everything():
    assert allocate("unlimited", allocator_view(["18", "2"], [5000, 7]))[:, 0] == approx([5000, 7])


def test_proportional_shares_what_is_left_after_the_floors():
    view = allocator_view(["2", "3", "19"], [110, 200, 100], [10, 0, 0], limits=Limits(grid_kw=3715 + 110))
    assert allocate("proportional", view)[:, 0] == approx([35, 50, 25], abs=1e-3)


@pytest.mark.parametrize("name", ["pso", "proportional"])
def test_an_uncontested_step_is_granted_with_no_search(name):
    view = allocator_view(["18", "2"], [20, 30])
    assert allocate(name, view)[:, 0] == approx([20, 30])
    assert view.notes == []


@pytest.mark.parametrize("name", ["pso", "proportional"])
def test_power_is_handed_out_up_to_the_voltage_limit_and_floors_are_kept(name):
    buses = ["17", "18", "19"]
    kw = allocate(name, allocator_view(buses, [300, 300, 50], [0, 60, 0]))[:, 0]
    assert 0.9 <= newton(*loads(1, buses, kw))[0].min() < 0.90001
    assert kw[1] >= 60


BUSES = ["3", "6", "10", "14", "18", "22", "25", "30", "33"]


def congested_step(seed=0):
    return allocator_view(BUSES, 80, limits=Limits(grid_kw=3715 + 300), seed=seed)


def pli_and_vdi(kw):
    vm_pu, loss_kw = newton(*loads(1, BUSES, kw))
    assert vm_pu.min() >= 0.9
    return 1 - 202.677 / loss_kw + (1 - vm_pu.min()) ** 2


def test_pso_beats_proportional_for_the_same_power():
    fair, found = (allocate(name, congested_step())[:, 0] for name in ("proportional", "pso"))
    assert (fair.sum(), found.sum()) == approx((300, 300), abs=0.01)
    print("PLI + VDI of proportional and PSO:", pli_and_vdi(fair), pli_and_vdi(found))
    assert pli_and_vdi(found) < 0.9 * pli_and_vdi(fair)


def sagging_step(seed=0):
    return allocator_view(BUSES, [60, 200, 150, 90, 120, 40, 70, 260, 180], seed=seed)


def test_pso_beats_its_own_seeds():
    seeded, found = (allocate("pso", sagging_step(), **keys)[:, 0] for keys in ({"particles": 2, "iterations": 0}, {}))
    print("kW and PLI + VDI of the seed and PSO:", seeded.sum(), pli_and_vdi(seeded), found.sum(), pli_and_vdi(found))
    assert found.sum() >= allocate("proportional", sagging_step()).sum() - 0.5
    assert pli_and_vdi(found) < pli_and_vdi(seeded) - 1e-4


def test_pso_leaves_every_bus_its_fair_share():
    assert allocate("pso", congested_step(), fair_share=0.6).min() == approx(0.6 * 300 / 9, abs=0.01)
    assert allocate("pso", congested_step(), fair_share=0).min() == approx(0, abs=0.01)


def flight(**settings):
    views = [sagging_step(seed) for seed in range(3)]
    return [(allocate("pso", view, **settings).tolist(), view.notes) for view in views]


def evolution(**settings):
    views = [crowded_car_park(seed) for seed in range(3)]
    return [(schedule("ga", view, **settings).tolist(), view.notes) for view in views]


@pytest.mark.parametrize(
    ("search", "settings"),
    [
        (flight, {"particles": 5, "iterations": 1, "patience": 19, "inertia": 0.1, "cognitive": 4, "social": 0.2}),
        (evolution, {"population": 6, "generations": 1, "patience": 19, "elite": 9, "tournament": 1}),
        (evolution, {"crossover_rate": 0, "mutation_rate": 0.9}),
    ],
)
def test_every_setting_changes_the_search(search, settings):
    usual = search()
    assert search() == usual
    assert [name for name, value in settings.items() if search(**{name: value}) == usual] == []


def test_settings_in_a_scenario_reach_the_searches(small):
    cars = [(f"ev{n}", 17 + n % 2, "00:00", "02:00", 4 + n, 7) for n in range(8)]
    keys = {"pso__iterations": 7, "pso__patience": 99, "ga__generations": 9, "ga__patience": 99}
    events = run(small(cars, room_kw=30, time__hours=2, **{f"policy__{k}": v for k, v in keys.items()})).events
    searches = map(json.loads, events[events.kind == "search"].detail)
    assert {(search["method"], search["iterations"]) for search in searches} == {("pso", 7), ("ga", 9)}


def test_short_stays_want_an_early_charge():
    assert list(make("driver", "stay").decide(driver_view([9.9, 10])).preference) == ["wait", "cost"]


def test_mixed_drivers_come_in_the_given_shares():
    driver = make("driver", "mixed", wait_share=0.2, cost_share=0.5, early_share=0.3, ignore_share=0.1)
    chosen = driver.decide(driver_view([3] * 4000))
    kinds = [chosen.preference == "wait", chosen.preference == "cost", chosen.early_h > 0, ~chosen.obeys]
    assert np.mean(kinds, axis=1) == approx([0.2, 0.5, 0.3, 0.1], abs=0.03)
    assert 1.4 < chosen.early_h.max() <= 1.5

"""The optimum against hand calculations, pandapower and a second programme."""

from datetime import UTC, datetime

import highspy
import numpy as np
import pandapower as pp
import pytest
from pandapower.networks import case33bw
from pytest import approx
from reference_lp import least_cost

from evcoord.agents.economics import Tariff
from evcoord.agents.physics.session import Session
from evcoord.agents.physics.timeline import HOUR_US, Timeline
from evcoord.experiments.optimum import effort as optimum_effort
from evcoord.experiments.optimum import layout as optimum_layout
from evcoord.experiments.optimum import programme as optimum_lp
from evcoord.experiments.optimum import search as optimum
from evcoord.experiments.optimum.search import solve
from evcoord.network import Grid, Limits, load_feeder

BUS_18 = 17


def world(price, shape=0.0, step_h=1.0, **limits):
    """IEEE-33 with `shape` times its nominal 3,715 kW in each step. Even nodes are residential."""
    feeder = load_feeder("ieee33")
    scale = np.broadcast_to(shape, len(price))[:, None]
    classes = ["commercial" if node % 2 else "residential" for node in range(33)]
    grid = Grid(feeder, classes, scale * feeder.load_kw, scale * feeder.load_kvar, Limits(**limits))
    timeline = Timeline(datetime(2026, 1, 14, tzinfo=UTC), round(step_h * HOUR_US), len(price))
    return grid, Tariff(timeline, np.array(price, float))


def car(arrival_h, departure_h, energy_kwh, max_kw, node=1):
    # The stated departure is wrong on purpose: the optimum goes by the real one.
    arrival_us = round(arrival_h * HOUR_US)
    return Session("s", "ev", node, arrival_us, round(departure_h * HOUR_US), arrival_us, energy_kwh, max_kw)


def fleet(seed):
    rng = np.random.default_rng(seed)
    return [
        car(rng.uniform(0, 2), rng.uniform(4, 6), rng.uniform(40, 140), 110, int(rng.integers(1, 33)))
        for _ in range(30)
    ]


def lowest_pu(shape, ev_kw):
    net = case33bw()
    net.load["scaling"] = shape
    pp.create_loads(net, net.bus.index, p_mw=ev_kw / 1000)
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    return net.res_bus.vm_pu.min()


def test_takes_the_cheapest_hours_of_the_stay():
    best = solve(*world([0.4, 0.1, 0.3, 0.2, 0.01]), [car(0, 4, 10, 4)])
    assert best.ev_kw[:, 1] == approx([0, 4, 2, 4, 0])
    assert (best.cost, best.energy_kwh, best.unmet_kwh) == approx((0.4 + 0.6 + 0.8, 10, 0))
    assert best.exact and best.converged


def test_a_demand_limit_leaves_the_cheap_hour_to_the_car_that_must_go():
    best = solve(*world([0.1, 0.3], 0.2, grid_kw=743 + 10), [car(0, 2, 8, 10), car(0, 1, 6, 10, node=2)])
    assert best.session_cost == approx([4 * 0.1 + 4 * 0.3, 6 * 0.1])


def test_a_class_limit_binds_only_its_class():
    best = solve(*world([0.1], class_kw={"residential": 3}), [car(0, 1, 8, 10), car(0, 1, 8, 10, node=2)])
    assert best.delivered_kwh == approx([8, 3])


@pytest.mark.parametrize("pivots", [100, 0], ids=["simplex", "interior point"])
def test_shortfall_comes_before_cost(monkeypatch, pivots):
    monkeypatch.setattr(optimum_lp, "_SPARE_PIVOTS", pivots)
    monkeypatch.setattr(optimum_lp, "_PIVOTS_PER_ROW", 0)
    best = solve(*world([0.1, 5000], grid_kw=5), [car(0, 2, 20, 10), car(0, 1, 4, 10)])
    assert (best.cost, best.energy_kwh, best.unmet_kwh) == approx((0.5 + 25_000, 10, 14))
    assert best.converged


def test_too_small_a_penalty_is_raised(monkeypatch):
    monkeypatch.setattr(optimum_lp, "_PENALTIES", (0.5, 100))
    best = solve(*world([0.1, 1]), [car(0, 2, 8, 5)])
    assert (best.cost, best.unmet_kwh) == approx((3.5, 0))


def test_negative_prices_sell_no_more_than_was_asked():
    best = solve(*world([-0.1, 0.2, -0.3]), [car(0, 3, 6, 5)])
    assert (best.cost, best.energy_kwh) == approx((-0.1 - 1.5, 6))


def test_arrival_and_departure_in_one_step():
    best = solve(*world([0.2, 0.1], step_h=0.5), [car(0.1, 0.35, 10, 8)])
    assert (best.cost, best.energy_kwh, best.unmet_kwh) == approx((0.4, 2, 8))
    assert best.ev_kw[:, 1] == approx([4, 0])


def test_limits_hold_at_every_instant_unless_relaxed(monkeypatch):
    case = *world([1.0], grid_kw=10), [car(0, 0.5, 5, 10), car(0, 0.5, 5, 10)]
    exact = solve(*case)
    monkeypatch.setattr(optimum_layout, "_MOST_EXACT_SLOTS", 0)
    relaxed = solve(*case)
    assert exact.exact and not relaxed.exact
    assert (exact.energy_kwh, relaxed.energy_kwh) == approx((5, 10))


def test_odd_sessions_are_kept():
    cars = [car(0.5, 0.5, 3, 5), car(0, 2, 0, 5), car(1.5, 9, 7, 4), car(2, 3, 1, 5), car(0, 2, 2, 0)]
    best = solve(*world([0.0, 0.0]), cars)
    assert best.delivered_kwh == approx([0, 0, 2, 0, 0])
    assert best.unmet_kwh == approx(3 + 5 + 1 + 2)


@pytest.mark.parametrize(("cars", "unmet_kwh"), [([], 0), ([car(1, 1, 3, 5)], 3)])
def test_nothing_to_schedule(cars, unmet_kwh):
    best = solve(*world([0.1, 0.2]), cars)
    assert (best.cost, best.energy_kwh, best.unmet_kwh, best.converged) == (0, 0, unmet_kwh, True)
    assert best.ev_kw.shape == (2, 33) and best.delivered_kwh.shape == (len(cars),)


@pytest.mark.parametrize("shape", [1.3, 10], ids=["low voltage", "no solution"])
def test_no_charging_where_the_base_load_is_already_too_much(shape):
    # One kW at bus 2 moves voltage by less than the tolerance, and is still refused.
    best = solve(*world([0.1, 0.5], [shape, 0.5]), [car(0, 2, 1, 1)])
    assert best.ev_kw[:, 1] == approx([0, 1], abs=1e-4)
    assert best.converged


@pytest.mark.slow
@pytest.mark.parametrize("max_kw", [1500, 50_000], ids=["sags", "collapses"])
def test_the_cheap_hour_is_filled_to_the_voltage_limit(max_kw):
    best = solve(*world([0.1, 0.3], [0.8, 0.3]), [car(0, 2, 900, max_kw, BUS_18)])
    assert best.converged and best.residual <= 1e-6
    assert best.energy_kwh == approx(900)
    assert lowest_pu(0.8, best.ev_kw[0]) == approx(0.9, abs=2e-6)
    assert lowest_pu(0.3, best.ev_kw[1]) > 0.9


def test_scarce_voltage_goes_to_the_car_that_uses_least_of_it():
    best = solve(*world([0.1], 1.0), [car(0, 1, 500, 500, BUS_18), car(0, 1, 100, 500, node=9)])
    assert best.converged and best.delivered_kwh[1] == approx(100)
    assert lowest_pu(1.0, best.ev_kw[0]) == approx(0.9, abs=2e-6)


def test_a_collapse_that_no_limit_prevents_is_not_called_converged():
    best = solve(*world([0.1], v_min_pu=0.1), [car(0, 1, 50_000, 50_000, BUS_18)])
    assert not best.converged and best.residual == np.inf


def test_stopping_early_is_reported_and_still_a_bound(monkeypatch):
    grid, tariff = world([0.3, 0.2, 0.1, 0.15, 0.25, 0.4], 0.9)
    monkeypatch.setattr(optimum, "_MAX_ITERATIONS", 1)
    best = solve(grid, tariff, fleet(1))
    assert not best.converged and best.residual > 1e-6
    assert best.cost < least_cost(grid, tariff.price, 1.0, fleet(1))


@pytest.mark.parametrize("limits", [{}, {"grid_kw": 4200}, {"class_kw": {"commercial": 2300}}])
def test_agrees_with_the_reference(monkeypatch, limits):
    price = np.repeat([0.3, 0.2, -0.1, 0.15, 0.25, 0.4], 2)
    grid, tariff = world(price, np.linspace(0.95, 0.8, 12), step_h=0.5, **limits)
    cars = fleet(2)
    expected = least_cost(grid, price, 0.5, cars)
    exact = solve(grid, tariff, cars)
    monkeypatch.setattr(optimum_layout, "_MOST_EXACT_SLOTS", 0)
    relaxed = solve(grid, tariff, cars)
    assert relaxed.converged and exact.converged
    assert relaxed.delivered_kwh == approx([each.energy_kwh for each in cars])
    assert relaxed.cost == approx(expected, abs=0.02)
    assert exact.cost >= expected - 0.02
    assert np.array_equal(solve(grid, tariff, cars).ev_kw, relaxed.ev_kw)


def test_stopping_near_a_safe_schedule_gives_a_close_bound(monkeypatch):
    grid, tariff = world([0.3, 0.2, 0.1, 0.15, 0.25, 0.4], 0.9)
    expected = least_cost(grid, tariff.price, 1.0, fleet(1))
    monkeypatch.setattr(optimum_layout, "_MOST_EXACT_SLOTS", 0)
    monkeypatch.setattr(optimum, "_TRY_EVERY", 1)
    best = solve(grid, tariff, fleet(1))
    assert best.converged and best.tolerance == 0.001
    assert expected * 0.999 <= best.cost <= expected + 1e-3
    worst = grid.flow(best.ev_kw, np.arange(6)).vm_pu.min(axis=1).argmin()
    assert lowest_pu(0.9, best.ev_kw[worst]) >= 0.9 - 2e-6
    assert best.ev_kw.sum() == approx(sum(each.energy_kwh for each in fleet(1)), rel=0.001)


def test_only_steps_with_the_same_price_and_base_load_are_merged(monkeypatch):
    monkeypatch.setattr(optimum_layout, "_MOST_EXACT_SLOTS", 0)
    monkeypatch.setattr(optimum_effort, "_FINE_SLOTS", 0)
    # Quarter hours, with room for 751 kW in the first and for 8 kW in the rest.
    grid, tariff = world([0.1, 0.1, 0.1, 0.3, 0.3, 0.3], [0, *[0.2] * 5], step_h=0.25, grid_kw=743 + 8)
    best = solve(grid, tariff, [car(0, 1.5, 12, 20)])
    assert (best.merged_minutes, best.exact, best.converged) == (45, False, True)
    assert best.ev_kw[:, 1] == approx([20, 8, 8, 4, 4, 4])
    assert best.cost == approx(9 * 0.1 + 3 * 0.3)


def test_running_out_of_effort_leaves_a_bound_or_an_error(monkeypatch):
    grid, tariff = world([0.3, 0.2, 0.1, 0.15, 0.25, 0.4], 0.9)
    whole, outcomes = solve(grid, tariff, fleet(1)), set()
    for allowed in np.geomspace(1e3, 1e9, 19):
        monkeypatch.setattr(optimum_effort, "_ALLOWED", allowed)
        try:
            best = solve(grid, tariff, fleet(1))
        except optimum_effort.OutOfEffortError:
            outcomes.add("nothing")
        else:
            outcomes.add("optimum" if best.converged else "bound")
            assert best.cost <= whole.cost + 1e-6
            assert best.residual <= 1e-6 if best.converged else "output.optimum_effort" in best.failure
    assert outcomes == {"nothing", "bound", "optimum"}


def test_prints_nothing_and_works_after_another_use_of_highs(capfd):
    highspy.Highs.resetGlobalScheduler(True)
    other = highspy.Highs()
    other.setOptionValue("output_flag", False)
    other.setOptionValue("threads", 2)
    other.run()
    try:
        assert solve(*world([0.5]), [car(0, 1, 2, 5)]).cost == approx(1)
    finally:
        highspy.Highs.resetGlobalScheduler(True)
    assert capfd.readouterr() == ("", "")

"""Drivers' preferences, early departures and disobedience."""

import numpy as np
import pytest

from evcoord.agents.policies import Behaviour, driver_view
from evcoord.agents.policies.drivers import ByStay, Mixed
from evcoord.experiments import InputError, run

PAIRS = [("pso", "ga"), ("proportional", "llf"), ("proportional", "cheapest")]
PRICES = {"00:00": 0.3, "02:00": 0.1}


class Deaf:
    def decide(self, view):
        return Behaviour(obeys=not view.evs[0].startswith("deaf"))


def test_mixed_draws_its_shares():
    settings = Mixed.Settings(wait_share=0.2, cost_share=0.5, early_share=0.4, early_h=3, ignore_share=0.1)
    drawn = Mixed(settings).decide(driver_view(np.full(5000, 4.0)))
    shares = [drawn.preference == "wait", drawn.preference == "cost", drawn.early_h > 0, ~drawn.obeys]
    assert np.mean(shares, axis=1) == pytest.approx([0.2, 0.5, 0.4, 0.1], abs=0.025)
    assert 1.9 < drawn.early_h.max() <= 2  # half the stay


def test_shares_must_fit(small):
    shares = {"wait_share": 0.6, "cost_share": 0.6}
    with pytest.raises(InputError, match="more than 1"):
        run(small([("a", 2, "00:00", "04:00", 7, 7)], policy__driver="mixed", policy__mixed=shares))


def test_the_length_of_stay_sets_the_preference(small):
    assert ByStay().decide(driver_view([9.9, 10])).preference.tolist() == ["wait", "cost"]
    cars = [("a", 2, "00:00", "04:00", 7, 7), ("b", 2, "00:00", "07:00", 7, 7)]
    sessions = run(small(cars, PRICES, policy__driver="stay", policy__stay__threshold_h=5)).sessions
    assert sessions.cost.tolist() == pytest.approx([2.1, 0.7])


@pytest.mark.parametrize(("allocator", "scheduler"), PAIRS)
@pytest.mark.parametrize("bus", [2, 3])
def test_others_yield_to_a_driver_who_ignores_set_points(small, allocator, scheduler, bus):
    cars = [("a", 2, "00:00", "07:00", 21, 7), ("deaf", bus, "00:40", "07:00", 7, 7)]
    result = run(small(cars, room_kw=10), allocator=allocator, scheduler=scheduler, driver=Deaf)
    assert result.summary["violations"] == result.summary["sessions_short"] == 0
    assert result.summary["peak_kw"] <= 1857.5 + 10 + 1e-3
    assert result.sessions.wait_h[1] == 0


@pytest.mark.parametrize(("allocator", "scheduler"), PAIRS)
def test_what_cannot_be_held_is_counted_and_not_worsened(small, allocator, scheduler):
    cars = [("a", 2, "00:00", "07:00", 14, 7), *((f"deaf{n}", 2 + n, "01:00", "07:00", 7, 7) for n in range(2))]
    result = run(small(cars, room_kw=10), allocator=allocator, scheduler=scheduler, driver=Deaf)
    assert result.summary["violations"] == 2  # 14 kW in room for 10, for two half hours
    assert result.summary["peak_kw"] == pytest.approx(1857.5 + 14)
    assert result.summary["sessions_short"] == 0


@pytest.mark.parametrize(("early_h", "kwh", "cost"), [(3, 21, 14 * 0.3 + 7 * 0.1), (9, 0, 0)])
def test_early_leavers_leave_early_in_the_baseline_and_the_optimum(small, early_h, kwh, cost):
    class Early:
        def decide(self, view):
            return Behaviour(early_h=early_h)

    scenario = small([("a", 2, "00:00", "06:00", 28, 7)], PRICES, output__baseline=True, output__optimum=True)
    summary = run(scenario, scheduler="cheapest", driver=Early).summary
    for yardstick in (summary["baseline"], summary["optimum"]):
        assert (yardstick["energy_kwh"], yardstick["cost"]) == pytest.approx((kwh, cost))
    assert summary["energy_kwh"] == pytest.approx(kwh / 3)  # it waited for the cheap hours, and had one

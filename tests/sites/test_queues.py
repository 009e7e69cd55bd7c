"""Plugs and their queue, against cases worked by hand and against Erlang's formulas."""

import numpy as np
import pytest
from conftest import prepare
from pytest import approx
from sitecases import RULE, site_scenario

from evcoord.experiments import Scenario, run
from evcoord.experiments.results.tables import results_of
from evcoord.experiments.results.yardsticks import Simulation

THREE = [("00:00", "02:00", 5, 10), ("00:30", "04:00", 5, 10), ("01:00", "01:45", 5, 10)]


def test_a_car_queues_until_a_plug_is_free_or_its_stay_ends(tmp_path):
    result = run(site_scenario(tmp_path, THREE, {"plugs": 1}, **RULE, output__optimum=True))
    assert result.sessions.queue_h.tolist() == approx([0, 1.5, 0.75])
    assert result.sessions.status.tolist() == ["charged", "charged", "turned_away"]
    assert result.sessions.wait_h.tolist() == approx([0, 1.5, 0.75])
    assert result.summary["sites"]["s"]["turned_away"] == 1 == result.summary["optimum"]["sessions_short"]
    assert "queued for 1 h 30 min, first in line.\nIt plugged in at 02:00." in result.explain("ev1")
    assert "behind 1 car.\nIt left with nothing at 01:45, when its stay ended." in result.explain("ev2")


def test_patience_ends(tmp_path):
    result = run(site_scenario(tmp_path, THREE, {"plugs": 1, "patience_minutes": 20}, **RULE))
    assert result.sessions.queue_h.tolist() == approx([0, 1 / 3, 1 / 3])
    assert "when its driver's patience ended" in result.explain("ev1")


@pytest.mark.parametrize("policies", [RULE, {}])
def test_drivers_who_leave_when_charged_free_the_plug(tmp_path, policies):
    """Prices fall later, which must keep nobody."""
    cars = [("00:00", "08:00", 10, 10), ("00:30", "08:00", 5, 10)]
    site = {"plugs": 1, "leave_when_charged": True}
    sessions = run(site_scenario(tmp_path, cars, site, {"00:00": 0.5, "04:00": 0.1}, **policies)).sessions
    assert sessions.queue_h.tolist() == approx([0, 0.5], abs=1e-3)
    assert sessions.stay_h.tolist() == approx([1, 1], abs=1e-3)


def fast_chargers(plugs, per_h, hours, **site):
    """Poisson arrivals, and charging times that are exponential with a mean of 30 minutes."""
    arrivals = {"per_h": per_h, "stay_h": {"mean": 100}, "energy_kwh": {"mean": 5, "sd": 5}, "max_kw": 10}
    site |= {"bus": 2, "plugs": plugs, "leave_when_charged": True, "arrivals": arrivals}
    keys = {"time": {"hours": hours, "step_minutes": 1440}, "load.scale": 0.5, "policy.driver": "mixed"}
    return Scenario({}, keys | {"sites.s": site, "policy.mixed": {"ignore_share": 1, "early_share": 0}})


def near(values, expected):
    """Within three standard errors, from 20 batches in order of time."""
    means = [batch.mean() for batch in np.array_split(np.asarray(values, float), 20)]
    error = np.std(means, ddof=1) / np.sqrt(20)
    return abs(np.mean(means) - expected) < 3 * error < 0.4 * expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plugs", "per_h", "erlang_b", "erlang_c", "wait_minutes"),
    [(2, 2, 0.2, 0.3333, 10.0), (4, 6, 0.2061, 0.5094, 15.28), (10, 16, 0.1217, 0.4092, 6.14)],
)
def test_queues_follow_erlang(plugs, per_h, erlang_b, erlang_c, wait_minutes):
    def sessions(cars, **site):
        setup = prepare(fast_chargers(plugs, per_h, 24 * round(cars / per_h / 24), **site)).setup
        return results_of(setup, Simulation(setup, cars_only=True).play()).tables["sessions"]

    assert near(sessions(5_000, patience_minutes=0).status == "turned_away", erlang_b)
    queue_h = sessions(8_000 * per_h**0.5).queue_h
    assert near(queue_h > 0, erlang_c)
    assert near(60 * queue_h, wait_minutes)


def test_arrivals_follow_the_hours_and_a_longer_run_contains_a_shorter():
    arrivals = {"per_h": [0] * 8 + [50] + [0] * 15, "weekend_share": 0, "stay_h": {"mean": 8, "sd": 1}}
    site = {"bus": 2, "arrivals": arrivals | {"energy_kwh": {"mean": 12, "sd": 6}}}
    time = {"start": "2026-03-23T00:00", "zone": "Europe/Berlin"}  # a Monday, six days before the clocks change
    short, long = (prepare(Scenario({}, {"sites.s": site, "time": time | {"hours": h}})).setup for h in (48, 336))
    assert repr(long.sessions[: len(short.sessions)]) == repr(short.sessions)
    times = [long.tariff.timeline.time(car.arrival_us) for car in long.sessions]
    assert {(time.hour, time.weekday() < 5) for time in times} == {(8, True)}
    energy_kwh = [car.energy_kwh for car in long.sessions]
    assert (len(times), np.mean(energy_kwh), np.std(energy_kwh)) == approx((500, 12, 6), rel=0.12)

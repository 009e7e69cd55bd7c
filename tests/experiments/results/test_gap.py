"""The gap between a run and the perfect-foresight optimum."""

import numpy as np
import pandas as pd
import pytest
from conftest import small_scenario
from hypothesis import given, settings
from hypothesis import strategies as st

from evcoord.experiments import compare, load_run, run
from evcoord.experiments.optimum import effort as optimum_effort
from evcoord.experiments.optimum.effort import OptimumError
from evcoord.experiments.results import headline, yardsticks
from evcoord.experiments.results.headline.caveats import about_optimum

CARS = [("a", 2, "00:00", "04:00", 7, 7), ("b", 3, "00:00", "04:00", 7, 7)]
PRICES = {"00:00": 0.3, "02:00": 0.1, "03:00": 0.2}
KEYS = {"output__optimum": True, "policy__allocator": "proportional"}


class Erratic:
    def schedule(self, view):
        return view.fill(view.rng.random(len(view.sessions))) * view.rng.choice([0, 0.5, 1, 1], len(view.sessions))


def test_the_gap_by_hand(small):
    summary = run(small(CARS, PRICES, room_kw=10, **KEYS), scheduler="llf").summary
    assert summary["optimum"]["cost"] == pytest.approx(10 * 0.1 + 4 * 0.2, abs=1e-3)
    assert summary["gap"] == pytest.approx(14 * 0.3 / 1.8 - 1, abs=1e-3)


def test_a_dearer_run_has_a_positive_gap_when_prices_are_negative(small):
    summary = run(small(CARS, {"00:00": -0.1, "02:00": -0.2}, **KEYS), scheduler="llf").summary
    assert summary["gap"] == pytest.approx(0.5)


def test_less_energy_is_not_comparable(small):
    class Idle:
        def schedule(self, view):
            return np.zeros(len(view.sessions))

    summary = run(small(CARS, PRICES, **KEYS), scheduler=Idle).summary
    assert summary["gap"] is None
    assert "14.00 kWh less" in summary["gap_note"]


def test_broken_limits_are_not_comparable(small):
    summary = run(small(CARS, PRICES, room_kw=10, **KEYS), allocator="unlimited", scheduler="llf").summary
    assert summary["gap"] is None
    assert "limits were broken" in summary["gap_note"]


def test_a_solver_failure_does_not_lose_the_run(small, tmp_path, monkeypatch):
    def fail(*arguments, **keywords):
        raise OptimumError("HiGHS found no optimum: Solve error")

    monkeypatch.setattr(yardsticks, "solve", fail)
    run(small(CARS, PRICES, **KEYS), scheduler="llf", out=tmp_path / "run")
    summary = load_run(tmp_path / "run").summary
    assert summary["cost"] == pytest.approx(4.2)
    assert summary["optimum"] is summary["gap"] is None
    assert "the optimum is unavailable (HiGHS found no optimum: Solve error)" in " ".join(headline.remarks(summary))
    assert list(headline.columns(summary)) == ["This run"]


def test_too_large_a_case_is_skipped_until_the_guard_is_lifted(small, monkeypatch):
    monkeypatch.setattr(optimum_effort, "_MOST_SLOTS", 3)
    summary = run(small(CARS, PRICES, **KEYS), scheduler="llf").summary
    assert summary["optimum"] is summary["gap"] is None
    assert "3 are allowed; raise output.optimum_effort" in summary["gap_note"]
    summary = run(small(CARS, PRICES, output__optimum_effort=100, **KEYS), scheduler="llf").summary
    assert summary["optimum"]["cost"] == pytest.approx(14 * 0.1)


def test_an_unconverged_optimum_is_shown_as_a_bound(small, tmp_path):
    # The voltage collapses before it reaches so low a limit, so no cut can mend the schedule.
    scenario = small(
        [("a", 18, "00:00", "04:00", 50_000, 50_000)], PRICES, limits__v_min_pu=0.1, output__report=True, **KEYS
    )
    result = compare(scenario, ["llf"], out=tmp_path / "out")
    summary = result.runs["llf"].summary
    best = summary["optimum"]
    assert best["cost"] == pytest.approx(50_000 * 0.1) and not best["converged"]
    assert best["min_vm_pu"] is best["peak_kw"] is best["sessions_short"] is None
    assert "no solution" not in headline.columns(summary)["Optimum"]
    assert pd.read_parquet(next(tmp_path.rglob("yardsticks.parquet"))).optimum_ev_kw.isna().all()
    pages = [path.read_text("utf-8") for path in tmp_path.rglob("report.html")]
    assert len(pages) == 2
    assert all("only bounds" in page and "did not converge" in page for page in pages)


def test_every_caveat_of_the_optimum_is_said():
    best = {"exact": False, "merged_minutes": 60.0, "tolerance": 0.001, "strict": False, "rated_efficiency": True}
    said = " ".join(about_optimum({"optimum": best}))
    assert all(words in said for words in ("up to 60 minutes", "within 0.1%", "upper voltage", "rated efficiency"))
    assert not about_optimum({"optimum": {"exact": True}})


@pytest.mark.slow
@settings(max_examples=15)
@given(
    stays=st.lists(
        st.tuples(st.sampled_from([2, 17, 18, 33]), st.integers(0, 200), st.integers(10, 270), st.integers(1, 60)),
        min_size=1,
        max_size=5,
    ),
    prices=st.lists(st.integers(-10, 50), min_size=8, max_size=8),
    room_kw=st.sampled_from([None, 15, 40]),
    v_min_pu=st.sampled_from([0.9, 0.957]),
    allocator=st.sampled_from(["proportional", "pso"]),
    scheduler=st.sampled_from(["ga", "cheapest", "llf", "immediate", Erratic]),
)
def test_no_safe_policy_beats_the_optimum(tmp_path_factory, stays, prices, room_kw, v_min_pu, allocator, scheduler):
    def scenario(kwh):
        def clock(minutes):
            return f"{minutes // 60:02}:{minutes % 60:02}"

        cars = [(f"v{n}", bus, clock(at), clock(at + stay), kwh[n], 22) for n, (bus, at, stay, _) in enumerate(stays)]
        hourly = {clock(60 * hour): cents / 100 for hour, cents in enumerate(prices)}
        keys = {"limits__v_min_pu": v_min_pu, "policy__objective": "cost", **KEYS}
        return small_scenario(tmp_path_factory.mktemp("gap"), cars, hourly, room_kw, **keys)

    result = run(scenario([stay[3] for stay in stays]), allocator=allocator, scheduler=scheduler)
    summary = result.summary
    assert summary["violations"] == 0
    assert summary["energy_kwh"] <= summary["optimum"]["energy_kwh"] + 1e-3
    # Ask the optimum for just what each car got, so that runs that leave cars short are judged too.
    got_kwh = result.sessions.set_index("ev").delivered_kwh
    best = run(scenario([f"{got_kwh[f'v{n}']:.8f}" for n in range(len(stays))]), scheduler="llf").summary["optimum"]
    assert best["energy_kwh"] == pytest.approx(summary["energy_kwh"], abs=1e-3)
    assert best["cost"] <= summary["cost"] + 1e-3

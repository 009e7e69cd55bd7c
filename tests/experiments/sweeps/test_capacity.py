"""Hosting capacity against a case that can be worked by hand.

Every car is at home from 18:00 to 06:00 and needs 21 kWh at 7 kW. With 100 kW of room, 14 can charge at once, and
the night holds 1,200 kWh, which is enough for 57.
"""

from collections import Counter
from dataclasses import replace

import pandas as pd
import pytest
from conftest import prepare

from evcoord.experiments import InputError, Scenario, capacity, run
from evcoord.experiments.cli import main
from evcoord.experiments.optimum import search as optimum
from evcoord.experiments.sweeps import ceiling
from evcoord.experiments.sweeps.ceiling import ceiling_figures


@pytest.fixture
def street(small):
    fleet = {
        "fleet.sessions": "",
        "fleet.size": 16,
        "fleet.efficiency": 1,
        "fleet.cars": [{"battery_kwh": 70, "max_kw": 7, "share": 1}],
        "fleet.home_share": 1,
        "fleet.work_share": 0,
        "fleet.home_buses": ["2"],
        "fleet.home_arrival": {"mean_h": 18, "sd_h": 0, "earliest_h": 18, "latest_h": 18},
        "fleet.home_departure": {"mean_h": 6, "sd_h": 0, "earliest_h": 6, "latest_h": 6},
        "fleet.soc_arrival": [0.2, 0.2],
        "fleet.soc_requested": [0.5, 0.5],
    }
    time = {"time.start": "2026-01-14T18:00", "time.hours": 12, "time.step_minutes": 60}
    return small([], room_kw=100).with_settings(fleet | time | {"output.optimum": True})


@pytest.mark.slow
def test_the_hand_worked_street(street, tmp_path):
    policies = ["uncoordinated", "proportional+fcfs"]
    table = capacity(street, policies, 1, short_share=0, tolerance=0, workers=0, out=tmp_path / "out").table
    assert list(table.policy) == [*policies, "optimum"]
    # First come, first served ends with cars that cannot take all the room, so it is below the ceiling.
    assert table.evs[0] == 14 and 42 <= table.evs[1] <= 57 and table.evs[2] == 57
    assert list(table.fails_at) == list(table.evs + 1)
    assert list(table.fails_by) == ["limit broken", "drivers short", "drivers short"]
    assert set(table.limit) == {"grid_kw"}
    assert list(pd.read_csv(tmp_path / "out/capacity.csv").evs) == list(table.evs)


def test_the_ceiling_gives_up_on_whole_drivers(street):
    """57 are served and the rest are short: 14 of 71 is within a fifth, and 15 of 72 is not."""
    table = capacity(street, ["uncoordinated"], 1, short_share=0.2, tolerance=0, workers=0).table
    assert list(table.evs) == [14, 71]


def test_an_unconverged_ceiling_errs_upwards(street, monkeypatch):
    far = {"fleet.home_buses": ["14", "18", "33"], "fleet.size": 900, "limits.grid_kw": "none"}
    setup = prepare(street.with_settings(far)).setup
    settled = ceiling_figures(setup)
    monkeypatch.setattr(optimum, "_MAX_ITERATIONS", 1)
    early = ceiling_figures(setup)
    assert settled["converged"] and not early["converged"]
    assert 0 < early["sessions_short"] <= settled["sessions_short"]
    assert settled["binding_limit"].startswith("v_min_pu at ")


def test_a_ceiling_that_rests_on_an_unconverged_optimum_says_so(street, monkeypatch):
    monkeypatch.setattr(ceiling, "solve", lambda *given: replace(optimum.solve(*given), converged=False))
    table = capacity(street, ["uncoordinated"], 1, tolerance=0.9, workers=0).table
    assert list(table.fails_by) == ["limit broken", "drivers short (not converged: may be too high)"]


def test_the_search_says_when_it_met_no_limit_or_a_run_failed(street, tmp_path):
    (tmp_path / "own.py").write_text("class Bad:\n    def schedule(self, view):\n        raise ValueError('no plan')\n")
    own = street.with_settings({"policy.scheduler": f"{tmp_path}/own.py:Bad", "output.optimum": False})
    result = capacity(own, seeds=2, max_evs=5, workers=0)
    means = result.means.set_index("policy")
    assert list(means.index) == ["uncoordinated", "proportional+llf", "pso+Bad"]
    assert list(means.loc["uncoordinated", ["mean", "fails_by"]]) == [5, "nothing up to 5 EVs"]
    assert pd.isna(means["mean"]["pso+Bad"]) and "no plan" in result.table.error.iloc[-1]


@pytest.mark.parametrize("flags", ["--short-share 5", "--tolerance nan", "--max-evs 0", "--seeds 0", "--policy lff"])
def test_bad_flags_are_refused(tmp_path, capsys, flags):
    with pytest.raises(SystemExit) as end:
        main(["capacity", *flags.split(), "--out", str(tmp_path / "out")])
    assert end.value.code == 2 and not (tmp_path / "out").exists()
    assert flags.split()[1] in capsys.readouterr().err


def test_a_sessions_file_has_no_size_to_search(small):
    with pytest.raises(InputError, match=r"fleet\.sessions"):
        capacity(small([("a", 2, "00:00", "06:00", 7, 7)]))


@pytest.mark.parametrize(
    ("source", "keys"),
    [
        ("street", {"time.hours": 48}),
        ("two-stage", {"fleet.by_load": True, "fleet.fast_share": 0.3, "v2g.share": 0.5}),
        ("unbalanced", {"fleet.phase_shares": [0.5, 0.3, 0.2]}),
        ("unbalanced", {"fleet.phase_shares": []}),
    ],
)
def test_a_larger_nested_fleet_contains_the_smaller(source, keys):
    def sessions(size):
        scenario = Scenario(source, keys | {"fleet.nested": True, "fleet.size": size, "output.baseline": False})
        return set(map(repr, prepare(scenario).setup.sessions))

    assert set() < sessions(2) < sessions(13) < sessions(15) < sessions(200)


def test_a_nested_fleet_keeps_the_shares_and_the_even_spread():
    sessions = prepare(Scenario("street", {"fleet.nested": True, "fleet.size": 270, "time.hours": 24})).setup.sessions
    assert set(Counter(car.node for car in sessions).values()) == {10}  # 27 houses
    assert sum(car.battery_kwh == 40 for car in sessions) == pytest.approx(270 * 0.3, abs=2)


@pytest.mark.slow
def test_no_fleet_below_the_capacity_fails():
    scenario = Scenario("street", {"time.hours": 24, "fleet.size": 16, "output": {"optimum": False, "baseline": False}})
    evs = int(capacity(scenario, ["uncoordinated"], 1, tolerance=0, workers=0).table.evs[0])

    def broken(size):
        own = scenario.with_settings({"fleet.nested": True, "fleet.size": size})
        return run(own, allocator="unlimited", scheduler="immediate").summary["violations"] > 0

    assert [broken(size) for size in range(evs - 5, evs + 4)] == [False] * 6 + [True] * 3

"""What release 83584ed wrote still opens and repeats, and policies written for it still run.

It wrote these in the folder `83584ed`, and they are never written again:

    evcoord run given/run.toml --no-report --out run
    evcoord sweep given/sweep.toml --no-report --workers 0 --out sweep

`episode` is a saved episode of its learning environment.
"""

import json
import shutil
from pathlib import Path

import pytest
from stored_folders import assert_holds, contents, evcoord, read

from evcoord.experiments import Scenario, load_run, load_sweep, run

HERE = Path(__file__).parent / "83584ed"
TABLES = ["sessions", "charging", "buses", "grid", "branches", "violations", "events"]
ASKED = ["session", "ev", "bus", "arrival", "departure", "max_kw", "requested_kwh", "soc_arrival"]


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    shutil.copytree(HERE, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("folder", ["run", "episode"])
def test_a_run_opens(folder):
    result = load_run(folder)
    assert_holds(result.summary, read(HERE / folder / "summary.json"), "summary")
    for name in TABLES:
        assert_holds(getattr(result, name), read(HERE / folder / f"{name}.parquet"), name)


def test_the_run_explains_and_shows_its_log():
    for fact in ("16.67 kWh", "to use a cheaper hour", "all that its battery would take", "saved 8.33 USD"):
        assert fact in evcoord("explain", "run", "van")
    assert "4.49 kWh that it gave back" in evcoord("explain", "run", "lender")
    assert len(evcoord("log", "run").splitlines()) == len(read(HERE / "run/events.parquet"))


def test_the_run_reports_and_is_left_as_it_was():
    evcoord("report", "run")
    after = contents("run")
    page, summary = after.pop(Path("report.html")).decode(), read(HERE / "run/summary.json")
    assert f">{summary['cost']:.2f}<" in page and f">{summary['baseline']['cost']:.2f}<" in page
    assert after == contents(HERE / "run")


def test_the_run_repeats_with_the_same_drivers_and_yardsticks():
    """Its policies are built in, and may do better."""
    shutil.rmtree("given")
    result, released = run("run/scenario.toml"), read(HERE / "run/summary.json")
    assert released.keys() <= result.summary.keys()
    assert_holds(result.sessions, read(HERE / "run/sessions.parquet")[ASKED], "sessions")
    assert_holds(result.summary["baseline"], released["baseline"], "baseline")
    assert result.summary["optimum"]["cost"] == pytest.approx(released["optimum"]["cost"], abs=1e-4)
    assert result.summary["sessions_short"] == result.summary["violations"] == result.summary["waypoints_missed"] == 0
    # On a first evening the DNO holds room for cars that here never come, which has a price.
    told = run(Scenario("run/scenario.toml", {"fleet.expected": "fleet"}))
    assert told.summary["objective"] <= released["objective"] + 1e-6


def test_the_episode_repeats():
    result = run("episode/scenario.toml")
    for name in ("sessions", "charging", "grid"):
        assert_holds(getattr(result, name), read(HERE / f"episode/{name}.parquet"), name)


def test_the_sweep_opens_and_resumes():
    released = read(HERE / "sweep/results.parquet").drop(columns="run")
    assert_holds(load_sweep("sweep").table, released, "results")
    evcoord("sweep", "given/sweep.toml", "--no-report", "--workers", "0", "--out", "sweep")
    assert_holds(load_sweep("sweep").table, released, "results")
    after = contents("sweep")
    for path, content in contents(HERE / "sweep").items():
        if path.name != "sweep.json":
            assert content in (after.get(path), after.get("earlier-001" / path)), f"{path} is lost"


def test_policies_that_bid_and_grant_still_run(small):
    """The auctioneer has 7 kW, which go to the car that leaves first, and then to the other."""
    cars = [("late", 18, "00:00", "04:00", 7, 7), ("soon", 17, "00:00", "02:00", 7, 7)]
    result = run(small(cars), allocator="given/auction.py:Auctioneer", scheduler="given/auction.py:Follower")
    stretches = [(row.session, row.start.hour, row.end.hour, row.kw) for row in result.charging.itertuples()]
    assert stretches == [("s1", 0, 1, 7), ("s0", 1, 2, 7)]
    notes = [json.loads(detail) for detail in result.events.detail[result.events.kind == "note"]]
    assert {(note["scarce"], *note["bus_kw"]) for note in notes} == {(True, 0), (True, 7)}

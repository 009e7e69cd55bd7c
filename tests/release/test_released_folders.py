"""Folders that release 07e80a3 wrote still open, explain, report, resume and repeat.

It wrote them in this folder, and they are never written again:

    evcoord run given/run.toml --no-report --out run
    evcoord sweep given/sweep.toml --no-report --workers 0 --out sweep
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from stored_folders import assert_holds, contents, evcoord, read, rows

from evcoord.experiments import load_run, load_sweep, run

HERE = Path(__file__).parent
TABLES = ["sessions", "charging", "buses", "grid", "branches", "violations", "events"]
RESUME = ["sweep", "given/sweep.toml", "--no-report", "--workers", "0", "--out", "sweep"]


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    for name in ("given", "run", "sweep"):
        shutil.copytree(HERE / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)


def stored(name):
    return read(HERE / name)


def assert_is_the_run(result):
    assert_holds(result.summary, stored("run/summary.json"), "summary")
    for name in TABLES:
        assert_holds(getattr(result, name), stored(f"run/{name}.parquet"), name)


def assert_is_the_sweep(result):
    table = stored("sweep/results.parquet")
    assert_holds(result.table, table.drop(columns="run"), "results")
    for name in ("means", "differences"):
        released = pd.read_csv(HERE / f"sweep/{name}.csv")
        now = getattr(result, name)
        assert_holds(now[now.figure.isin(released.figure)], released, name)
    for key, released_key in zip(result.table.run, table.run, strict=True):
        assert_is_the_swept_run(result.run(key), released_key)


def assert_is_the_swept_run(result, key):
    assert_holds(result.summary, stored(f"sweep/runs/{key}/summary.json"), "summary")
    for name in ("sessions", "grid"):
        assert_holds(getattr(result, name), stored(f"sweep/runs/{key}/{name}.parquet"), name)


def test_the_run_opens():
    assert_is_the_run(load_run("run"))


def test_the_run_explains():
    # The van needs 18 kWh. The taxi, with less laxity, leaves it 5 of the feeder's 16 kW until 19:45.
    story = evcoord("explain", "run", "van")
    for fact in ("18:20", "18.00 kWh", "5 kW", "19:45", "grid_kw = 1873.5", "20:22:43", "4.77 USD", "5.40 USD"):
        assert fact in story
    assert story.strip() == load_run("run").explain("van").strip()
    for agent, fact in {"s3": "taxi", "late": "21:10", "agg-18": "llf", "dno": "13 requests"}.items():
        assert fact in evcoord("explain", "run", agent)


def test_the_run_shows_its_log():
    events = stored("run/events.parquet")
    entries = [json.loads(line) for line in evcoord("log", "run", "--json").splitlines()]
    assert_holds(entries, rows(events.drop(columns="time")), "log")
    assert len(evcoord("log", "run").splitlines()) == len(events)
    (line,) = evcoord("log", "run", "--agent", "agg-18", "--kind", "plug_in", "--to", "18:10").splitlines()
    assert "18:07:31" in line and "14.00 kWh" in line


def test_the_run_reports_and_is_left_as_it_was():
    evcoord("report", "run")
    after = contents("run")
    page = after.pop(Path("report.html")).decode()
    summary = stored("run/summary.json")
    for figures in (summary, summary["baseline"], summary["optimum"]):
        assert f">{figures['cost']:.2f}<" in page
    assert after == contents(HERE / "run")


@pytest.mark.slow
def test_the_run_repeats():
    shutil.rmtree("given")
    evcoord("run", "run/scenario.toml", "--out", "again")
    assert_is_the_run(load_run("again"))
    assert_holds(pd.read_parquet("again/yardsticks.parquet"), stored("run/yardsticks.parquet"), "yardsticks")


def test_the_sweep_opens():
    assert_is_the_sweep(load_sweep("sweep"))


def test_a_run_of_the_sweep_repeats():
    shutil.rmtree("given")
    key = stored("sweep/results.parquet").run.iloc[-1]
    assert_is_the_swept_run(run(f"sweep/runs/{key}/scenario.toml"), key)


def test_the_sweep_resumes_and_loses_nothing():
    """A run's key depends on the source, so runs may be done again; the earlier tables then move to `earlier-001`."""
    evcoord(*RESUME)
    assert_is_the_sweep(load_sweep("sweep"))
    after = contents("sweep")
    for path, content in contents(HERE / "sweep").items():
        if path.name != "sweep.json":
            assert content in (after.get(path), after.get("earlier-001" / path)), f"{path} is lost"


def test_the_sweep_resumes_where_it_was_killed():
    marker = stored("sweep/sweep.json")
    for name in marker["files"]:
        Path("sweep", name).unlink()
    shutil.rmtree(f"sweep/runs/{marker['plan']['runs'][-1]}")
    Path("sweep/sweep.json").write_text(json.dumps(marker | {"finished": False, "files": []}))
    finished = contents("sweep/runs")
    evcoord(*RESUME)
    assert_is_the_sweep(load_sweep("sweep"))
    assert finished.items() <= contents("sweep/runs").items()

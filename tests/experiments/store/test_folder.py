"""The run folder, and runs that have none."""

import io
import json
import shutil

import pandas as pd
import pytest

from evcoord.experiments import InputError, load_run, run
from evcoord.experiments.store.export import as_csv
from evcoord.experiments.store.folder import staged

CARS = [("007", 18, "00:10", "02:00", 5, 7), ("NA", 17, "00:20:31", "01:50", 4, 7)]
COLUMNS = {
    "sessions": "session ev aggregator bus arrival departure max_kw requested_kwh delivered_kwh satisfaction cost "
    "wait_h status",
    "charging": "session start end kw",
    "buses": "time bus base_kw base_kvar ev_kw vm_pu",
    "grid": "time price base_kw ev_kw loss_kw substation_kw min_vm_pu",
    "events": "seq time sender receiver kind cause detail",
}
SUMMARY = (
    "format sessions sessions_short energy_kwh unmet_kwh cost mean_wait_h loss_kwh min_vm_pu peak_kw violations "
    "base_violations pli vdi cci wti seed versions timings"
)


@pytest.fixture
def scenario(small):
    return small(CARS, {"00:00": 0.3, "01:00": 0.1}, room_kw=8, time__hours=2, time__zone="Europe/Berlin")


def assert_same_tables(one, other):
    for name in COLUMNS:
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True)


def test_files_columns_and_types(scenario, tmp_path):
    out = run(scenario, out=tmp_path / "r").folder
    summary = json.loads((out / "summary.json").read_text())
    assert set(SUMMARY.split()) <= summary.keys()
    assert (summary["format"], summary["energy_kwh"]) == (1, pytest.approx(9))
    for name, columns in COLUMNS.items():
        table = pd.read_parquet(out / f"{name}.parquet")
        assert set(columns.split()) <= set(table)
        for column in {"time", "start", "end", "arrival", "departure"} & set(table):
            assert str(table[column].dt.tz) == "Europe/Berlin"
        for column in {"session", "ev", "aggregator", "bus", "sender"} & set(table):
            assert set(map(type, table[column])) == {str}
    sessions = load_run(out).sessions
    assert sessions.ev.tolist() == ["007", "NA"]
    assert sessions.arrival[1] == pd.Timestamp("2026-01-13T23:20:31Z")


@pytest.mark.parametrize("generated", [False, True])
def test_a_moved_folder_repeats_the_run_without_the_originals(scenario, tmp_path, tmp_path_factory, generated):
    (tmp_path / "own").mkdir()
    (tmp_path / "own/own_share.py").write_text("SHARE = 0.4\n")
    (tmp_path / "own/slow.py").write_text(
        "from own_share import SHARE\nclass Slow:\n    def schedule(self, view):\n        return SHARE * view.max_kw\n"
    )
    settings = {"seed": 5, "policy.schedulers.agg-18": f"{tmp_path}/own/slow.py:Slow", "policy.ga.population": 6}
    if generated:
        settings |= {"fleet.sessions": "", "fleet.size": 30, "time.start": "2026-01-14T08:00+01:00"}
    first = run(scenario.with_settings(settings), out=tmp_path / "r")
    moved = shutil.move(first.folder, tmp_path_factory.mktemp("moved") / "r")
    shutil.rmtree(tmp_path)
    again = run(moved / "scenario.toml")
    assert len(again.charging)
    assert_same_tables(again, load_run(moved))


@pytest.mark.parametrize("stage", ["simulation", "verdict"])
def test_an_interrupted_run_leaves_nothing_and_keeps_the_earlier_one(scenario, tmp_path, stage):
    def interrupt(name, done, total):
        if name == stage:
            raise KeyboardInterrupt

    run(scenario, out=tmp_path / "runs/r")
    with pytest.raises(KeyboardInterrupt):
        run(scenario, out=tmp_path / "runs/r", seed=9, force=True, progress=interrupt)
    assert [path.name for path in (tmp_path / "runs").iterdir()] == ["r"]
    assert load_run(tmp_path / "runs/r").summary["seed"] == 0


def test_only_a_run_is_replaced_and_only_when_asked(scenario, tmp_path):
    run(scenario, out=tmp_path / "r")
    with pytest.raises(InputError, match="--force"):
        run(scenario, out=tmp_path / "r", seed=1)
    assert load_run(tmp_path / "r").summary["seed"] == 0
    assert run(scenario, out=tmp_path / "r", seed=2, force=True).summary["seed"] == 2
    for taken in (tmp_path, tmp_path / "prices.csv"):
        with pytest.raises(InputError, match="--out"):
            run(scenario, out=taken, force=True)
    assert (tmp_path / "prices.csv").is_file()


def test_a_place_taken_during_the_run_loses_nothing(tmp_path):
    with pytest.raises(FileExistsError, match="r-001"), staged(tmp_path / "r") as staging:
        (staging / "result").write_text("ours")
        (tmp_path / "r").write_text("theirs")
    assert [(tmp_path / name).read_text() for name in ("r", "r-001/result")] == ["theirs", "ours"]


def test_a_run_in_memory_needs_no_writable_folder(scenario, tmp_path, monkeypatch):
    (here := tmp_path / "read-only").mkdir(mode=0o555)
    monkeypatch.chdir(here)
    result = run(scenario)
    assert (result.folder, list(here.iterdir())) == (None, [])
    assert_same_tables(result, result.save(tmp_path / "saved"))


@pytest.mark.parametrize(("text", "words"), [("{", "damaged"), ("[]", "no `format`"), ('{"format": 99}', "upgrade")])
def test_a_foreign_summary_is_refused(tmp_path, text, words):
    (tmp_path / "summary.json").write_text(text)
    with pytest.raises(InputError, match=words):
        load_run(tmp_path)


def test_text_stays_text_in_a_spreadsheet():
    table = pd.read_csv(io.BytesIO(as_csv(pd.DataFrame({"ev": ["=1+1"], "kw": [-2.0]}))))
    assert table.iloc[0].tolist() == ["'=1+1", -2.0]

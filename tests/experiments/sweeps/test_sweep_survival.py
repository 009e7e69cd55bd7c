"""A local sweep that is killed, and runs that fail."""

import os
import signal

import pytest
from processes import POLICIES, living, started, until

from evcoord.experiments import InputError, load_run, load_sweep, run, sweep
from evcoord.experiments.cli import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses process groups")


@pytest.fixture
def study(small, tmp_path):
    (tmp_path / "own.py").write_text(POLICIES)
    scenario = small([("a", 2, "00:00", "06:00", 7, 7)], policy__allocator="proportional", policy__scheduler="llf")
    return run(scenario, out=tmp_path / "study").folder / "scenario.toml"


def stamps(folder):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("how", ["kill -9", "Ctrl-C"])
def test_a_stopped_sweep_redoes_only_what_is_unfinished(study, tmp_path, capfd, how):
    out, schedulers = tmp_path / "out", ["llf", f"{tmp_path}/own.py:Held"]
    flags = ["--vary", f"policy.scheduler={','.join(schedulers)}", "--seeds", 2, "--workers", 1, "--out", out]
    with started("evcoord.experiments.cli", "sweep", study, *flags, cwd=tmp_path, HOLD=str(tmp_path)) as process:
        until(lambda: list(tmp_path.glob("held-*")) or process.poll() is not None)
        assert len(living(process.pid)) > 1
        process.kill() if how == "kill -9" else os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == (-9 if how == "kill -9" else 130)
        until(lambda: not living(process.pid))
    assert "Traceback" not in capfd.readouterr().err
    finished = stamps(out / "runs")
    assert [len(load_run(folder).sessions) for folder in (out / "runs").iterdir()] == [1, 1]
    with pytest.raises(InputError, match="unfinished"):
        load_sweep(out)

    result = sweep(study, {"policy.scheduler": schedulers}, 2, out=out, workers=0)
    assert result.reused == 2
    assert finished.items() < stamps(out / "runs").items()
    assert list(result.table.mean_wait_h) == pytest.approx([0, 0, 1, 1], abs=1e-6)


def test_a_kill_while_a_run_is_being_written_leaves_none_of_it(study, tmp_path):
    (tmp_path / "dying.py").write_text(
        "import os\nfrom evcoord.experiments.cli import main\nfrom evcoord.experiments.sweeps import folder\n"
        "write = folder._write\n"
        "folder._write = lambda path, content: os._exit(9) if path.name == 'grid.parquet' else write(path, content)\n"
    )
    with started("dying", "sweep", study, "--seeds", 1, "--workers", 0, "--out", "out", cwd=tmp_path) as process:
        assert process.wait(180) == 9
    out = tmp_path / "out"
    assert list(out.glob(".partial-*/summary.json")) and not list(out.glob("runs/*"))
    result = sweep(study, seeds=1, out=out, workers=0)
    assert len(result.run(result.table.run[0]).grid) == 16
    assert not list(out.glob(".partial-*"))


def test_failing_runs_are_reported_and_stop_nothing(study, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vary = "policy.scheduler=own.py:Dies,own.py:Raises,own.py:Exits,llf"
    flags = ["--vary", vary, "--seeds", "1", "--workers", "1", "--set", "output.report=true", "--out", "out"]
    with pytest.raises(SystemExit) as end:
        main(["sweep", str(study), *flags])
    assert end.value.code == 1
    table = load_sweep("out").table
    assert list(table.error.notna()) == [True, True, True, False]
    assert table.cost[:3].isna().all() and table.cost[3] == pytest.approx(1.4)
    for text in (capsys.readouterr().err, (tmp_path / "out/report.html").read_text("utf-8")):
        assert "own.py:Dies, seed 0: its process died" in text and "no plan" in text

"""Sweeps: their figures, the three ways to state one, what is reused, and bad input."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from evcoord.experiments import InputError, Scenario, load_sweep, run, sweep
from evcoord.experiments.cli import main
from evcoord.experiments.sweeps import statistics
from evcoord.experiments.sweeps.plan import parse_vary

CAR = [("a", 2, "00:00", "06:00", 7, 7)]
PRICES = {"00:00": 0.3, "02:00": 0.1}
PLAIN = {"policy__allocator": "proportional", "policy__scheduler": "immediate"}
OWN = """
from evcoord.agents.policies import PolicySettings
from own_parts import SHARE

class Own:
    class Settings(PolicySettings):
        boost: float = 1.0

    def __init__(self, settings):
        self.boost = settings.boost

    def schedule(self, view):
        return view.max_kw * SHARE * self.boost
"""


def command(*arguments):
    with pytest.raises(SystemExit) as end:
        main([str(argument) for argument in arguments])
    return end.value.code


@pytest.fixture
def study(small, tmp_path):
    """A scenario file with one car, which pays 2.1 at once or 0.7 later."""
    return run(small(CAR, PRICES, **PLAIN), out=tmp_path / "study").folder / "scenario.toml"


def test_intervals_and_pairs_match_a_hand_calculation():
    table = pd.DataFrame({"setting": [0] * 3 + [1] * 4, "seed": [0, 1, 2, 2, 0, 1, 3], "error": None})
    table = table.assign(**dict.fromkeys(statistics.FIGURES, (10.0, 20, 30, 33, 11, 22, 99)))
    t_95 = 4.303  # two degrees of freedom, from a printed table
    mean = statistics.means(table, []).iloc[0]
    assert [mean.n, mean["mean"], mean.high - 20, 20 - mean.low] == pytest.approx(
        [3, 20, t_95 * 10 / 3**0.5, t_95 * 10 / 3**0.5], rel=1e-4
    )
    paired = statistics.differences(table, [], [0, 0]).iloc[0]  # 1, 2 and 3; seed 3 has no partner
    assert [paired.n, paired["mean"], paired.high] == pytest.approx([3, 2, 2 + t_95 / 3**0.5], rel=1e-4)
    assert np.isnan(statistics.interval([5])["high"])
    assert np.isnan(statistics.interval([5, np.nan, 6])["mean"])


def test_settings_share_fleets_and_replicates_do_not():
    keys = {"fleet.size": 8, "policy.allocator": "proportional", "output.optimum": False, "seed": 7}
    result = sweep(Scenario(settings=keys), {"policy.scheduler": ["fcfs", "cheapest"]}, 2, workers=0)
    assert list(result.table.seed) == [7, 8, 7, 8]
    drivers = ["session", "bus", "arrival", "departure", "requested_kwh"]
    fleets = [result.run(key).sessions[drivers] for key in result.table.run]
    assert fleets[0].equals(fleets[2]) and fleets[1].equals(fleets[3])
    assert not fleets[0].equals(fleets[1])
    alone = run(Scenario(settings=keys | {"policy.scheduler": "cheapest", "output.baseline": False}), seed=8)
    assert result.table.cost[3] == alone.summary["cost"]


@pytest.mark.slow
def test_flags_a_table_and_an_unguarded_script_agree(study, tmp_path, capsys):
    vary = "policy.scheduler=immediate,cheapest"
    assert command("sweep", study, "--vary", vary, "--seeds", 2, "--workers", 0, "--out", tmp_path / "flags") == 0
    assert "-1.40 ± 0.00" in capsys.readouterr().out
    stated = tmp_path / "stated.toml"
    stated.write_text(
        'extends = "study/scenario.toml"\n[sweep]\nseeds = 2\nvary.policy.scheduler = ["immediate", "cheapest"]\n'
    )
    assert command("sweep", stated, "--workers", 0, "--out", tmp_path / "table") == 0
    (tmp_path / "script.py").write_text(
        "from evcoord.experiments import sweep\nprint('once')\n"
        "sweep('study/scenario.toml', {'policy.scheduler': ['immediate', 'cheapest']}, 2, out='python', workers=1)\n"
    )
    script = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (script.returncode, script.stdout) == (0, "once\n"), script.stderr
    flags, table, python = (load_sweep(tmp_path / name).table for name in ("flags", "table", "python"))
    assert list(flags.cost) == pytest.approx([2.1, 2.1, 0.7, 0.7])
    assert flags.equals(table) and flags.equals(python)
    assert list(pd.read_csv(tmp_path / "flags/results.csv").cost) == pytest.approx(list(flags.cost))


def test_a_baseline_is_matched_on_the_other_keys(study):
    vary = {"policy.scheduler": ["immediate", "cheapest"], "load.scale": [0.4, 0.5]}
    result = sweep(study, vary, 1, baseline={"policy.scheduler": "cheapest"}, workers=0)
    cost = result.differences.query("figure == 'cost'")
    assert list(zip(cost.setting, cost.baseline, strict=True)) == [(0, 2), (1, 3)]
    assert list(cost["mean"]) == pytest.approx([1.4, 1.4])


def test_no_change_is_served_an_old_result(small, tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "own_parts.py").write_text("SHARE = 0.5\n")
    scenario = small(CAR, policy__allocator="proportional", policy__scheduler=f"{tmp_path}/own.py:Own")

    def again(**keys):
        result = sweep(scenario.with_settings(keys), seeds=1, out=tmp_path / "out", workers=0)
        return result.reused, round(result.table.mean_wait_h[0], 3), round(result.table.cost[0], 3)

    def edit(name, old, new):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))

    assert again() == (0, 1, 1.4)
    assert again(output={"report": True}) == (1, 1, 1.4)
    assert again() == (1, 1, 1.4)
    assert not (tmp_path / "out/report.html").exists()
    assert again(policy={"Own": {"boost": 2}}) == (0, 0, 1.4)
    assert pd.read_csv(tmp_path / "out/earlier-001/results.csv").mean_wait_h[0] == pytest.approx(1)
    edit("own_parts.py", "0.5", "0.2")
    assert again() == (0, 4, 1.4)
    edit("own.py", "= 1.0", "= 2.5")
    assert again() == (0, 1, 1.4)
    edit("prices.csv", "0.2", "0.4")
    assert again() == (0, 1, 2.8)
    edit("sessions.csv", ",7,7", ",14,7")
    assert again() == (0, 2, 5.6)


@pytest.mark.parametrize("keep_runs", [False, True])
def test_a_kept_run_repeats_without_the_originals(small, tmp_path, keep_runs):
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "own_parts.py").write_text("SHARE = 0.5\n")
    scenario = small(CAR, PRICES, policy__Own__boost=0.5, **PLAIN)
    vary = {"policy.scheduler": ["llf", f"{tmp_path}/own.py:Own"]}
    sweep(scenario, vary, [4], out=tmp_path / "out", workers=0, keep_runs=keep_runs)
    for path in (*tmp_path.glob("*.py"), *tmp_path.glob("*.csv")):
        path.unlink()
    result = load_sweep((tmp_path / "out").rename(tmp_path / "moved"))
    kept = result.run(result.table.run[1])
    repeated = run(kept.folder / "scenario.toml")
    assert (repeated.summary["seed"], repeated.summary["cost"]) == (4, pytest.approx(1.4))
    assert repeated.sessions.equals(kept.sessions)
    assert (kept.folder / "events.parquet").exists() == keep_runs


def test_names_stay_text_in_the_csv_and_the_report(small, tmp_path):
    cases = {"=1+1": {}, "<b id=planted>": {"policy.scheduler": "cheapest"}}
    sweep(small(CAR, PRICES, output__report=True, **PLAIN), seeds=2, cases=cases, out=tmp_path / "out", workers=0)
    for name in ("results", "means"):
        assert pd.read_csv(tmp_path / f"out/{name}.csv").case[0] == "'=1+1"
    assert load_sweep(tmp_path / "out").table.case[0] == "=1+1"
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "<b id=planted>" not in page and "&lt;b id=planted&gt;" in page
    assert "2.10 ± 0.00" in page and "-1.40 ± 0.00" in page and 'id="cost-against-waiting"' in page


def test_commas_inside_a_value_belong_to_it():
    assert parse_vary(['a=[1, 2],"x,y",3', "a=4"]) == {"a": [[1, 2], "x,y", 3, 4]}


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--vary fleet.siz=1,2", "fleet.size"),
        ("--vary fleet.size", "KEY=A,B"),
        ("--vary fleet.size=1,,2", "KEY=A,B"),
        ("--vary fleet.size=1,-2", "fleet.size"),
        ("--vary fleet.size=1,1", "twice"),
        ("--vary fleet..size=1,2", "fleet"),
        ("--vary policy.scheduler=llf,lff", "lff"),
        ("--vary seed=1,2", "--seeds"),
        ("--seeds 0", "seeds"),
        ("--seeds 100000 --vary fleet.size=1,2", "200,000 runs"),
        ("--workers -1", "--workers"),
        ("--cluster=", "--cluster"),
        ("--baseline fleet.size=1", "not varied"),
        ("--vary load.scale=0.4,0.5 --baseline load.scale=1", "not a value"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(study, tmp_path, capsys, flags, said):
    assert command("sweep", study, *flags.split(), "--out", tmp_path / "out") == 2
    assert said in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "table", ["seed = 3", "vary = 3", "vary.load.scale = 0.5", "seeds = [1, 1]", "seeds = true", "cases.a = 1"]
)
def test_a_bad_table_is_refused(tmp_path, table):
    (tmp_path / "bad.toml").write_text(f"[sweep]\n{table}\n")
    with pytest.raises(InputError):
        sweep(tmp_path / "bad.toml", workers=0)


def test_other_folders_are_left_alone(study, tmp_path):
    mine = tmp_path / "mine"
    mine.mkdir()
    (mine / "sweep.json").write_text('{"mine": 1}')
    for out in (mine, mine / "sweep.json", study.parent):
        with pytest.raises(InputError, match="not a sweep folder"):
            sweep(study, seeds=1, out=out, workers=0)
        with pytest.raises(InputError, match="not a sweep folder"):
            load_sweep(out)
    assert [json.loads(path.read_text()) for path in mine.iterdir()] == [{"mine": 1}]

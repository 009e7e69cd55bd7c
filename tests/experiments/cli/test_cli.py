"""The command line, as a user types it."""

import json
import re
from pathlib import Path

import pytest

from evcoord.experiments import Scenario
from evcoord.experiments.cli import main

SMALL = ("--set", "fleet.size=8", "--set", "time.hours=2", "--set", "output.optimum=false")


@pytest.fixture
def evcoord(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as end:
            main(list(arguments))
        return end.value.code, *capsys.readouterr()

    return call


def test_list_names_what_is_bundled(evcoord):
    code, out, _ = evcoord("list")
    assert code == 0
    assert {"two-stage", "pso", "ga", "llf", "ieee33", "tou", "rtp"} <= set(re.findall(r"[\w-]+", out))


def test_check_shows_the_inputs_and_writes_nothing(evcoord):
    code, out, _ = evcoord("check")
    assert (code, list(Path().iterdir())) == (0, [])
    assert "992 EVs, 1,319 sessions" in out  # a third of the cars charge twice


@pytest.mark.slow
def test_what_init_writes_runs_and_is_not_overwritten(evcoord):
    assert evcoord("init", *SMALL)[0] == 0
    written = Path("scenario.toml").read_text()
    code, out, _ = evcoord("run", "scenario.toml", "--seed", "3")
    assert code == 0
    assert "Uncoordinated" in out
    assert json.loads(Path("run-001/summary.json").read_text())["seed"] == 3
    assert evcoord("init")[0] == 2
    assert Path("scenario.toml").read_text() == written


def test_every_key_that_init_writes_can_be_uncommented(evcoord):
    evcoord("init")
    text, count = re.subn(r"(?m)^# (?=\w+ = )", "", Path("scenario.toml").read_text())
    Path("all.toml").write_text(text)
    assert count > 50
    assert evcoord("check", "all.toml") == evcoord("check", "--set", "policy.wait_value_per_h=0.1")


def test_init_elsewhere_keeps_paths_right(evcoord):
    Path("sub").mkdir()
    Path("base.toml").write_text("seed = 7")
    evcoord("init", "sub/s.toml", "--extends", "base.toml", "--set", "tariff.prices=p.csv")
    scenario = Scenario("sub/s.toml")
    assert (scenario["seed"], Path(scenario["tariff.prices"]).resolve()) == (7, Path("p.csv").resolve())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "two-stge"], "did you mean two-stage?"),
        (["run", "--set", "fleet.size"], "KEY=VALUE"),
        (["run", "--set", "time.step_minutes=7"], "whole number of steps"),
        (["run", "--set", "fleet.sessions=absent.csv"], "absent.csv"),
        (["run", "--seed", "-1"], "seed"),
        (["check", "--set", "fleet.efficiency=90"], "write 0.9"),
        (["init", "absent/s.toml"], "cannot write"),
        (["simulate"], "No such command"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(evcoord, arguments, words):
    code, _, err = evcoord(*arguments)
    assert (code, list(Path().iterdir())) == (2, [])
    assert words in err


def test_a_failing_policy_exits_with_1(evcoord):
    Path("bad.py").write_text("class Bad:\n    def schedule(self, view):\n        return 1 / 0\n")
    code, _, err = evcoord("run", *SMALL, "--set", "policy.scheduler=bad.py:Bad", "--out", "r")
    assert code == 1
    assert "ZeroDivisionError" in err
    assert not Path("r").exists()


@pytest.mark.slow
def test_broken_limits_are_a_result(evcoord):
    free = ("--set", "policy.allocator=unlimited", "--set", "policy.scheduler=immediate", "--set", "limits.grid_kw=1")
    assert evcoord("run", *SMALL, *free, "--out", "r")[0] == 0
    assert json.loads(Path("r/summary.json").read_text())["violations"] > 0


@pytest.mark.slow
def test_no_cars(evcoord):
    assert evcoord("run", "--set", "fleet.size=0", "--set", "time.hours=1", "--out", "r")[0] == 0
    summary = json.loads(Path("r/summary.json").read_text())
    assert [summary[key] for key in ("sessions", "cost", "energy_kwh", "violations")] == [0] * 4
    assert summary["pli"] == pytest.approx(0, abs=1e-9)

"""`diff`, and what `explain` joins and dates, on cases worked by hand."""

import pytest
from conftest import small_scenario

from evcoord.agents import PolicyError
from evcoord.experiments import load_run, run
from evcoord.experiments.cli import main

RULES = {"policy__allocator": "proportional", "policy__scheduler": "fcfs"}


def stored(folder, arrival="00:15", more=(), **keys):
    """Room for one car at a time."""
    folder.mkdir()
    cars = [("a", 2, "00:00", "06:00", 7, 7), ("b", 2, arrival, "06:00", 7, 7), ("c", 2, "04:00", "06:00", 7, 7), *more]
    return run(small_scenario(folder, cars, room_kw=7.01, **RULES | keys), out=folder / "run")


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return stored(tmp_path_factory.mktemp("diff") / "a")


def test_two_runs_of_one_scenario_are_said_to_be_the_same(first, tmp_path, capsys):
    with pytest.raises(SystemExit) as end:
        main(["diff", str(first.folder), str(stored(tmp_path / "b").folder)])
    assert end.value.code == 0
    assert capsys.readouterr().out.startswith("The two runs are the same")


def test_a_later_arrival_is_the_first_difference(first, tmp_path):
    text = first.diff(stored(tmp_path / "b", "00:20"))
    seq = first.events.query("sender == 'b'").seq.iloc[0]
    assert "inputs/sessions.csv, from line 3" in text
    assert "Settings" not in text
    assert f"The logs part at entry #{seq}, after {seq} that are the same." in text
    lines = [line for line in text.splitlines() if line.startswith(f"  #{seq} ")]
    assert [line.split()[2:7] for line in lines] == [
        [at, "b", "->", "agg-2", "plug_in"] for at in ("00:15:00", "00:20:00")
    ]
    assert "1 fared differently" in text
    assert "s1 (EV b): kWh 7.00 -> 7.00, cost 1.40 -> 1.40, h of waiting 0.75 -> 0.67" in text


def test_another_policy_parts_at_a_set_point_which_has_its_causes(first, tmp_path):
    text = first.diff(stored(tmp_path / "b", policy__scheduler="immediate"))
    assert "policy.scheduler: fcfs in A, immediate in B" in text
    chain = text.split("In B, after its causes:\n")[1].split("\n\n")[0].splitlines()
    assert [line.split()[6] for line in chain if line.startswith("  #")] == [
        "plug_in",
        "request",
        "allocation",
        "setpoint",
    ]


def test_a_car_more_and_a_log_that_ends_sooner(first, tmp_path):
    text = first.diff(stored(tmp_path / "b", more=[("d", 2, "06:30", "07:30", 1, 7)]))
    assert "In A, the log ends before it." in text
    assert "Sessions only in B: 1 (s3)." in text


def test_a_failed_run_is_compared_as_far_as_it_went(first, tmp_path):
    class Failing:
        def schedule(self, view):
            raise RuntimeError

    with pytest.raises(PolicyError) as failure:
        run(first.folder / "scenario.toml", scheduler=Failing, out=tmp_path / "b")
    text = first.diff(load_run(failure.value.run.folder))
    assert "error" in text
    assert text.endswith("A run that failed has no results for its cars.")


def test_what_is_no_run_folder_is_refused(first, tmp_path, capsys):
    with pytest.raises(SystemExit) as end:
        main(["diff", str(first.folder), str(tmp_path)])
    assert end.value.code == 2
    assert "is not a run folder" in capsys.readouterr().err


def test_waiting_and_slow_charging_for_one_limit_are_one_stretch(small):
    """With room for 7 kW, c gets nothing beside a, then 3 kW beside b, and then all."""
    cars = [("a", 2, "00:00", "06:00", 7, 7), ("b", 2, "00:01", "06:00", 4, 4), ("c", 2, "00:02", "06:00", 10, 7)]
    story = run(small(cars, room_kw=7.002, **RULES)).explain("c")
    stretches = [line for line in story.splitlines() if line.startswith("  From")]
    assert len(stretches) == 2
    assert "(1 h 58 min) it waited, or charged at up to 3 kW (3.00 kWh in all), because other cars" in stretches[0]


def test_a_shortfall_is_unavoidable_from_when_full_power_would_no_longer_do(small):
    """b needs 2 h and leaves at 03:30, so it must start by 01:30. It waits for a until 02:00."""
    cars = [("a", 2, "00:00", "06:00", 14, 7), ("b", 2, "00:01", "03:30", 14, 7)]
    story = run(small(cars, room_kw=7.0001, **RULES)).explain("b")
    assert "It was 3.50 kWh short. A shortfall became unavoidable at 01:30" in story

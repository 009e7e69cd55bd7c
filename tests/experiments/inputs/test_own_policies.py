"""Users' policies: where they come from, their settings, their failures, and what they can see."""

import dataclasses
import json
import shutil
import sys

import numpy as np
import pytest

from evcoord.agents import PolicyError
from evcoord.agents.policies import Behaviour, allocator_view, driver_view, scheduler_view
from evcoord.experiments import InputError, load_run, run
from evcoord.experiments.cli import main

CAR = [("a", 2, "00:00", "06:00", 7, 7)]
SLOW = """
from pydantic import Field
from evcoord.agents.policies import PolicySettings
from slow_parts import scaled

class Slow:
    class Settings(PolicySettings):
        share: float = Field(default=0.5, gt=0, le=1)

    def __init__(self, settings):
        self.share = settings.share

    def schedule(self, view):
        return scaled(view.max_kw, self.share)

Scheduler = Slow
"""


@pytest.fixture
def own(tmp_path):
    folder = tmp_path / "own"
    folder.mkdir()
    (folder / "slow.py").write_text(SLOW)
    (folder / "slow_parts.py").write_text("def scaled(kw, share):\n    return kw * share\n")
    return folder


def test_a_file_is_stored_with_its_sibling_and_repeats(small, own, tmp_path):
    first = run(small(CAR, policy__scheduler=f"{own}/slow.py:Slow", policy__Slow__share=0.25), out=tmp_path / "run")
    assert set(first.charging.kw) == {1.75}
    assert {path.name for path in own.iterdir()} == {"slow.py", "slow_parts.py"}
    shutil.rmtree(own)
    assert run(first.folder / "scenario.toml").charging.equals(first.charging)


def test_two_files_with_the_same_names_stay_apart(small, own, tmp_path):
    other = shutil.copytree(own, tmp_path / "other")
    (other / "slow_parts.py").write_text("def scaled(kw, share):\n    return kw * share / 2\n")
    schedulers = {"agg-2": f"{own}/slow.py:Slow", "agg-3": f"{other}/slow.py:Slow"}
    cars = [*CAR, ("b", 3, "00:00", "06:00", 7, 7), ("c", 4, "00:00", "06:00", 7, 7)]
    first = run(small(cars, policy__scheduler="llf", policy__schedulers=schedulers), out=tmp_path / "run")
    for result in (first, run(first.folder / "scenario.toml")):
        assert result.charging.groupby("session").kw.max().to_dict() == {"s0": 3.5, "s1": 1.75, "s2": 7}


def test_a_class_is_made_for_each_agent_and_an_object_is_shared(small):
    seen = {}

    class Mine:
        def schedule(self, view):
            seen[view.aggregator] = self
            return view.fill(view.laxity_h)

    scenario = small([*CAR, ("b", 3, "00:00", "06:00", 7, 7)])
    run(scenario, scheduler=Mine)
    assert seen["agg-2"] is not seen["agg-3"]
    run(scenario, scheduler=(mine := Mine()))
    assert seen["agg-2"] is seen["agg-3"] is mine


def test_entry_points_of_each_group(small, own, monkeypatch):
    (own / "slow_others.py").write_text(
        "from evcoord.agents.policies import Behaviour\n"
        "class Cap:\n    def allocate(self, view):\n        return view.ceiling_kw.clip(max=3)\n"
        "class Hasty:\n    def decide(self, view):\n        return Behaviour(early_h=5)\n"
    )
    info = own / "slow-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: slow\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[evcoord.schedulers]\ngentle = slow:Slow\nbroken = slow:Missing\n"
        "[evcoord.allocators]\ncap = slow_others:Cap\n[evcoord.drivers]\nhasty = slow_others:Hasty\n"
    )
    monkeypatch.syspath_prepend(own)
    monkeypatch.delitem(sys.modules, "slow_parts", raising=False)  # another test's
    gentle = run(small(CAR, policy__scheduler="gentle", policy__gentle__share=0.25), driver="hasty")
    assert gentle.summary["energy_kwh"] == pytest.approx(1.75)
    assert run(small(CAR), allocator="cap", scheduler="llf").charging.kw.max() == 3
    with pytest.raises(InputError, match="slow:Missing"):
        run(small(CAR), scheduler="broken")


@pytest.mark.parametrize(
    ("spec", "keys", "message"),
    [
        ("slow.py:Slow", {"policy__Slow__share": 50}, r"policy\.Slow\.share"),
        ("slow.py:Slow", {"policy__Slow__shar": 0.5}, "share"),
        ("slow.py:Slow", {"policy__Slow": 0.5}, r"policy\.Slow"),
        ("slow.py:Slw", {}, "does not define Slw.*Slow"),
        ("slow.py", {}, "name the class"),
        ("gone.py:Slow", {}, "does not exist"),
        ("slow.py:Field", {}, "not a scheduler"),
        ("slow.py:Scheduler", {}, r"clash with the key policy\.scheduler"),
    ],
)
def test_bad_policies_are_refused_before_the_run(small, own, spec, keys, message):
    with pytest.raises(InputError, match=message):
        run(small(CAR, policy__scheduler=f"{own}/{spec}", **keys))


@pytest.mark.parametrize(
    ("role", "method", "agent"),
    [("scheduler", "schedule", "agg-2"), ("allocator", "allocate", "dno"), ("driver", "decide", "a")],
)
@pytest.mark.parametrize("fault", ["raises", "nan", "none", "shape"])
def test_a_failure_names_policy_agent_and_time(small, role, method, agent, fault):
    def answer(self, view):
        if fault == "raises":
            raise KeyError("oops")
        right = view.ceiling_kw if role == "allocator" else view.max_kw
        value = {"nan": right * np.nan, "none": None, "shape": np.ones((2, 3, 4))}[fault]
        return Behaviour(early_h=value) if role == "driver" and value is not None else value

    problem = {"raises": "KeyError", "nan": "NaN", "none": "None", "shape": r"shape \(2, 3, 4\)"}[fault]
    with pytest.raises(PolicyError, match=f"Bad of {agent} failed at 2026-01-14T01:07:31.*{problem}") as caught:
        run(small([("a", 2, "01:07:31", "06:00", 7, 7)]), **{role: type("Bad", (), {method: answer})})
    assert caught.value.run.events.kind.iloc[-1] == "error"


def test_a_failure_exits_with_1_and_keeps_the_log(small, tmp_path, monkeypatch, capsys):
    def evcoord(*arguments):
        with pytest.raises(SystemExit) as end:
            main(list(arguments))
        return end.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    run(small(CAR), out="good")
    (tmp_path / "bad.py").write_text("class Bad:\n    def schedule(self, view):\n        return 1 / 0\n")
    code, _, err = evcoord("run", "good/scenario.toml", "--set", "policy.scheduler=bad.py:Bad", "--out", "x")
    assert code == 1
    assert "bad.py, line 3" in err
    kept = err.split()[-1]
    code, out, _ = evcoord("log", kept)
    assert code == 0
    assert "plug_in" in out
    assert "ZeroDivisionError" in out.splitlines()[-1]
    assert load_run(kept).events.kind.iloc[-1] == "error"
    code, _, err = evcoord("explain", kept, "a")
    assert code == 2
    assert "evcoord log" in err


def test_asking_too_much_is_clipped_logged_and_counted(small):
    class Greedy:
        def schedule(self, view):
            return view.max_kw * 10

        def allocate(self, view):
            return view.ceiling_kw + 100

    for role, expected in {"scheduler": {"rating", "allocation"}, "allocator": {"request"}}.items():
        result = run(small(CAR, room_kw=4, policy__scheduler="llf"), **{role: Greedy})
        clips = result.events[result.events.kind == "clipped"]
        assert {json.loads(detail)["over"] for detail in clips.detail} == expected
        assert result.summary["clipped"] == len(clips)
        assert result.summary["violations"] == 0
        assert result.charging.kw.max() == pytest.approx(4, abs=0.01)


def recorded_views(scenario, early_h=0.0):
    views = []

    class Spy:
        def schedule(self, view):
            views.append(view)
            return view.fill(view.laxity_h)

        def allocate(self, view):
            views.append(view)
            return view.ceiling_kw

        def decide(self, view):
            views.append(view)
            return Behaviour(early_h=early_h)

    run(scenario, scheduler=Spy, allocator=Spy, driver=Spy)
    return views


def test_views_are_read_only(small):
    views = recorded_views(small(CAR))
    assert len({type(view) for view in views}) == 3
    for view in views:
        with pytest.raises(dataclasses.FrozenInstanceError):
            view.time = None
        values = [*vars(view).values(), *([view.grid.sensitivity, view.grid.noise] if hasattr(view, "grid") else [])]
        assert not any(value.flags.writeable for value in values if isinstance(value, np.ndarray))


def test_views_do_not_depend_on_future_arrivals_or_real_departures(small):
    def before_three(views):
        early = [view for view in views if view.time.hour < 3]
        return [{k: repr(v) for k, v in vars(view).items() if k not in ("grid", "seed")} for view in early]

    car = ("a", 2, "00:00", "06:00", 35, 7)
    alone = before_three(recorded_views(small([car])))
    assert len(alone) > 6
    assert before_three(recorded_views(small([car, ("b", 2, "03:00", "06:00", 7, 7)]), early_h=2)) == alone


def test_views_for_tests():
    view = scheduler_view(need_kwh=[7, 14], departure_h=[4, 2.5], allocation_kw=10)
    assert view.laxity_h.tolist() == [3, 0.5]
    assert view.fill(view.laxity_h).tolist() == [3, 7]
    assert view.hours.tolist() == [[1, 1, 1, 1], [1, 1, 0.5, 0]]
    grid = allocator_view(["18", "33"], ceiling_kw=[50, 50]).grid
    assert grid.flow([0, 0]).loss_kw == pytest.approx(202.68, abs=0.01)  # Baran and Wu
    assert driver_view([2, 12]).need_kwh.tolist() == [10, 10]
    for wrong, message in (({"max_kw": [1, 2, 3]}, "max_kw"), ({"buses": "99"}, "bus 99"), ({"buses": ["2"]}, "2 of")):
        with pytest.raises(ValueError, match=message):
            scheduler_view([7, 14], 4, **wrong)

"""Several policies on the same drivers."""

import pandas as pd
import pytest

from evcoord.agents import PolicyError
from evcoord.experiments import InputError, compare, load_run

CARS = [("a", 2, "00:00", "04:00", 7, 7), ("b", 3, "00:00", "04:00", 7, 7)]
PRICES = {"00:00": 0.3, "02:00": 0.1}
OWN = """
from evcoord.agents.policies import PolicySettings

class Slow:
    class Settings(PolicySettings):
        share: float = 0.5

    def __init__(self, settings):
        self.share = settings.share

    def schedule(self, view):
        return view.max_kw * self.share

class Scheduler:
    def schedule(self, view):
        return view.max_kw
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(OWN)


def test_the_table_by_hand(small, tmp_path):
    names = ["uncoordinated", "proportional+llf", "ga+cost"]
    result = compare(small(CARS, PRICES, room_kw=10, output__optimum=True), names, out=tmp_path / "out")
    table = result.table
    assert table.index.tolist() == [*names, "optimum"]
    assert table.cost.tolist() == pytest.approx([4.2, 4.2, 1.4, 1.4], abs=1e-3)
    assert table.violations.tolist()[:3] == [2, 0, 0]
    assert table.gap.tolist()[:3] == pytest.approx([float("nan"), 2, 0], abs=1e-3, nan_ok=True)
    assert pd.read_csv(tmp_path / "out/comparison.csv").cost.tolist() == pytest.approx(table.cost.tolist())
    assert load_run(result.runs["ga+cost"].folder).summary["cost"] == pytest.approx(1.4, abs=1e-3)


def test_every_policy_meets_the_same_drivers(small):
    shares = {"early_share": 0.5, "ignore_share": 0.3, "wait_share": 0.5}
    cars = [(f"v{n}", 2 + n % 3, "00:00", "06:00", 7, 7) for n in range(12)]
    runs = compare(small(cars, PRICES, policy__driver="mixed", policy__mixed=shares), ["llf", "ga"]).runs
    first, second = (own.sessions[["departure", "obeys", "preference"]] for own in runs.values())
    assert first.equals(second)
    assert (first.nunique() > 1).all()


def test_each_policy_keeps_its_own_settings(small, own):
    table = compare(small(CARS, policy__Slow__share=0.25), ["own.py:Slow", "own.py:Slow+Slow.share=0.5", "llf"]).table
    assert table.mean_wait_h.tolist() == pytest.approx([3, 1, 0])


def test_a_scheduler_replaces_those_of_single_aggregators(small, own):
    keys = {"policy__scheduler": "llf", "policy__schedulers": {"agg-2": "own.py:Slow"}, "policy__Slow__share": 0.25}
    assert compare(small(CARS, **keys), ["proportional", "edf"]).table.mean_wait_h.tolist() == pytest.approx([1.5, 0])


def test_a_class_named_like_a_key_leaves_the_others_alone(small, own):
    scenario = small(CARS, PRICES, policy__scheduler="llf", policy__objective="cost")
    assert compare(scenario, ["proportional", "own.py:Scheduler"]).table.cost.tolist() == pytest.approx([4.2, 4.2])


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([], "at least one"),
        (["llf", "llf"], "twice"),
        (["llf+edf"], "twice"),
        (["chepest"], "cheapest"),
        (["stay"], "is a driver"),
        (["llf+fleet.size=3"], "sweep"),
        (["llf+mixed.early_share=1"], "sweep"),
    ],
)
def test_bad_entrants_are_refused_before_any_run(small, tmp_path, names, message):
    with pytest.raises(InputError, match=message):
        compare(small(CARS, policy__driver="mixed"), names, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_log_of_a_failing_policy_is_kept(small, tmp_path):
    class Bad:
        def schedule(self, view):
            return None

    with pytest.raises(PolicyError, match="Bad") as caught:
        compare(small(CARS), ["llf", Bad], out=tmp_path / "out")
    assert load_run(caught.value.run.folder).events.kind.iloc[-1] == "error"

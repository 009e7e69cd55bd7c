"""Each aggregator's figures in a sweep, and the policies' own. Expected values are worked by hand."""

import pandas as pd
import pytest
from pytest import approx

from evcoord.experiments import InputError, load_sweep, sweep

LIAR = """
from dataclasses import replace
from evcoord.agents.policies import PolicySettings, built_in

class Liar(built_in("llf")):
    class Settings(PolicySettings):
        times: float = 1

    def __init__(self, settings):
        self.times = settings.times

    def request(self, view, truthful):
        view.note_figure("times", self.times, "last")
        return replace(truthful, need_kw=self.times * truthful.need_kw)
"""


def test_a_sweep_measures_what_lying_gains(small, tmp_path):
    """Two cars could each use 7 kW for the half hour, and share 8: as 4 and 4, or as 2 and 6."""
    (tmp_path / "liar.py").write_text(LIAR)
    cars = [("a", 2, "00:00", "00:30", 3.5, 7), ("b", 3, "00:00", "00:30", 3.5, 7)]
    keys = {"policy__allocator": "proportional", "policy__scheduler": "llf"}
    scenario = small(cars, room_kw=8, **keys, policy__schedulers={"agg-3": f"{tmp_path}/liar.py:Liar"})
    sweep(scenario, {"policy.Liar.times": [1, 3]}, 2, out=tmp_path / "sweep", workers=0)

    result = load_sweep(tmp_path / "sweep")
    assert result.table["policy_figures.times"].tolist() == [1, 1, 3, 3]
    assert result.differences.set_index("figure")["mean"]["policy_figures.times"] == 2
    stored = pd.read_csv(tmp_path / "sweep/aggregators.csv").query("seed == 0")
    assert stored.aggregator.tolist() == ["agg-2", "agg-3"] * 2
    assert stored.energy_kwh.tolist() == approx([2, 2, 1, 3], abs=0.01)
    gained = result.of_aggregator("agg-3").differences.set_index("figure")["mean"]
    assert gained[["cost", "energy_kwh", "unmet_kwh"]].tolist() == approx([0.2, 1, -1], abs=0.01)
    with pytest.raises(InputError, match="agg-33 is not an aggregator"):
        result.of_aggregator("agg-33")

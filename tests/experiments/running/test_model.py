"""A run as a Mesa model."""

import mesa
import pandas as pd
import pytest

from evcoord.agents import PolicyError
from evcoord.experiments import InputError, Model, Scenario, run

CARS = [("a", 18, "01:00", "06:00", 7, 7), ("b", 18, "01:10", "06:00", 7, 7)]


def test_agents_show_their_state_at_any_instant(small):
    model = Model(small(CARS, room_kw=7), allocator="proportional", scheduler="fcfs")
    assert isinstance(model, mesa.Model)
    model.advance_to("01:45")
    assert (f"{model.now:%H:%M}", model.steps) == ("01:45", 3)
    assert model.evs.select(lambda ev: ev.waiting).get("name") == ["b"]
    assert model.evs.get("need_kwh") == pytest.approx([1.75, 7], abs=0.01)  # 45 minutes at 7 kW
    assert model.aggregators.get("kw") == pytest.approx([7], abs=0.01)


def test_stopping_on_the_way_changes_nothing():
    scenario = Scenario(settings={"fleet.size": 40, "output": {"baseline": False, "optimum": False}})
    model, whole = Model(scenario), run(scenario)
    for when in ("09:07", "20:00", "20:00", "2026-01-15T03:33:03"):
        model.advance_to(when)
    stopped = model.finish()
    assert model.finish() is stopped and not model.running
    for name in ("charging", "events"):
        pd.testing.assert_frame_equal(getattr(stopped, name), getattr(whole, name))


@pytest.mark.parametrize("when", ["soon", "25:00", "09:00", "2026-01-13T01:00"])
def test_a_time_outside_the_run_is_refused(small, when):
    with pytest.raises(InputError, match=when):
        Model(small(CARS)).advance_to(when)


def test_a_failing_policy_leaves_its_log(small):
    class Broken:
        def schedule(self, view):
            raise KeyError("x")

    with pytest.raises(PolicyError) as failure:
        Model(small(CARS), scheduler=Broken).advance_to("02:00")
    assert failure.value.run.events.kind.iloc[-1] == "error"

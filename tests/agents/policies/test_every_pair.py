"""Every built-in scheduler on every bundled feeder."""

import pytest
from pytest import approx

from evcoord.agents.policies.catalogue import BUILT_IN
from evcoord.experiments import Scenario, run
from evcoord.network.feeders.catalogue import FEEDERS

BUSES = {"ieee33": ("18", "25"), "houses449": ("f1a", "f14s"), "ieee123": ("114", "47")}
BUSES["region"] = ("residential", "industrial")


@pytest.mark.parametrize("scheduler", BUILT_IN["scheduler"])
@pytest.mark.parametrize("feeder", FEEDERS)
def test_two_cars_with_room_and_time_are_served(tmp_path, feeder, scheduler):
    rows = [f"{bus},2026-01-14T01:07,2026-01-14T02:50,3,4" for bus in BUSES[feeder]]
    (tmp_path / "cars.csv").write_text("\n".join(["bus,arrival,departure,energy_kwh,max_kw", *rows]))
    settings = {"network.feeder": feeder, "fleet.sessions": tmp_path / "cars.csv", "policy.scheduler": scheduler}
    settings |= {"time.start": "2026-01-14T01:00", "time.hours": 2, "output": {"baseline": False, "optimum": False}}
    summary = run(Scenario("two-stage", settings)).summary
    assert (summary["sessions_short"], summary["violations"], summary["clipped"]) == (0, 0, 0)
    assert summary["energy_kwh"] == approx(6)

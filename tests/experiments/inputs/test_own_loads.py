"""Base load from smart meters and synthetic households. Expected values are by hand, from the files written here."""

import numpy as np
import pytest
from conftest import prepare

from evcoord.experiments import InputError, Scenario, run

SCRIPT = """new circuit.c basekv=0.4 bus1=head
new line.l1 bus1=head bus2=mid length=0.05 units=km
new line.l2 bus1=mid bus2=end length=0.05 units=km
new loadshape.half npts=2 interval=12 mult=[0.5 0.5]
new load.shop bus1=mid phases=3 kv=0.4 kw=9 kvar=3 daily=half model=2
new load.home bus1=end.1 phases=1 kv=0.23 kw=2 kvar=1 daily=half
new load.barn bus1=end.2.3 phases=1 kv=0.4 kw=6 kvar=0 daily=half
set voltagebases=[0.4]
calcvoltagebases
"""


@pytest.fixture
def metered(tmp_path):
    def scenario(header, cells, **more):
        (tmp_path / "f.dss").write_text(SCRIPT)
        rows = [f"2026-01-14T{hour:02}:00,{cells}" for hour in range(7, 12)]
        (tmp_path / "m.csv").write_text("\n".join([f"time,{header}", *rows]))
        keys = {"network.feeder": tmp_path / "f.dss", "load.meters": tmp_path / "m.csv", "meters.unit": "kW"}
        quiet = {"baseline": False, "optimum": False, "report": False}
        return Scenario("two-stage", keys | {"time.hours": 2, "fleet.size": 0, "output": quiet} | more)

    return scenario


@pytest.mark.parametrize(
    ("header", "cells", "kva"),
    [
        ("Home", "4", {"end.a": 4 + 2j, "end.b": 1.5, "mid.a": 1.5 + 0.5j}),
        ("load shop,end", "18,16", {"mid.c": 6 + 2j, "end.a": 4 + 2j, "end.b": 6}),
        ("mid.a", "6", {"mid.a": 6 + 2j, "mid.b": 1.5 + 0.5j}),
        ("head", "3", {"head.b": 1, "end.a": 1 + 0.5j}),
    ],
)
def test_a_meter_replaces_the_load_that_it_names_at_its_power_factor(metered, header, cells, kva):
    grid = prepare(metered(header, cells)).setup.grid
    for label, expected in kva.items():
        assert (grid.base_kw + 1j * grid.base_kvar)[:, grid.feeder.node_of[label]] == pytest.approx([expected] * 4)


@pytest.mark.parametrize(
    ("header", "cells", "said"),
    [("hom", "1", "did you mean home"), ("end,home", "1,2", "the same load"), ("end.b", "1", "name the load or its")],
)
def test_meters_that_cannot_be_placed_are_refused(metered, header, cells, said):
    with pytest.raises(InputError, match=said):
        prepare(metered(header, cells))


def test_a_metered_run_names_the_unmetered_and_repeats_from_its_folder(metered, tmp_path):
    first = run(metered("shop", "30"), out=tmp_path / "run")
    assert any("load home, load barn" in note or "load home and load barn" in note for note in first.summary["notes"])
    (tmp_path / "m.csv").unlink()
    assert run(tmp_path / "run" / "scenario.toml").grid.base_kw.tolist() == pytest.approx([34] * 4)


def street_kw(**time):
    grid = prepare(Scenario("street", {"time": time, "fleet.size": 0, "forecast.base_error_share": 0})).setup.grid
    return grid.base_kw[:, grid.feeder.load_kw > 0]


@pytest.mark.slow
def test_households_use_what_was_asked_and_a_date_keeps_its_load():
    year = street_kw(start="2026-01-01T00:00", hours=8760, step_minutes=60)
    assert year.sum(axis=0).mean() == pytest.approx(4000, rel=0.01)
    assert year[:744].mean() > 1.4 * year[4344:5088].mean()
    assert year.sum(axis=1).max() < 0.5 * year.max(axis=0).sum()
    day = street_kw(start="2026-01-03T05:00", hours=24, step_minutes=15)
    assert np.allclose(day.reshape(24, 4, -1).mean(axis=1), year[53:77])


def test_a_setting_places_meters_and_adds_those_at_one_place(metered):
    scenario = metered(
        "55501,55502,55503", "4,3,2", **{"meters.buses": {"55501": "mid", "55502": "mid", "55503": "end"}}
    )
    buses = run(scenario).buses
    assert (buses.groupby("bus").base_kw.sum() / buses.time.nunique())[["mid", "end"]].tolist() == pytest.approx([7, 2])


def test_a_meter_with_a_serial_number_is_placed_by_the_setting_that_is_advised(metered):
    with pytest.raises(InputError, match=r'meters\.buses = {"55501" = '):
        prepare(metered("Meter Serial,Import (kW)", "55501,4"))
    placed = metered("Meter Serial,Import (kW)", "55501,4", **{"meters.buses.55501": "mid"})
    assert "a peak of 4 kW" in prepare(placed).accounts["load.meters"].facts["totals"]
    with pytest.raises(InputError, match=r"(?s)no meter 55510; did you mean 55501.*called midd; did you mean mid"):
        prepare(metered("Meter Serial,Import (kW)", "55501,4", **{"meters.buses.55510": "midd"}))

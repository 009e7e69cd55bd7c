"""Transformer heat, unbalance and the ranking, against IEC 60076-7's step test, hand calculation and OpenDSS."""

import numpy as np
import opendssdirect
import pytest

from evcoord.experiments import InputError, Scenario, compare, run
from evcoord.experiments.report import render
from evcoord.experiments.results.heat import heat_of, steady
from evcoord.experiments.scenario.keys import Thermal

SCRIPT = """new circuit.c basekv=11 bus1=mv mvasc3=1e5 mvasc1=1e5
new transformer.t buses=[mv lv] conns=[delta wye] kvs=[11 0.4] kvas=[60 60] xhl=0.1 %loadloss=0.01
new line.l bus1=lv bus2=end length=0.3 units=km r1=0.3 x1=0.1 r0=0.9 x0=0.3 c1=0 c0=0 normamps=200
new load.near bus1=lv phases=3 kv=0.4 kw=36 kvar=0
{}
set voltagebases=[11 0.4]
calcvoltagebases
"""
FAR = "new load.far bus1=end.1 phases=1 kv=0.23 kw=12 kvar=4 vminpu=0.5"


def heat(model, start, minutes, load_pu, ambient_c):
    count = len(minutes)
    loads = np.array(load_pu, float)[:, None]
    return heat_of(model, start, np.arange(count), np.array(minutes, float), loads, np.full(count, ambient_c))


def test_rated_load_at_20_degrees_ages_normally():
    found = heat(Thermal(), steady(Thermal(), np.ones(1), 20), [1440], [1], 20.0)
    assert (found.hot_spot_c.item(), found.life_lost_h.item()) == pytest.approx((98, 24))


def test_an_overload_of_three_hours():
    found = heat(Thermal(), steady(Thermal(), np.array([0.6]), 20), [600, 180, 660], [0.6, 1.5, 0.6], 20.0)
    assert found.hot_spot_c[:2, 0] == pytest.approx([60.05, 136.5], abs=0.05)
    assert found.life_lost_h.sum() == pytest.approx(74.6, abs=0.1)


def test_the_step_test_of_the_standard():
    model = Thermal(
        winding_exponent=1.3,
        k11=0.5,
        k21=2,
        oil_minutes=150,
        winding_minutes=7,
        loss_ratio=1000,
        oil_rise_k=38.3,
        gradient_k=20.3,
    )
    # The last moment of each load is a step of its own.
    minutes = np.column_stack([np.diff([0, 190, 365, 500, 705, 730, 745]), np.full(6, 1e-6)]).ravel()
    found = heat(model, np.array([[38.3], [0], [0]]), minutes, np.repeat([1, 0.6, 1.5, 0.3, 2.1, 0], 2), 25.6)
    assert found.hot_spot_c[1::2, 0] == pytest.approx([83.8, 54.0, 127.0, 37.5, 138.6, 75.3], abs=1.25)


def test_nothing_is_known_after_a_load_with_no_solution():
    found = heat(Thermal(), steady(Thermal(), np.ones(1), 20), [30] * 3, [1, np.nan, 1], 20.0)
    assert np.isnan(np.hstack([*vars(found).values()])).tolist() == [[False] * 3, [True] * 3, [True] * 3]


@pytest.fixture
def street(tmp_path):
    """A car takes the transformer from 0.6 to 1.5 of its rating for three hours, inside steps of four."""

    def scenario(more="", **keys):
        (tmp_path / "f.dss").write_text(SCRIPT.format(more))
        (tmp_path / "flat.csv").write_text("time,load_pu\n00:00,1\n")
        (tmp_path / "s.csv").write_text(
            "session,ev,bus,arrival,departure,energy_kwh,max_kw\ns,car,lv,2026-01-14T18:00,2026-01-15T08:00,162,54\n"
        )
        given = {"network.feeder": tmp_path / "f.dss", "load.shapes.residential": tmp_path / "flat.csv"}
        given |= {"fleet.sessions": tmp_path / "s.csv", "fleet.three_phase_kw": 11, "time.step_minutes": 240}
        given |= {"policy": {"allocator": "proportional", "scheduler": "llf"}, "output.optimum": False}
        return Scenario("two-stage", given | {key.replace("__", "."): value for key, value in keys.items()})

    return scenario


@pytest.mark.slow
def test_a_run_follows_the_load_inside_its_steps_and_ranks_the_transformer_first(street, tmp_path):
    done = run(street(), out=tmp_path / "run")
    baseline = done.summary["baseline"]
    assert (baseline["hot_spot_c"], baseline["life_lost_h"]) == pytest.approx((136.5, 74.6), rel=0.003)
    assert 60 < done.summary["hot_spot_c"] < 98
    first = done.files.frame("headroom").nlargest(1, "baseline_room_used_pct").iloc[0]
    assert first["name"] == "transformer t"
    figures = ["base_worst", "worst", "room_used_pct", "baseline_worst", "baseline_room_used_pct"]
    assert first[figures].tolist() == pytest.approx([60, 100, 100, 150, 225], rel=0.01)
    assert "Transformer ageing" in render(done)
    for name in ("headroom", "transformers", "unbalance"):
        (tmp_path / "run" / f"{name}.parquet").unlink()
    assert "Transformer ageing" not in render(done)


@pytest.mark.slow
@pytest.mark.parametrize(("header", "value"), [("ambient_c", 26), ("Air (°F)", 78.8), ("temp_K", 299.15)])
def test_six_degrees_more_in_a_file_double_the_ageing(street, tmp_path, header, value):
    (tmp_path / "air.csv").write_text(f"time,{header}\n00:00,{value}\n12:00,{value}\n", "utf-8")
    run(street(thermal__ambient_c=tmp_path / "air.csv"), out=tmp_path / "run")
    (tmp_path / "air.csv").unlink()
    assert run(tmp_path / "run/scenario.toml").summary["baseline"]["life_lost_h"] == pytest.approx(149.2, rel=0.003)


@pytest.mark.parametrize("ambient", [293, True, "absent.csv", ""])
def test_an_impossible_ambient_is_refused(street, ambient):
    with pytest.raises(InputError, match=r"thermal\.ambient_c"):
        run(street(thermal__ambient_c=ambient))


@pytest.mark.slow
def test_unbalance_is_that_of_opendss_and_compare_shows_it(street):
    dss = opendssdirect.NewContext()
    dss.Text.Commands(SCRIPT.format(FAR) + "set tolerance=1e-9\nsolve")
    dss.Circuit.SetActiveBus("end")
    _, positive, negative = dss.Bus.SeqVoltages()
    both = compare(street(FAR), ["llf", "edf"])
    found = both.runs["llf"].files.frame("unbalance").query("bus == 'end'")
    assert found.unbalance_pct.iloc[0] == pytest.approx(100 * negative / positive, rel=1e-4)
    assert both.table.unbalance_pct["llf"] == found.unbalance_pct.max()
    header, rows, _ = both.worded()
    assert (
        dict(zip(header, rows[0], strict=True))["Voltage unbalance in 95 % of steps, %"]
        == f"{found.unbalance_pct.max():.2f}"
    )


def test_a_hot_spot_beyond_the_models_range_is_called_so(street):
    from evcoord.experiments import compare

    def said(**keys):
        return "does not hold" in " ".join(compare(street(**keys), ["uncoordinated", "llf"]).worded()[2])

    assert (said(), said(thermal__ambient_c=30)) == (False, True)  # 136.5 and 146.5 °C


def test_tables_written_in_parts_are_whole(street, monkeypatch):
    from evcoord.experiments.results import tables

    whole = run(street())
    monkeypatch.setattr(tables, "_PART_ROWS", 25)
    parts = run(street())
    for name in ("buses", "branches"):
        assert parts.files.frame(name).time.nunique() == 6
        assert parts.files.frame(name).equals(whole.files.frame(name))

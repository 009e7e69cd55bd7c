"""Exported profiles, solved by each engine alone, give the run's voltages; and text stays text."""

import numpy as np
import opendssdirect
import openpyxl
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from pytest import approx

from evcoord.experiments import InputError, Scenario, export, run

EVENING = {
    "time": {"start": "2026-01-14T12:00", "hours": 12, "step_minutes": 120},
    "fleet": {"size": 12, "power_factor": 0.95},
    "policy": {"allocator": "unlimited", "scheduler": "immediate"},
    "output": {"baseline": False, "optimum": False, "report": False},
}
STREET = """New Circuit.s basekv=20 bus1=s mvasc3=500 mvasc1=500
New Transformer.t buses=[s a] conns=[delta wye] kvs=[20 0.4] kvas=[250 250] xhl=4
New Line.ab bus1=a bus2=b r1=0.3 x1=0.1 r0=0.9 x0=0.3 length=0.2 units=km
New Load.one bus1=b.1 phases=1 kv=0.23 kw=8 pf=0.95 vminpu=0.5
New Load.two bus1=b.2.3 phases=1 conn=delta kv=0.4 kw=9 pf=0.9 model=2
New Load.all bus1=a kv=0.4 kw=30 pf=0.98 model=5 vminpu=0.5
New Generator.g bus1=b kv=0.4 kw=5 pf=1
Set LoadMult=0.9
Set VoltageBases=[20 0.4]
CalcVoltageBases
"""


def test_pandapower_s_time_series_gives_the_run_s_voltages(tmp_path):
    result = run(Scenario({}, EVENING | {"network.feeder": "cigre_lv", "load.scale": 0.7}))
    export(result, "pandapower", tmp_path / "out")
    net = pandapower.networks.create_cigre_network_lv()
    net.load.in_service = False
    for part in ("base", "cars"):
        loads = pp.create_loads(net, net.bus.index, 0.0)
        for variable in ("p_mw", "q_mvar"):
            profiles = DFData(pd.read_csv(tmp_path / "out" / f"{part}_{variable}.csv", index_col="step"))
            ConstControl(net, "load", variable, loads, profile_name=list(net.bus.name), data_source=profiles)
    writer = OutputWriter(net, log_variables=[("res_bus", "vm_pu")])
    run_timeseries(net, range(6), verbose=False, numba=False)
    assert result.buses.ev_kw.max() > 1
    assert writer.output["res_bus.vm_pu"].to_numpy().ravel() == approx(result.buses.vm_pu.to_numpy(), abs=1e-6)
    with pytest.raises(InputError, match="not an OpenDSS feeder"):
        export(result, "opendss", tmp_path / "other")
    assert not (tmp_path / "other").exists()


def test_opendss_gives_the_run_s_voltages(tmp_path):
    (tmp_path / "street.dss").write_text(STREET)
    keys = {"network.feeder": tmp_path / "street.dss", "fleet.three_phase_kw": 7}
    result = run(Scenario({}, EVENING | keys), out=tmp_path / "run")
    export(tmp_path / "run", "opendss", tmp_path / "out")
    dss = opendssdirect.NewContext()
    dss.Commands(STREET + "".join((tmp_path / "out" / name).read_text() for name in ("base.dss", "cars.dss")))
    dss.Commands("set mode=duty stepsize=120m number=1 tolerance=1e-8")
    assert set(result.sessions.phase) > {"abc"}
    for _, own in result.buses[result.buses.phase != "abc"].groupby("time"):
        dss.Solution.Solve()
        vm_pu = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
        theirs = [vm_pu[f"{row.bus}.{'abc'.index(row.phase) + 1}"] for row in own.itertuples()]
        assert np.array(theirs) == approx(own.vm_pu.to_numpy(), abs=1e-5)
    with pytest.raises(InputError, match="time series are balanced"):
        export(result, "pandapower", tmp_path / "other")


def test_text_stays_text_in_a_workbook_and_in_csv(small, tmp_path):
    result = run(
        small([("=1+1", 2, "00:00", "04:00", 5, 7), ("007", 2, "01:00", "04:00", 5, 7)], time__zone="Europe/Oslo")
    )
    export(result, "xlsx", tmp_path / "run.xlsx")
    book = openpyxl.load_workbook(tmp_path / "run.xlsx")
    header, *rows = book["sessions"].rows
    first, second = (dict(zip((cell.value for cell in header), row, strict=True)) for row in rows)
    assert [(row["ev"].value, row["ev"].data_type) for row in (first, second)] == [("=1+1", "s"), ("007", "s")]
    assert (second["arrival"].value.hour, second["arrival_utc_offset"].value, first["delivered_kwh"].value) == (
        1,
        "+0100",
        5,
    )
    assert {"headline", "remarks", "summary", "grid", "buses"} < set(book.sheetnames)
    export(result, "csv", tmp_path / "tables")
    assert pd.read_csv(tmp_path / "tables" / "sessions.csv", dtype=str).ev.tolist() == ["'=1+1", "007"]


def test_nothing_is_replaced_unasked(small, tmp_path):
    result = run(small([("a", 2, "00:00", "04:00", 5, 7)]))
    (tmp_path / "mine.xlsx").write_text("mine")
    for to, out, words in (("xlsx", "mine.xlsx", "--force"), ("csv", ".", "never replaced"), ("xls", "new", "xlsx")):
        with pytest.raises(InputError, match=words):
            export(result, to, tmp_path / out)
    assert (tmp_path / "mine.xlsx").read_text() == "mine"

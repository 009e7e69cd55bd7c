"""Users' feeders. Each is compared with its own engine solving the original, or with a hand calculation."""

import copy
import json
import pickle
import random
import shutil
import sys
from pathlib import Path

import numpy as np
import opendssdirect
import pandapower as pp
import pytest
from conftest import prepare

from evcoord.experiments import Scenario, run
from evcoord.experiments.errors import InputError
from evcoord.experiments.inputs.description import describe
from evcoord.experiments.readers.feeders import source
from evcoord.experiments.readers.feeders.matlab import Script
from evcoord.experiments.readers.feeders.opendss import words as opendss_words
from evcoord.experiments.readers.feeders.reader import read_feeder
from evcoord.experiments.sweeps.tasks import Task, execute
from evcoord.network import load_feeder
from evcoord.network.engines.pandapower import feeder as pandapower_feeder
from evcoord.network.engines.pandapower import loads as pandapower_loads
from evcoord.network.flow.nominal import nominal_flow
from evcoord.network.zones import zones

QUICK = {
    "time.hours": 2,
    "time.start": "2026-01-14T08:00",
    "output": {"baseline": False, "optimum": False, "report": False},
}
QUICK |= {"policy.allocator": "proportional", "policy.scheduler": "llf"}


def written(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding)
    return str(path)


def grid_on(feeder, **keys):
    """Steps of an hour from midnight."""
    day = {"time": {"start": "2026-01-14T00:00", "hours": 24, "step_minutes": 60}, "fleet.size": 0}
    inputs = prepare(Scenario(settings=day | {"network.feeder": feeder} | keys))
    return inputs.setup.grid, inputs


def confirmed(grid):
    ev_kw, steps = np.full((2, len(grid.classes)), 1.5), np.array([2, 12])
    referee = pickle.loads(pickle.dumps(grid.feeder.referee))
    return np.abs(referee.solve(*grid.cases(ev_kw, steps)) - grid.flow(ev_kw, steps).vm_pu).max()


@pytest.fixture(scope="module")
def town():
    """Two sources, a ring, both kinds of transformer, every kind of switch, and an island."""
    net = pp.create_empty_network(sn_mva=10)
    kv = {
        "hv": 110,
        "mv": 20,
        "ten": 10,
        "bar": 20,
        "east": 20,
        "west": 20,
        "lv": 0.4,
        "far": 20,
        "isle": 20,
        "off": 20,
    }
    at = {name: pp.create_bus(net, kv[name], name, 50 - 3 * n, in_service=name != "off") for n, name in enumerate(kv)}
    pp.create_ext_grid(net, at["hv"], 1.02, 10)
    pp.create_gen(net, at["far"], 0, 1.01, slack=True)
    pp.create_gen(net, at["east"], 1, in_service=False)
    pp.create_transformer3w(net, at["hv"], at["mv"], at["ten"], "63/25/38 MVA 110/20/10 kV", "main", tap_pos=-1)
    pp.create_transformer(net, at["west"], at["lv"], "0.4 MVA 20/0.4 kV", "street", tap_pos=2, parallel=2, df=0.9)
    pp.create_switch(net, at["mv"], at["bar"], "b")
    for one, other in map(str.split, ("bar east", "east west", "west bar", "west isle", "east off")):
        pp.create_line(net, at[one], at[other], 3, "NA2XS2Y 1x95 RM/25 12/20 kV", f"{one}-{other}", df=0.8)
    pp.create_switch(net, at["isle"], 3, "l", closed=False)
    pp.create_impedance(net, at["far"], at["east"], 0.3, 0.5, 1)
    pp.create_shunt(net, at["west"], -0.3)
    for bus, mw in {"east": 2, "bar": 1, "ten": 5, "lv": 0.6, "isle": 0.25}.items():
        pp.create_load(net, at[bus], mw, mw / 4, scaling=0.5)
    pp.create_load(net, at["east"], 9, in_service=False)
    pp.create_motor(net, at["ten"], 0.4, 0.8, 80, loading_percent=50)
    pp.create_sgen(net, at["west"], 0.8, scaling=0.5, type="PV")
    pp.create_sgen(net, at["east"], 0.3, 0.1, type="CHP")
    pp.create_storage(net, at["east"], 0.05, 1)
    pp.create_ward(net, at["ten"], 0.02, 0.01, 0.03, 0.01)
    return net


@pytest.fixture(scope="module")
def town_json(town):
    return pp.to_json(town)


def test_a_pandapower_file_is_read_as_pandapower_solves_it(town, town_json, tmp_path):
    feeder, net = read_feeder(written(tmp_path / "town.json", town_json, "utf-16")), copy.deepcopy(town)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    flow, live = nominal_flow(feeder), net.res_bus.vm_pu.notna()
    assert feeder.buses == tuple(net.bus.name[live]) and "125.0 kW of load: isle, off" in feeder.notes[0]
    assert flow.vm_pu[0] == pytest.approx(net.res_bus.vm_pu[live].to_numpy(), abs=1e-8)
    assert flow.substation_kw[0] == pytest.approx(1000 * (net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw.sum()))
    percent = dict(zip(feeder.gauges.names, 100 * flow.current_a[0] / feeder.gauges.rating_a, strict=True))
    for kind in ("line", "trafo", "trafo3w"):
        for name, theirs in zip(net[kind].name[:4], net[f"res_{kind}"].loading_percent, strict=False):
            assert max(value for gauge, value in percent.items() if name in gauge) == pytest.approx(theirs, abs=1e-5)
    assert feeder.source_buses == ("hv", "far") and len(feeder.branches) == 8
    assert set(feeder.transformers) == {("hv", "mv"), ("hv", "ten"), ("west", "lv")}


def test_generation_follows_its_own_shapes(town_json, tmp_path):
    file, half = written(tmp_path / "town.json", town_json), written(tmp_path / "half.csv", "time,load_pu\n00:00,0.5\n")
    grid, inputs = grid_on(file, **{"load.scale": 0, "load.shapes.generation": half})
    assert grid.base_kw[[0, 12]].sum(axis=1) == pytest.approx([50 + 20 - 150, 50 + 20 - 150 - 400])
    assert confirmed(grid) < 1e-8
    assert "4,550.0 kW" in dict(describe(inputs))["Nominal load"]
    with pytest.raises(InputError, match="pv is negative"):
        grid_on(file, **{"load.shapes.pv": written(tmp_path / "less.csv", "time,load_pu\n00:00,-0.5\n")})


def test_loads_that_follow_the_voltage_leave_cars_at_constant_power(town, tmp_path):
    net = copy.deepcopy(town)
    net.load.loc[3, ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent"]] = 50, 30, 100
    grid, _ = grid_on(written(tmp_path / "zip.json", pp.to_json(net)))
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert nominal_flow(grid.feeder).vm_pu[0] == pytest.approx(net.res_bus.vm_pu.dropna().to_numpy(), abs=1e-8)
    assert confirmed(grid) < 1e-8


def test_a_misread_load_is_caught(town, monkeypatch):
    drawn = pandapower_loads._drawn
    monkeypatch.setattr(pandapower_loads, "_drawn", lambda net: list(drawn(net))[:-1])
    with pytest.raises(ValueError, match="pandapower differs"):
        pandapower_feeder.feeder_from("town", town)


def test_what_is_not_modelled_is_refused_by_name(town, tmp_path):
    net = copy.deepcopy(town)
    pp.create_gen(net, 38, 1, name="hydro", reactive_capability_curve=True)
    pp.create_dcline(net, 38, 35, 1, 0, 0, 1, 1, name="link")
    pp.create_svc(net, 38, 1, -10, 1, 145, name="fast")
    pp.control.ContinuousTapControl(net, 0, 1.0)
    net.line.loc[0, "r_ohm_per_km"], net.load.loc[0, "bus"] = np.nan, 7
    with pytest.raises(InputError) as caught:
        read_feeder(written(tmp_path / "more.json", pp.to_json(net)))
    said = ["gen 2 (hydro)", "dcline 0 (link)", "svc 0 (fast)", "controller 0 (ContinuousTapControl)"]
    assert [part for part in (*said, "(bar-east): r_ohm_per_km", "load 0: bus") if part not in str(caught.value)] == []


def test_json_builds_no_object_and_opens_no_path(town_json, tmp_path, monkeypatch):
    written(tmp_path / "planted.py", "class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    net, thing = json.loads(town_json), {"_module": "planted", "_class": "Thing", "_object": "{}"}
    bus = json.loads(net["_object"]["bus"]["_object"])
    bus["data"][0][bus["columns"].index("zone")] = net["_object"]["extra"] = thing
    net["_object"]["bus"]["_object"] = json.dumps(bus)
    assert "extra" in read_feeder(written(tmp_path / "a.json", json.dumps(net))).notes[-1]
    assert "planted" not in sys.modules
    net["_object"]["bus"]["_object"] = written(tmp_path / "bus.json", json.dumps(bus))
    with pytest.raises(InputError, match="bus is damaged"):
        read_feeder(written(tmp_path / "b.json", json.dumps(net)))


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a.p", "x", "pickle"),
        ("a.json", "[1]", "not a pandapower net"),
        ("a.json", '{\n"bus', "line 2"),
        ("a.m", "x = 1;", "baseMVA"),
        ("a.dss", "new linecode.a", "master file"),
        ("a.dss", "redirect A.DSS", "leads back"),
        ("a.dss", "\nredirect b.dss", "line 2: there is no file b.dss"),
        ("a.m", "%" * 2000, "the limit for a feeder"),
    ],
)
def test_other_files_are_refused(name, text, said, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match=said):
        Task.of(Scenario(settings={"network.feeder": written(tmp_path / name, text)}))


def test_a_named_network_has_defaults_of_its_own():
    state, scenario = random.getstate(), Scenario(settings={"network.feeder": "create_cigre_network_lv"})
    assert random.getstate() == state
    assert (scenario["limits.grid_kw"], scenario["fleet.work_buses"], scenario["load.classes"]) == (np.inf, (), {})
    assert scenario["fleet.size"] == round(686.6 * 992 / 3715)
    setup = prepare(scenario).setup
    cars = np.bincount([session.node for session in setup.sessions], minlength=44)
    assert np.corrcoef(cars, setup.grid.feeder.load_kw)[0, 1] > 0.98
    assert setup.grid.base_kw.sum(axis=1).max() == pytest.approx(686.6)
    assert scenario.with_settings({"fleet.size": 5})["fleet.size"] == 5


def test_zones_are_few_and_connected():
    feeder = load_feeder("houses449")
    heads = zones(feeder, 40)
    count = len(set(heads.values()))
    assert 20 <= count <= 41
    assert sum(heads[a] != heads[b] for a, b in feeder.branches) == count - 1  # in a tree


CASE = """function mpc = mine  % 'a quote, and a [ bracket
%{
mpc.baseMVA = 1;
%}
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ %% kVA
	1	3	0	0	0	0	1	1	0	20/2	1	1	1
	7,	1,	2500, 0	0	0	1	1	0	10	1	1.1	0.9;
];
mpc.gen = [1 0 0 Inf -Inf 1 100 1 10 0];
mpc.branch = [1 7 2 0 0 4 0 0 0 0 1 -360 360; 1 7 1 1 0 0 0 0 0 0 0 -360 360];
mpc.bus_name = {'a;%'; 'b'};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3; Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) ./ 1e3;
pf = 0.8;
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
mpc.bus(:, PD) = mpc.bus(:, PD) * pf;
"""


def test_matpowers_trailing_code_is_followed(tmp_path):
    feeder = read_feeder(written(tmp_path / "mine.m", CASE))
    flow = nominal_flow(feeder)
    # 2 MW and 1.5 Mvar through 2 ohms from 10 kV: V^4 - (100 - 2 P R) V^2 + (S R)^2 = 0.
    kv = np.sqrt((92 + np.sqrt(92**2 - 4 * 25)) / 2)
    assert (feeder.buses, feeder.load_kw[1], feeder.load_kvar[1]) == (("1", "7"), 2000, pytest.approx(1500))
    assert (flow.vm_pu[0, 1], flow.loss_kw[0]) == pytest.approx((kv / 10, 1000 * 2 * (2.5 / kv) ** 2))
    assert feeder.gauges.rating_a == pytest.approx([4000 / 10 / 3**0.5])


def test_a_matpower_case_for_one_phase_is_tripled(tmp_path):
    text = CASE.replace("20/2", "10/sqrt(3)").replace("\t10\t1\t1.1", "\t10/sqrt(3)\t1\t1.1").replace("2500", "2500/3")
    one, three = (nominal_flow(read_feeder(written(tmp_path / "mine.m", case))) for case in (text, CASE))
    assert (one.loss_kw, one.current_a[0]) == (pytest.approx(three.loss_kw), pytest.approx(three.current_a[0]))


def test_a_matpower_tap_is_at_the_from_end(tmp_path):
    text = """mpc.baseMVA = 10;
    mpc.bus = [1 3 0 0 0 0 1 1 0 110; 2 1 0 0 1 2 1 1 0 20];
    mpc.gen = [1 0 0 0 0 1.03 0 1];
    mpc.branch = [2 1 0.01 0.1 0.2 0 0 0 0.95 30 1];"""
    series = 1 / complex(0.01, 0.1)
    expected_pu = abs(1.03 * series / 0.95 / ((series + 0.1j) / 0.95**2 + complex(0.1, 0.2)))
    assert nominal_flow(read_feeder(written(tmp_path / "tap.m", text))).vm_pu[0, 1] == pytest.approx(expected_pu)


@pytest.mark.parametrize(
    "statement",
    [
        "system('ls')",
        "x = eval('1')",
        "if 0, mpc.baseMVA = 1; end",
        "mpc = scale_load(2, mpc)",
        "mpc.bus(2, :) = []",
        "mpc.bus(:, 0) = 1",
        "mpc.bus(:, [3 -1]) = 1",
        "mpc.bus(1:2, 3) = 1",
        "x = mpc.bus * mpc.bus",
        "x = 2^3^2",
        "x = [1 - 2]",
        "x = [1 2; 3]",
        "x = [1 2]'",
    ],
)
def test_other_matlab_is_refused(statement):
    with pytest.raises(ValueError, match="line 23: cannot read"):
        Script(CASE + statement)


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("mpc.dcline = [1 7 1]", "dcline"),
        ("mpc.branch(1, 2) = 8", "branch, row 1: there is no such bus"),
    ],
)
def test_unmodelled_matpower_is_refused(more, said, tmp_path):
    with pytest.raises(InputError, match=said):
        read_feeder(written(tmp_path / "mine.m", CASE + more))


@pytest.mark.parametrize(("scale", "said"), [(2, "breaks limits.loading_pct = 100"), (30, "no solution in 24 steps")])
def test_trouble_in_the_base_load_is_named(scale, said, tmp_path):
    assert said in " ".join(grid_on(written(tmp_path / "mine.m", CASE), **{"load.scale": scale})[1].notes)


MASTER = """clear
New object=Circuit.town bus1=s basekv=11 pu=1.0 r1=0.1 x1=0.4 r0=0.1 x0=0.4
new transformer.reg buses=[s r] kvs=[11 11] kvas=[5000 5000] xhl=0.01
new regcontrol.reg transformer=reg winding=2 vreg=124 band=1 ptratio=52.92
/* new load.no bus1=r kv=11 kw=900
*/
Redirect {parts}
set loadmult=0.8 // of all that are not fixed
Set voltagebases=[11, 0.4]
calcv
"""
PARTS = """New Line.main r m r1=(1 2 *) x1 = 2 ! buses by position
~ r0=4 x0=4, norma=100 emergamps=150
new transformer.t buses=[m lv] conns=[delta wye] kvs=[11 0.4] kvas=[800 800] xhl=4
new capacitor.c bus1=m kv=11 kvar=150
new loadshape.day npts=2 mult=[1 0.5]
new load.p bus1=lv.1 phases=1 kv=0.23 kw=10 pf=0.9 daily=day status=fixed
new load.cvr bus1=m kv=11 kw=300 kvar=100 model=4 cvrwatts=0.7 cvrvars=3
new load.zip bus1=lv kv=0.4 kw=90 kvar=30 model=8 zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0]
new load.three bus1=m conn=delta kv=11 kw=200 kvar=80 model=3
new load.six bus1=m kv=11 kw=50 kvar=80 model=6
new load.seven bus1=m kv=11 kw=60 kvar=80 model=7
Load.p.kW=40
new pvsystem.roof bus1=lv.1.2 phases=1 kv=0.4 pmpp=50 kva=60 irradiance=0.8
new generator.chp bus1=m kv=11 kw=120 pf=0.95
new storage.b bus1=lv kv=0.4 kwrated=20 kva=20 %stored=50 state=charging
new isource.spare bus1=m amps=0
disable isource.spare
"""


def town_dss(folder, more=""):
    written(folder / "parts" / "Parts.DSS", PARTS + more)
    return written(folder / "model" / "Master.dss", MASTER.format(parts=r'"..\PARTS\parts.dss"'))


def test_an_opendss_script_is_read_as_opendss_solves_it(tmp_path):
    grid, inputs = grid_on(town_dss(tmp_path))
    feeder, dss = grid.feeder, opendssdirect.NewContext()
    dss.Commands(MASTER.replace("Redirect {parts}", PARTS) + "set tolerance=1e-10 maxiterations=100\nsolve")
    vm_pu = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    nodes = [f"{bus}.{'abc'.index(phase) + 1}" for bus, phase in zip(feeder.buses, feeder.phases, strict=True)]
    assert nominal_flow(feeder).vm_pu[0] == pytest.approx([vm_pu[node] for node in nodes], abs=1e-6)
    assert feeder.load_kw.sum() == pytest.approx(40 + 0.8 * 700) and feeder.gauges.rating_a[6] == 100
    assert dss.RegControls.TapNumber() > 0 and f"reg at +{dss.RegControls.TapNumber()}" in str(inputs.notes)
    assert confirmed(grid) < 1e-6
    idle, _ = grid_on(town_dss(tmp_path), **{"load.scale": 0})
    # By noon the battery is full, and takes the 1 % that it idles on.
    assert idle.base_kw[[0, 12]].sum(axis=1) == pytest.approx([20 - 120, 0.2 - 120 - 40], abs=1e-3)
    assert (idle.base_flow.substation_kw - idle.base_flow.loss_kw)[12] == pytest.approx(-159.8, abs=1e-3)


def test_voltage_bases_that_are_only_set_are_worked_out(tmp_path):
    bare = written(tmp_path / "bare.dss", MASTER.replace("Redirect {parts}", PARTS).replace("calcv", ""))
    assert nominal_flow(read_feeder(bare)).vm_pu == pytest.approx(nominal_flow(read_feeder(town_dss(tmp_path))).vm_pu)


def test_a_script_writes_nothing(tmp_path, monkeypatch):
    more = "regcontrol.reg.debug=yes\nnew energymeter.m line.main\nset tracecontrol=yes demandinterval=yes log=yes\n"
    file = town_dss(tmp_path, more + "solve mode=daily\nexport voltages out.csv\nsave circuit\nshow taps\ncd ..\n")
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.rglob("*"))
    assert "export, save, show" in read_feeder(file).notes[-1]
    assert set(tmp_path.rglob("*")) == before and Path.cwd() == tmp_path


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("doscmd echo", "the command doscmd"),
        ("generator.chp.userm=own.dll", "generator.usermodel needs"),
        ("new xycurve.c 2 [0 0 1 1] [0 1] [0 1] curve.csv", "xycurve.csvfile needs"),
        ("line.main.rmatrix=(file=r.csv)", r"\(file=r.csv\) refers to a file"),
        ("new invcontrol.vv mode=voltvar", "invcontrol.vv is of a kind"),
        ("new fuse.f monitoredobj=line.main state=[open open open]", "fuse.f is open"),
        ("set year=5", "the option year"),
        ("load.p.kww=3", "load has no property kww; did you mean kw"),
        ("new line.b m n phases=0", "phases=0 must"),
        ("new line.b m n linecode=none_such", "OpenDSS"),
    ],
)
def test_other_opendss_is_refused_by_line(more, said, tmp_path):
    with pytest.raises(InputError, match=f"Parts.DSS, line 18: {said}"):
        read_feeder(town_dss(tmp_path, more))


def test_the_properties_are_in_opendsss_order():
    dss = opendssdirect.NewContext()
    dss.Commands("new circuit.c\nnew line.l\nnew transformer.t\nnew capacitor.c")
    needs = {"regcontrol": "transformer=t", "capcontrol": "capacitor=c element=line.l", "swtcontrol": "line.l"}
    for kind in opendss_words.PROPERTIES:
        dss.Text.Command(f"new {kind}.x {needs.get(kind, '')}")
        assert [*opendss_words.marks(kind)] == [n.lower() for n in dss.Element.AllPropertyNames()]


def test_a_run_and_a_task_carry_every_file(tmp_path):
    def scenario(more=""):
        return Scenario(settings=QUICK | {"network.feeder": town_dss(tmp_path / "own", more), "fleet.size": 12})

    changed, task = Task.of(scenario("load.p.kw=41")), Task.of(scenario())
    first = run(scenario(), out=tmp_path / "run").summary
    shutil.rmtree(tmp_path / "own")
    again = run(Scenario(tmp_path / "run" / "scenario.toml")).summary
    sent = json.loads(execute(task).files["summary.json"])
    assert task.key != changed.key and first["energy_kwh"] > 0
    for key in ("loss_kwh", "min_vm_pu", "cost", "notes"):
        assert first[key] == again[key] == sent[key]

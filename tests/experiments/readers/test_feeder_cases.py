"""Feeder files that are easy to misread. The right values are from OpenDSS, pandapower, or arithmetic on the file."""

import copy
import os
import shutil
from pathlib import Path

import numpy as np
import opendssdirect
import pandapower as pp
import pandapower.networks
import pytest
from conftest import prepare

from evcoord.experiments import Scenario, run
from evcoord.experiments.errors import InputError
from evcoord.experiments.readers.feeders.opendss import commands, words
from evcoord.experiments.readers.feeders.reader import read_feeder
from evcoord.network.engines.opendss import gauges
from evcoord.network.flow.nominal import nominal_flow

CASES = Path(__file__).parent / "feeder_cases"
SAMPLES = Path(os.environ.get("EVCOORD_SAMPLES", "samples")) / "feeders"
public = pytest.mark.skipif(not SAMPLES.is_dir(), reason="EVCOORD_SAMPLES names no folder with EPRI's feeders")
QUICK = {"output": {"baseline": False, "optimum": False, "report": False}}
QUICK |= {"policy.allocator": "proportional", "policy.scheduler": "llf"}
HEAD = """new circuit.c basekv=11 bus1=s mvasc3=500 mvasc1=500
new line.main s f r1=1 x1=2 r0=3 x0=6 c1=0 c0=0
"""
DAY = [0.4, 0.35, 0.3, 0.3, 0.35, 0.45, 0.6, 0.75, 0.7, 0.6, 0.55, 0.6]
DAY += [0.65, 0.6, 0.6, 0.7, 0.8, 0.95, 1, 0.95, 0.85, 0.7, 0.55, 0.45]


def script(folder, text, kv="11 0.208"):
    (folder / "own.dss").write_text(f"{HEAD}{text}\nset voltagebases=[{kv}]\ncalcv\n")
    return folder / "own.dss"


def inputs_on(file, **keys):
    day = {"time": {"start": "2026-01-14T00:00", "hours": 24, "step_minutes": 60}, "fleet.size": 0}
    return prepare(Scenario(settings=day | {"network.feeder": str(file)} | keys))


def grid_on(file, **keys):
    return inputs_on(file, **keys).setup.grid


def loading_pct(file):
    feeder = read_feeder(str(file))
    return (100 * nominal_flow(feeder).current_a[0] / feeder.gauges.rating_a).max()


def verdict_pu(grid, ev_kw=3.0):
    steps = np.arange(len(grid.base_kw))
    kw = np.full(grid.base_kw.shape, ev_kw)
    return np.abs(grid.feeder.referee.solve(*grid.cases(kw, steps)) - grid.flow(kw, steps).vm_pu).max()


def daily(text, mode="daily", hours=24):
    """OpenDSS's own simulation of a script, after each hour."""
    dss = opendssdirect.NewContext()
    dss.Commands(f"{text}\nset maxcontroliter=100 maxiterations=200 tolerance=1e-8\nsolve")
    dss.Commands(f"set mode={mode} number=1 stepsize=1h")
    for _ in range(hours):
        dss.Solution.Solve()
        yield dss


def voltages_pu(dss, feeder):
    volts = dict(zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True))
    for bus, phase in zip(feeder.buses, feeder.phases, strict=True):
        dss.Circuit.SetActiveBus(bus)
        ends = [volts[f"{bus}.{'abc'.index(one) + 1}"] / (1000 * dss.Bus.kVBase()) for one in phase]
        yield abs(ends[0] - ends[1]) / (3**0.5 if bus in feeder.ungrounded else 2) if phase[1:] else abs(ends[0])


def test_a_three_wire_bus_has_its_voltages_between_phases():
    feeder = read_feeder(str(CASES / "delta.dss"))
    assert [feeder.labels[node] for node in feeder.sockets["far"]] == ["far.ab", "far.bc", "far.ca"]
    assert sorted(nominal_flow(feeder).vm_pu[0, feeder.sockets["far"]]) == pytest.approx([0.9709, 0.9795, 0.9843], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["delta.dss", "delta-cable.dss"])
def test_cars_charge_on_a_three_wire_feeder(name):
    result = run(Scenario(settings=QUICK | {"network.feeder": CASES / name, "fleet.size": 40}))
    assert result.summary["sessions_short"] == 0 and result.summary["min_vm_pu"] > 0.96
    assert set(result.sessions.phase) == {"ab", "bc", "ca"}


def test_phase_shares_are_of_the_pairs_on_a_three_wire_feeder():
    keys = {"fleet": {"size": 10, "home_share": 1, "work_share": 0, "phase_shares": [0.7, 0, 0.3]}}
    setup = prepare(Scenario(settings=keys | {"network.feeder": CASES / "delta.dss"})).setup
    labels = {session.ev: setup.grid.feeder.labels[session.node] for session in setup.sessions}
    assert sorted(labels.values()) == ["far.ab"] * 7 + ["far.ca"] * 3


def test_what_grounds_a_bus(tmp_path):
    def ungrounded(windings, more=""):
        text = f"new transformer.t {windings} kvs=[11 0.208]\nnew load.l bus1=lv kv=0.208 kw=9\n{more}"
        return read_feeder(str(script(tmp_path, text))).ungrounded

    assert ungrounded("buses=[f lv] conns=[delta wye]") == ungrounded("buses=[f lv.1.2.3.4] wdg=2 rneut=0.01") == ()
    assert ungrounded("buses=[f lv] conns=[wye delta]") == ("lv",)
    with pytest.raises(InputError, match=r"load one goes from a phase to ground.*bus1=lv\.1\.2"):
        ungrounded("buses=[f lv] conns=[wye delta]", "new load.one bus1=lv.1 phases=1 kv=0.12")


def test_a_car_on_a_split_phase_takes_both_legs(tmp_path):
    text = """new transformer.t phases=1 windings=3 buses=[f.2 x.1.0 x.0.2] kvs=[6.351 0.12 0.12] kvas=[25 25 25]
    ~ xhl=2 xht=2 xlt=1.4
    new line.drop x.1.2 house.1.2 phases=2 r1=0.02 r0=0.02 x1=0.01 x0=0.01
    new load.house bus1=house.1.2 phases=2 kv=0.208 kw=4 vminpu=0.5"""
    grid = grid_on(script(tmp_path, text))
    assert [grid.feeder.labels[node] for node in grid.feeder.sockets["house"]] == ["house.ab"]
    ours = grid.flow(7.0 * (np.array(grid.feeder.labels) == "house.ab")[None], grid.base_kw.sum(axis=1).argmax()[None])
    car = "new load.car bus1=house.1.2 phases=1 kv=0.24 kw=7 kvar=0 vminpu=0.5"
    dss = next(daily(script(tmp_path, f"{text}\n{car}").read_text()))
    assert ours.vm_pu[0] == pytest.approx(list(voltages_pu(dss, grid.feeder)), abs=1e-6)


def test_loads_follow_what_the_file_says_of_them():
    actual, fixed, motor = (grid_on(CASES / f"{name}.dss") for name in ("actual-shape", "fixed-load", "fixed-kvar"))
    assert actual.base_kw.sum(axis=1) == pytest.approx(np.repeat([900, 1500, 3000, 1200], 6))
    assert actual.base_flow.vm_pu.min() == pytest.approx(0.9331, abs=5e-5)
    assert fixed.base_kw.sum(axis=1) == pytest.approx([2000] * 24)
    assert motor.base_kvar.sum(axis=1) == pytest.approx([900] * 24) and np.ptp(motor.base_kw.sum(axis=1)) > 500
    assert read_feeder(str(CASES / "batchedit.dss")).load_kw.sum() == pytest.approx(600)


@pytest.mark.parametrize(
    ("name", "pct"),
    [("rated-400.dss", 125), ("one-to-one.dss", 173), ("third-winding.dss", 202), ("tap-rating.m", 105)],
)
def test_ratings(name, pct):
    assert loading_pct(CASES / name) == pytest.approx(pct, rel=0.01)


def test_a_rating_is_there_only_if_stated(tmp_path):
    text = (
        "new linecode.c r1=1\nnew linecode.n like=c normamps=400\nnew line.a f a linecode=c\nnew line.b f b linecode=n"
    )
    own = read_feeder(str(script(tmp_path, f"{text}\nnew line.s f w switch=y normamps=50"))).gauges
    rated = {name: a for name, a in zip(own.branch, own.rating_a, strict=True) if a < np.inf}
    assert rated == {"line b": 400, "line s": 50}


@pytest.mark.parametrize(
    ("name", "spoil", "said"),
    [
        ("batchedit", (commands._Script, "_value", lambda _, word: word.value.replace("400", "390")), "load shop"),
        ("third-winding", (gauges, "_windings", lambda *_: {"": 105.0}), "transformer three, which is loaded to 203"),
    ],
)
def test_a_misreading_shows_as_a_difference(name, spoil, said, tmp_path, monkeypatch):
    monkeypatch.setattr(*spoil)
    with pytest.raises(InputError, match=f"OpenDSS differs from evcoord in {said}"):
        read_feeder(shutil.copy(CASES / f"{name}.dss", tmp_path))


def test_each_property_that_is_dropped_has_a_reason():
    harmless = set(" ".join(words.HARMLESS.values()).split())
    marks = [pair for kind in words.PROPERTIES for pair in words.marks(kind).items()]
    assert {name for name, mark in marks if mark == "-"} - {"action"} <= harmless <= {name for name, _ in marks}


SHAPES = """new loadshape.m npts=4 interval=6 mult=[.1 .5 1 .4]
new loadshape.mq npts=8 minterval=180 mult=[.1 .2 .3 .4 .5 .6 .7 .8] qmult=[.8 .7 .6 .5 .4 .3 .2 .1]
new loadshape.a npts=4 sinterval=21600 useactual=yes mult=[90 150 300 120]
new loadshape.aq like=a qmult=[1 2 3 4]
new tshape.t npts=4 interval=6 temp=[10 20 50 70]
new xycurve.pt npts=2 xarray=[0 100] yarray=[1.1 .7]
"""


@pytest.mark.parametrize(
    "device",
    [
        *(f"load.x kw=100 pf=.8 daily={shape}" for shape in ("m", "mq", "a", "aq", "m model=7", "a status=fixed")),
        "load.x kw=100 kvar=50 daily=a",
        "load.x daily=a kw=100 kvar=50",
        "load.x kw=100 pf=.9 daily=m status=exempt",
        "load.x kw=100 pf=.9 yearly=m status=exempt",
        "load.x kw=100 pf=.9 conn=delta model=2 daily=m yearly=mq",
        *(f"generator.x kw=100 pf=.8 daily={shape}" for shape in ("m", "mq", "a", "aq", "m status=fixed")),
        "pvsystem.x pmpp=100 kva=90 daily=m tdaily=t p-tcurve=pt pf=.9",
        "pvsystem.x pmpp=100 kva=110 kvar=20 irradiance=.8 yearly=mq",
    ],
)
def test_shapes_as_opendss_follows_them(device, tmp_path):
    file = script(tmp_path, f"{SHAPES}new {device} bus1=f kv=11\nset loadmult=1.5 genmult=2")
    grid = grid_on(file, **{"time.start": "2026-01-01T00:00"})
    theirs = [
        list(voltages_pu(dss, grid.feeder))
        for dss in daily(file.read_text(), device.count("yearly") * "yearly" or "daily")
    ]
    assert grid.base_flow.vm_pu[5::6] == pytest.approx(np.array(theirs)[5::6], abs=1e-6)


def test_shapes_in_files_and_over_dates(tmp_path):
    (tmp_path / "Data").mkdir()
    (tmp_path / "Data" / "year.csv").write_text("hour,kw\n" + "".join(f"{h},{h // 24}\n" for h in range(8760)))
    (tmp_path / "ramp.csv").write_text("0,0\n12,1\n24,0\n")
    np.array([2, 4], "<f4").tofile(tmp_path / "two.sng")
    text = r"""new loadshape.y npts=9000 mult=(file=data\YEAR.csv, col=2 header=yes)
    new loadshape.r npts=3 interval=0
    ~ csvfile=ramp.csv
    new loadshape.s npts=2 interval=12 sngfile=two.sng
    new load.y bus1=f.1 phases=1 kv=6.35 kw=1 yearly=y
    new load.r bus1=f.2 phases=1 kv=6.35 kw=24 daily=r
    new load.s bus1=f.3 phases=1 kv=6.35 kw=1
    set defaultdaily=s"""
    inputs = inputs_on(script(tmp_path, text), **{"time.start": "2026-01-14T11:00", "time.hours": 14})
    base_kw = inputs.setup.grid.base_kw
    assert base_kw[[0, 1, 13], :3] == pytest.approx(np.array([[13, 23, 2], [13, 23, 4], [14, 1, 2]]))
    (tmp_path / "copy").mkdir()
    (tmp_path / "copy" / "own.dss").write_bytes(inputs.files["inputs/own.dss"])
    again = grid_on(tmp_path / "copy" / "own.dss", **{"time.start": "2026-01-14T11:00", "time.hours": 14})
    assert (again.base_kw == base_kw).all()
    assert grid_on(tmp_path / "own.dss", **{"load.shapes.residential": "evening-peak"}).base_kw.max() == pytest.approx(
        24
    )


def test_series_that_cannot_be_followed_are_named(tmp_path):
    text = "new loadshape.gone npts=2 mult=(file=gone.csv)\nnew load.l bus1=f kv=11 kw=9 daily=gone"
    assert "loadshape.gone" in inputs_on(script(tmp_path, text)).warnings[0]
    with pytest.raises(InputError, match="daily=none cannot replace"):
        grid_on(script(tmp_path, f"{SHAPES}new load.l bus1=f kv=11 daily=m\nload.l.daily=none"))
    file = script(tmp_path, f"{SHAPES}vsource.source.daily=m\nnew load.l bus1=f kv=11")
    with pytest.raises(InputError, match=r"cannot follow vsource\.source\.daily"):
        grid_on(file)
    assert grid_on(file, **{"load.shapes.residential": "evening-peak"}).base_flow.solved.all()


REGULATED = f"""new transformer.reg buses=[f r] kvs=[11 11] kvas=[3000 3000] xhl=0.1 {{}}
new line.on r e r1=1 x1=2 r0=3 x0=6 c1=0 c0=0
new loadshape.day npts=24 mult={DAY}
new load.a bus1=e conn=delta kv=11 kw=1500 kvar=900 daily=day vminpu=0.5 vmaxpu=2
new load.b bus1=e.2.3 phases=1 conn=delta kv=11 kw=500 daily=day vminpu=0.5 vmaxpu=2
new capacitor.c bus1=e kv=11 {{}}
"""
REG, CAP = (
    "regcontrol.c transformer=reg winding=2 vreg=122 band=1.5 ptratio=52.9",
    "capcontrol.k line.on 1 c ptratio=52.9",
)
BACK = "revthreshold=0 revdelay=1\nnew generator.g bus1=e kv=11 kw=1270 pf=1 vmaxpu=2"


@pytest.mark.parametrize(
    ("transformer", "capacitor", "control"),
    [
        ("", "", f"{REG} r=3 x=6 ctprim=200 ptphase=max"),
        ("", "", f"{REG} bus=e.2 maxtapchange=1"),
        ("", "", f"{REG} vreg=124 band=8 vlimit=122"),
        ("", "", f"{REG} ldc_z=5 ctprim=200 ptphase=3 tapwinding=1"),
        ("conns=[delta delta]", "conn=delta", f"{REG} ptratio=91.6 r=2 x=3 ctprim=100"),
        ("", "", f"{REG} reversible=yes revneutral=yes {BACK}"),
        ("", "", f"{REG} cogen=yes revvreg=118 {BACK}"),
        ("", "kvar=600", f"{CAP} type=kvar onsetting=700 offsetting=-50\nnew {REG} delay=30"),
        ("", "numsteps=3 kvar=[300 300 300]", f"{CAP} type=voltage onsetting=116.5 offsetting=118.5 ptphase=avg"),
        ("", "kvar=600", f"{CAP} type=current ctratio=1 onsetting=90 offsetting=50 voltoverride=y vmin=116 vmax=125"),
        ("", "kvar=600", f"{CAP} type=pf onsetting=0.93 offsetting=-0.99 pctminkvar=100"),
    ],
    ids=lambda text: text[-25:],
)
def test_controls_move_as_in_opendsss_daily_simulation(transformer, capacitor, control, tmp_path):
    file = script(tmp_path, f"{REGULATED.format(transformer, capacitor)}new {control}")
    grid, amperes, theirs = grid_on(file), [], []
    for dss in daily(file.read_text()):
        theirs.append(list(voltages_pu(dss, grid.feeder)))
        dss.Circuit.SetActiveElement("transformer.reg")
        amperes.append(np.array(dss.CktElement.CurrentsMagAng()[::2])[[0, 1, 2, 4, 5, 6]])
    assert np.ptp(grid.positions, axis=0).all()
    assert grid.base_flow.vm_pu == pytest.approx(np.array(theirs), abs=1e-5)
    own = np.array(grid.feeder.gauges.branch) == "transformer reg"
    assert grid.base_flow.current_a[:, own] == pytest.approx(np.array(amperes), abs=0.01)
    assert verdict_pu(grid) < 1e-6


def test_controls_on_a_clock_frozen_or_refused(tmp_path):
    text = f"{REGULATED.format('', '')}new {CAP} type=time onsetting=7 offsetting=20"
    assert grid_on(script(tmp_path, text)).positions[:, 0].tolist() == [0] * 7 + [1] * 13 + [0] * 4
    assert not grid_on(script(tmp_path, f"{text}\nset controlmode=off")).feeder.controls
    assert verdict_pu(grid_on(script(tmp_path, f"{REGULATED.format('enabled=no', '')}new {REG}"))) < 1e-6
    file = script(tmp_path, f"{REGULATED.format('', '')}new {REG}\nnew regcontrol.two like=c")
    with pytest.raises(InputError, match=r"regcontrol\.two: another control moves transformer reg"):
        grid_on(file)
    assert verdict_pu(grid_on(file, **{"network.controls": "frozen"})) < 1e-6


def test_an_opendss_generator_holds_its_voltage(tmp_path):
    text = "new load.l bus1=f kv=11 kw=2000 kvar=800\nnew generator.g bus1=f kv=11 kw=200 model=3 vpu=0.985 "
    grid = grid_on(script(tmp_path, f"{text}maxkvar=700 minkvar=-700"))
    held_pu = grid.base_flow.vm_pu[:, grid.feeder.nodes_of["f"]].mean(axis=1)
    assert held_pu[3] == pytest.approx(0.985) and held_pu.min() < 0.982 and verdict_pu(grid) < 1e-6


@pytest.mark.slow
def test_pandapowers_taps_generators_and_fuses(tmp_path):
    net = pandapower.networks.create_cigre_network_mv()
    taps = {"tap_neutral": 0, "tap_pos": 0, "tap_min": -9, "tap_max": 9, "tap_step_percent": 0.8}
    net.trafo = net.trafo.assign(**taps, tap_side=["hv", "lv"], tap_changer_type="Ratio")
    pp.control.DiscreteTapControl(net, [0, 1], 1.005, 1.02)
    pp.create_gen(net, 14, 0.5, 1.0, min_q_mvar=-0.5, max_q_mvar=0.5)
    pp.to_json(net, tmp_path / "net.json")
    grid, original = grid_on(tmp_path / "net.json"), copy.deepcopy(net)
    for step in range(0, 24):
        net.load["scaling"] = (grid.base_kw[step].sum() + 500) / (1000 * original.load.p_mw.sum())
        pp.runpp(net, run_control=True, enforce_q_lims=True, numba=False)
        assert (grid.positions[step] - 9).tolist() == net.trafo.tap_pos.tolist()
        assert grid.base_flow.vm_pu[step] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-6)
        pct = (100 * grid.base_flow.current_a[step] / grid.feeder.gauges.rating_a)[-4:].reshape(2, 2).max(axis=0)
        assert pct == pytest.approx(net.res_trafo.loading_percent.to_numpy(), abs=1e-3)
    assert np.ptp(grid.positions, axis=0).all() and verdict_pu(grid) < 1e-7
    fuses = pytest.importorskip("pandapower.protection.protection_devices.fuse")
    fuses.Fuse(original, int(original.switch.index[original.switch.closed][0]), "HV 100A")
    pp.to_json(original, tmp_path / "fused.json")
    assert (grid_on(tmp_path / "fused.json").base_flow.vm_pu == grid.base_flow.vm_pu).all()


@public
@pytest.mark.parametrize(
    "master",
    ["epri/13Bus/IEEE13Nodeckt", "epri/34Bus/ieee34Mod1", "epri/37Bus/ieee37", "ieee123/123Bus/IEEE123Master"],
)
def test_epris_feeders_over_a_day(master, tmp_path):
    text = f'redirect "{SAMPLES / master}.dss"\nnew loadshape.day npts=24 mult={DAY}\nbatchedit load..* daily=day'
    (tmp_path / "day.dss").write_text(text)
    grid, theirs, loss_kwh = grid_on(tmp_path / "day.dss"), [], 0.0
    for dss in daily(text):
        theirs.append(list(voltages_pu(dss, grid.feeder)))
        loss_kwh += dss.Circuit.Losses()[0] / 1000
    for extreme in (np.min, np.max):
        assert extreme(grid.base_flow.vm_pu, axis=1) == pytest.approx(extreme(theirs, axis=1), abs=2 / 120)
    assert grid.base_flow.loss_kw.sum() == pytest.approx(loss_kwh, rel=0.01)


@public
@pytest.mark.slow
def test_the_european_feeder_has_its_own_55_shapes():
    folder = SAMPLES / "epri" / "LVTestCase"
    grid = grid_on(folder / "Master.dss", **{"time.step_minutes": 30})
    expected_kw = np.zeros(grid.base_kw.shape)
    for number, device in enumerate(grid.feeder.devices, 1):
        minutes = np.loadtxt(folder / "Daily_1min_100profiles" / f"load_profile_{number}.txt")
        expected_kw[:, device.nodes[0]] += minutes.reshape(48, 30).mean(axis=1)
    assert number == 55 and grid.base_kw == pytest.approx(expected_kw, abs=1e-9)


@public
@pytest.mark.slow
def test_the_8500_node_feeder_regulates():
    grid = grid_on(SAMPLES / "epri" / "8500-Node" / "Master.dss")
    assert grid.base_flow.vm_pu.max() < 1.07 and np.ptp(grid.positions, axis=0).any() and verdict_pu(grid, 0.1) < 1e-6

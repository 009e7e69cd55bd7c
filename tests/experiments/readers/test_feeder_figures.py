"""Losses, shapes, batteries and base voltages of users' feeders, and warnings of what their engines pass over.

The right values are OpenDSS's or pandapower's on the file as written, or arithmetic on the file.
"""

from pathlib import Path

import numpy as np
import opendssdirect
import pandapower as pp
import pytest
from conftest import prepare

from evcoord.experiments import InputError, Scenario, run
from evcoord.experiments.readers.feeders.reader import read_feeder
from evcoord.network.engines.opendss import loads, shapes, wiring
from evcoord.network.feeder import NoLoss
from evcoord.network.flow.nominal import nominal_flow

CASES = Path(__file__).parent / "feeder_cases"
QUICK = {"output": {"baseline": False, "optimum": False, "report": False}}
QUICK |= {"policy.allocator": "proportional", "policy.scheduler": "llf"}
HEAD = f"""new circuit.c basekv=12.47 bus1=s mvasc3=2000 mvasc1=2000
new line.l s b r1=0.01 x1=0.01 r0=0.01 x0=0.01 c1=0 c0=0
new loadshape.low npts=2 interval=12 mult=[.1 .3]
new loadshape.high npts=2 interval=12 mult=[.9 .7]
new loadshape.year npts=365 interval=24 mult={[1] * 181 + [0.25] * 184}
"""
LOAD = "new load.a bus1=b kv=12.47 kw=100 pf=1"


def script(folder, text, kv="12.47"):
    (folder / "own.dss").write_text(f"{HEAD}{text}\nset voltagebases=[{kv}]\ncalcv\n")
    return folder / "own.dss"


def day_on(file, **keys):
    day = {"time": {"start": "2026-07-01T00:00", "hours": 24, "step_minutes": 60}, "fleet.size": 0}
    return Scenario(settings=QUICK | day | {"network.feeder": str(file)} | keys)


def base_kw(file):
    return prepare(day_on(file)).setup.grid.base_total_kw


def flow_of(file):
    return nominal_flow(read_feeder(str(file)))


def test_the_sources_own_impedance_is_no_loss():
    summary = run(day_on(CASES / "source-loss.dss", **{"time.hours": 1})).summary
    assert summary["loss_kwh"] == pytest.approx(41.59, abs=0.01)
    assert summary["substation_peak_kw"] == pytest.approx(12_041.59, abs=0.01)


@pytest.mark.parametrize(
    ("name", "loss_kw", "lowest_pu"), [("dead-first-phase", 4.28, 1.0107), ("bracket-names", 13.76, 1.0067)]
)
def test_nominal_loss_and_voltage(name, loss_kw, lowest_pu):
    flow = flow_of(CASES / f"{name}.dss")
    assert flow.loss_kw[0] == pytest.approx(loss_kw, abs=0.005)
    assert flow.vm_pu.min() == pytest.approx(lowest_pu, abs=5e-5)
    assert not read_feeder(str(CASES / f"{name}.dss")).warnings


def test_names_with_brackets_can_be_edited_copied_and_opened(tmp_path):
    text = """new line.l(r:b-c)x b c
    new line.tie[1] b d
    open line.tie[1] 1
    new load.h(1) bus1=c kv=12.47 kw=1 daily=low
    load.h(1).kw=50
    new load.h{2} like=h(1) bus1=c
    new load.dead like=h(1) bus1=d"""
    assert base_kw(script(tmp_path, text)) == pytest.approx(np.repeat([10, 30], 12))


def test_a_car_charges_on_a_high_leg_service():
    keys = {"time.start": "2026-01-14T18:00", "time.hours": 12, "fleet": {"sessions": CASES / "high-leg.csv"}}
    result = run(Scenario(settings=QUICK | keys | {"network.feeder": CASES / "high-leg.dss"}))
    assert result.sessions.delivered_kwh.sum() == pytest.approx(20)
    assert flow_of(CASES / "high-leg.dss").vm_pu == pytest.approx(1.02, abs=0.005)


SPLIT = "phases=1 windings=3 buses=[b.1 x.1.0 x.0.2] kvs=[7.2 .12 .12]"


@pytest.mark.parametrize(
    ("windings", "bases", "vm_pu", "warned"),
    [
        *((SPLIT, bases, 1, False) for bases in (".24", ".208", ".12", "")),
        ("phases=1 buses=[b.1 x.1] kvs=[7.2 .24]", ".24", 1, False),
        ("buses=[b x] kvs=[12.47 .48]", ".416", 1, True),
        ("buses=[b x] kvs=[12.47 .433]", ".4", 0.433 / 0.4, False),
        ("buses=[b x] kvs=[14.4 .48]", ".416", 12.47 / 14.4 * 0.48 / 0.416, False),
    ],
)
def test_one_pu_is_the_voltage_that_a_bus_is_built_for(windings, bases, vm_pu, warned, tmp_path):
    feeder = read_feeder(str(script(tmp_path, f"new transformer.t {windings}", f"12.47 {bases}")))
    assert nominal_flow(feeder).vm_pu[0, feeder.nodes_of["x"]] == pytest.approx(vm_pu, abs=1e-3)
    assert any("VoltageBases lacks" in warning for warning in feeder.warnings) == warned


@pytest.mark.parametrize("given", ["yearly=year daily=year", "daily=year", "daily=low yearly=year"])
@pytest.mark.parametrize(("device", "kw"), [("load.x kw", 25), ("generator.x kw", -25), ("pvsystem.x pmpp", -25)])
def test_a_years_shape_is_read_at_the_runs_date(device, kw, given, tmp_path):
    text = f"new {device}=100 bus1=b kv=12.47 {given} {'kva=100' * ('pv' in device)}"
    assert base_kw(script(tmp_path, text)) == pytest.approx(kw)


def test_a_replaced_shape_gives_the_days_energy():
    assert base_kw(CASES / "replaced-daily.dss").sum() == pytest.approx(1400)


@pytest.mark.parametrize(
    "change",
    [
        "edit load.a daily=high",
        "load.a.daily=high",
        "~ daily=high",
        "new load.b like=a bus1=b daily=high\nload.a.enabled=no",
    ],
)
def test_the_last_daily_shape_holds(change, tmp_path):
    assert base_kw(script(tmp_path, f"{LOAD} daily=low\n{change}")) == pytest.approx(np.repeat([90, 70], 12))


def test_a_battery_stops_at_its_reserve():
    """It has 80 kWh above its reserve, and by OpenDSS's defaults is 90 % efficient and idles at 0.5 kW."""
    stop_h = 80 * 0.9 / 50.5
    assert base_kw(CASES / "storage.dss").sum() == pytest.approx(1400 - 50 * stop_h + 0.5 * (24 - stop_h), abs=1e-3)


def test_a_battery_stops_when_it_is_full(tmp_path):
    text = "new storage.s bus1=b kv=12.47 kwrated=50 kwhrated=100 %stored=10 %idlingkw=0 state=charging"
    assert base_kw(script(tmp_path, text)) == pytest.approx([50, 50] + [0] * 22, abs=1e-4)  # 90 kWh at 45 kW


def lose_the_source(monkeypatch):
    monkeypatch.setattr(wiring.Wiring, "no_loss", lambda *_: NoLoss())


def start_years_with_the_run(monkeypatch):
    monkeypatch.setattr(shapes.Shapes, "_placed", lambda _, profile, yearly: profile)


def keep_the_first_shape(monkeypatch):
    monkeypatch.setattr(shapes.Shapes, "of", lambda own, *_: own.named("low", False))


def never_stop(monkeypatch):
    monkeypatch.setattr(loads, "_stopping", lambda *_: {})


@pytest.mark.parametrize(
    ("spoil", "text", "said"),
    [
        (lose_the_source, f"{LOAD}\nvsource.source.r1=9 x1=9", "in the loss"),
        (start_years_with_the_run, f"{LOAD} yearly=year", "at 2026-07-01 .* in load a, which draws 25"),
        (keep_the_first_shape, f"{LOAD} daily=low daily=high", "in load a, which draws 90"),
        (never_stop, "new storage.s bus1=b kv=12.47 state=discharging", "in storage s"),
    ],
)
def test_the_engine_catches_a_misreading_before_the_run(spoil, text, said, tmp_path, monkeypatch):
    spoil(monkeypatch)
    with pytest.raises(InputError, match=said):
        base_kw(script(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"{LOAD}\nedit load.b kw=5", "a change to load.b"),
        (f"{LOAD}\ndisable line.tie", "a change to line.tie"),
        (f"{LOAD}\nbatchedit load.house.* kw=5", "a change to load.house"),
        (f"{LOAD} zipv=[1 0 0 1 0 0 0]", "ZIPV of load a"),
        (f"{LOAD} daily=low\nnew load.b bus1=b kv=12.47 duty=high", "duty shape of load.b;"),
        (f"{LOAD} daily=low duty=high\nset mode=duty", "duty shape of load.a;"),
        (f"{LOAD} daily=low yearly=year\nsolve mode=daily", "follows the yearly shape of load.a;"),
        (f"{LOAD} yearly=year\nnew generator.g bus1=b kv=12.47 kw=9 daily=low", "followed, for generator g;"),
        ("new loadshape.short npts=3 mult=[1 2]", "npts=3 and 2 values"),
        (f"{LOAD} kvar=9 kw=50 kvar=9\nbatchedit load.^A daily=low\nbatchedit regcontrol..* enabled=no", ""),
        (f"{LOAD} duty=high\nload.a.daily=low\nload.a.kvar=9\nload.a.kw=50\nset mode=daily", ""),
        ("new transformer.t buses=[b c] normhkva=55 kvs=[12.47 12.47] kvas=[50 50]", ""),
    ],
)
def test_what_opendss_passes_over_is_a_warning(text, said, tmp_path):
    warnings = read_feeder(str(script(tmp_path, text))).warnings
    assert [said in warning for warning in warnings] == [True] * bool(said)


@pytest.mark.parametrize(
    ("element", "stated", "later"),
    [
        ("load.x bus1=b", "kvar=10", "kw=20"),
        ("generator.x bus1=b", "kvar=10", "\n~ kw=20"),
        ("load.x bus1=b", "kw=10", "like=a"),
        ("storage.x bus1=b", "%stored=50", "kwhrated=300"),
        ("storage.x bus1=b", "kw=20", "kwrated=50"),
        ("line.x b c", "normamps=50", "linecode=k"),
        ("line.x b c", "r1=5", "linecode=k"),
        ("transformer.x", "kv=11", "windings=2 buses=[b c]"),
        ("transformer.x buses=[b c]", "normhkva=30", "kvas=[50 50]"),
        ("line.x b c", "units=feet", ""),
        ("line.x b c", "units=kms", ""),
        ("line.x b c", "enabled=1", ""),
        ("load.x bus1=b", "status=constant", ""),
    ],
)
def test_a_value_that_opendss_does_not_keep_is_a_warning(element, stated, later, tmp_path):
    text = f"{LOAD}\nnew linecode.k r1=.3 normamps=200\nnew {element} {stated} {later}"
    dss, (key, value) = opendssdirect.NewContext(), stated.split("=")
    dss.Commands(HEAD + text)
    assert dss.Properties.Value(key).lower() not in (value, "ft", "km", "yes", "fixed")
    (warning,) = read_feeder(str(script(tmp_path, text))).warnings
    assert key in warning and element.split()[0] in warning


def test_a_shape_with_decimal_commas_is_not_read_as_zeros(tmp_path):
    (tmp_path / "day.csv").write_text("0,25\n1\n")
    file = script(tmp_path, f"new loadshape.day npts=2 interval=12 mult=(file=day.csv)\n{LOAD} daily=day")
    assert "decimal points" in read_feeder(str(file)).warnings[0]


def substation(folder, **trafo):
    """390 kW on 400 kVA."""
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 20), pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "0.4 MVA 20/0.4 kV")
    pp.create_load(net, low, 0.39)
    net.trafo = net.trafo.assign(**trafo)
    pp.to_json(net, folder / "own.json")
    return folder / "own.json"


@pytest.mark.slow
def test_heat_follows_the_nameplate_and_df_is_only_a_limit(tmp_path):
    (tmp_path / "flat.csv").write_text("time,load_pu\n00:00,1\n")
    keys = {"time.hours": 1, "load.shapes.residential": tmp_path / "flat.csv"}
    scenario = day_on(substation(tmp_path, df=0.8), **keys)
    grid, pandapowers = prepare(scenario).setup.grid, pp.from_json(tmp_path / "own.json")
    pp.runpp(pandapowers, numba=False)
    loading_pct = pandapowers.res_trafo.loading_percent[0]
    assert 100 * (grid.base_flow.current_a / grid.feeder.gauges.rating_a).max() == pytest.approx(loading_pct)
    load_pu = 0.8 * loading_pct / 100
    by_iec_c = 20 + 55 * ((1 + 5 * load_pu**2) / 6) ** 0.8 + 23 * load_pu**1.6
    assert run(scenario).summary["hot_spot_c"] == pytest.approx(by_iec_c, abs=0.01) == pytest.approx(97.3, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trafo", "said"),
    [
        ({"tap_pos": 1, "tap_changer_type": None}, "give it a tap_changer_type"),
        ({"tap_pos": 1, "tap_step_percent": np.nan}, "give it a tap_step_percent"),
        ({"tap_poss": 1}, "did you mean tap_pos?"),
        ({"tap_pos": 0, "tap_changer_type": None}, ""),
    ],
)
def test_what_pandapower_passes_over_is_a_warning(trafo, said, tmp_path):
    feeder = read_feeder(str(substation(tmp_path, **trafo)))
    assert [said in warning for warning in feeder.warnings] == [True] * bool(said)
    untapped = pp.from_json(substation(tmp_path))
    pp.runpp(untapped, numba=False)
    assert nominal_flow(feeder).vm_pu[0] == pytest.approx(untapped.res_bus.vm_pu.to_numpy(), abs=1e-6)

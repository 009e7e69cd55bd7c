"""Unbalanced feeders: against OpenDSS, against IEEE-123's reference figures, and in whole runs."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import prepare
from opendssdirect import dss

from evcoord.experiments import Scenario, run
from evcoord.experiments.errors import InputError
from evcoord.experiments.report import render
from evcoord.experiments.report.facts import Facts
from evcoord.experiments.report.sections import messages, phases
from evcoord.network import load_feeder
from evcoord.network.engines.opendss.feeder import feeder_from
from evcoord.network.engines.opendss.solver import ANY_VOLTAGE, compiled
from evcoord.network.feeder import Extras
from evcoord.network.feeders.catalogue import _rows
from evcoord.network.feeders.ieee123 import commands
from evcoord.network.flow.solver import PowerFlow

BASES = ["set voltagebases=[11 0.4]", "calcvoltagebases"]
SMALL = [
    "set defaultbasefrequency=50",
    "new circuit.small bus1=s basekv=11 pu=1.03 angle=20 r1=0.5 x1=2 r0=1 x0=4",
    "new line.mv bus1=s bus2=m r1=1 x1=1 r0=3 x0=3 normamps=120",
    "new line.tie bus1=m bus2=dead r1=1 x1=1",
    "open line.tie 1",
    "new transformer.t buses=[m lv] conns=[delta wye] kvs=[11 0.4] kvas=[400 400] xhl=4 taps=[1 1.025]",
    "new line.street bus1=lv bus2=end r1=0.05 x1=0.02 r0=0.15 x0=0.06 normamps=0",
    "new line.spur phases=1 bus1=end.2 bus2=house.2 r1=0.05 x1=0.01",
    "new capacitor.c bus1=end kv=0.4 kvar=20 conn=delta",
    "new load.p bus1=house.2 phases=1 kv=0.23 kw=15 pf=0.9",
    "new load.z bus1=end kv=0.415 kw=30 kvar=10 model=2",
    "new load.i bus1=end conn=delta kv=0.4 kw=45 kvar=15 model=5",
    "new load.two bus1=end.1.3 phases=2 kv=0.4 kw=12 kvar=3 model=5",
    "new load.across bus1=m.3.1 phases=1 conn=delta kv=11 kw=200 kvar=90",
    "new load.off bus1=end kv=0.4 kw=500 enabled=no",
    "new load.far bus1=dead kv=11 kw=50",
]


def nominal(feeder):
    """The arguments of a solver at full load."""
    special = feeder.special.kva[None]
    kva = feeder.load_kw + 1j * feeder.load_kvar - feeder.special.at_nodes(special, len(feeder.buses))
    return kva.real, kva.imag, Extras(special)


def test_ieee123_gives_the_reference_figures():
    feeder = load_feeder("ieee123")
    flow = PowerFlow(feeder).solve(*nominal(feeder))
    assert (feeder.load_kw.sum(), feeder.load_kvar.sum()) == pytest.approx((3490, 1920))
    assert flow.loss_kw[0] == pytest.approx(104.68, abs=0.005)
    assert flow.vm_pu.min() == pytest.approx(0.9200, abs=5e-5)
    assert feeder.labels[flow.vm_pu.argmin()] == "114.a"
    head = [feeder.gauges.names.index(f"line 149/1.{phase}") for phase in "abc"]
    assert flow.current_a[0, head] == pytest.approx([665, 424, 524], abs=0.5)
    assert len(feeder.branches) == len(feeder.nodes_of) - 1


def test_ieee123_as_it_stands():
    """With its own load models, and the taps at which the regulators of EPRI's OpenDSS model settle."""
    taps = {"150.a": 6, "150.b": 6, "150.c": 6, "25.a": 2, "160.a": 10, "160.b": 4, "160.c": 6}
    # That model rounds the rating of its single-phase loads to 2.4 kV, which adds 0.06 kW of loss.
    single = [row for row in _rows("ieee123_loads") if len(row["phases"]) == 1 and row["bus"] not in ("47", "48")]
    rounded = [f"load.{row['bus']}{row['phases']}.kv=2.4" for row in single]
    feeder = feeder_from("standing", commands(_rows, taps, constant_power=False) + rounded)
    flow = PowerFlow(feeder).solve(*nominal(feeder))
    assert flow.loss_kw[0] == pytest.approx(95.98, abs=0.005)
    assert flow.vm_pu.min() == pytest.approx(0.9792, abs=5e-5)


@pytest.mark.parametrize("script", [commands(_rows), commands(_rows, {"160.a": 8}, False), SMALL + BASES])
def test_random_unbalanced_loads_agree_with_opendss(script):
    feeder, rng, cases = feeder_from("any", script), np.random.default_rng(1), 40
    kw, kvar, extras = nominal(feeder)
    shape = (cases, len(feeder.buses))
    kw = kw * rng.uniform(0, 2, shape) + rng.uniform(-5, 10, shape)
    extras = Extras(
        extras.special_kva * rng.uniform(0, 2, (cases, len(feeder.special.kva))),
        rng.uniform(0, 20, shape) * (rng.random(shape) < 0.1),
        rng.uniform(0.95, 1.1, cases),
    )
    case = (kw, kvar * rng.uniform(0, 2, shape), extras)
    ours, theirs = PowerFlow(feeder).solve(*case).vm_pu, pickle.loads(pickle.dumps(feeder.referee)).solve(*case)
    assert ours.min() < 0.9 and ours.max() > 1.05
    assert np.abs(ours - theirs).max() < 1e-6 < feeder.referee.tolerance_pu == 1e-4


def test_a_circuit_is_read_as_opendss_solves_it():
    """The referee shares our reading of the loads, so here OpenDSS solves the circuit's own."""
    feeder = feeder_from("small", SMALL + BASES)
    flow = PowerFlow(feeder).solve(*nominal(feeder))
    with compiled([*SMALL, *BASES, f"batchedit load..* {ANY_VOLTAGE}"]) as engine:
        engine.Solution.Solve()
        vm_pu = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusMagPu(), strict=True))
        amperes = []
        for name, count in {"line.mv": 3, "transformer.t": 7, "line.street": 3, "line.spur": 1}.items():
            engine.Circuit.SetActiveElement(name)
            amperes += [a for at, a in enumerate(engine.CktElement.CurrentsMagAng()[: 2 * count : 2]) if at != 3]
        supplied_kw, loss_kw = -engine.Circuit.TotalPower()[0], engine.Circuit.Losses()[0] / 1000
    names = [f"{bus}.{'abc'.index(phase) + 1}" for bus, phase in zip(feeder.buses, feeder.phases, strict=True)]
    assert flow.vm_pu[0] == pytest.approx([vm_pu[name] for name in names], abs=1e-7)
    assert flow.current_a[0] == pytest.approx(amperes, abs=1e-4)
    assert flow.substation_kw[0] - flow.loss_kw[0] == pytest.approx(supplied_kw - loss_kw, abs=1e-3)
    assert feeder.gauges.rating_a[[0, 3, 6, 9]] == pytest.approx([120, 400 / 11 / 3**0.5, 1000 / 3**0.5, np.inf])
    assert (feeder.transformers, feeder.source_buses) == ((("m", "lv"),), ("s",))
    assert "dead" not in feeder.buses and "far" in feeder.notes[0]


@pytest.mark.parametrize(
    ("more", "said"),
    [
        (["new isource.i bus1=end amps=5", *BASES], "Isource.i"),
        (["new generator.g bus1=end kv=0.4 kw=5 model=2", *BASES], "Generator.g"),
        (["load.p.bus1=house.2.3", *BASES], "no source reaches"),
        (["new nonsense.x"], "OpenDSS"),
        ([], "no base voltage"),
    ],
)
def test_what_cannot_be_modelled_is_refused(more, said):
    with pytest.raises(ValueError, match=said):
        feeder_from("small", SMALL + more)


def test_a_case_with_no_solution_spoils_no_other():
    feeder = load_feeder("ieee123")
    kw, kvar, _ = nominal(feeder)
    case = (kw * [[1], [30], [1]], kvar * [[1], [30], [1]])
    ours = PowerFlow(feeder).solve(*case).vm_pu
    assert np.isnan(ours).all(axis=1).tolist() == [False, True, False]
    np.testing.assert_allclose(feeder.referee.solve(*case), ours, atol=1e-6)


def test_the_callers_folder_and_engine_are_left_alone(tmp_path, monkeypatch):
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "small.dss").write_text("\n".join(SMALL + BASES))
    monkeypatch.chdir(tmp_path)
    dss.Text.Command("new circuit.mine")
    feeder = feeder_from("small", [f'compile "{tmp_path}/model/small.dss"'])
    feeder.referee.solve(*nominal(feeder))
    assert Path.cwd() == tmp_path and {path.name for path in tmp_path.rglob("*")} == {"model", "small.dss"}
    assert dss.Circuit.Name() == "mine" and dss.Basic.AllowChangeDir()


def scenario(folder=None, cars=(), **keys):
    """Cars as (ev, bus, phase, hour of arrival), each for an hour."""
    table = {"network.feeder": "ieee123", "output": {"baseline": False, "optimum": False, "report": False}}
    if cars:
        rows = [f"{ev},{bus},{on},2026-01-14T{h:02}:00,2026-01-14T{h + 1:02}:00,1,7" for ev, bus, on, h in cars]
        (folder / "cars.csv").write_text("\n".join(["ev,bus,phase,arrival,departure,energy_kwh,max_kw", *rows]))
        table["fleet.sessions"] = folder / "cars.csv"
    return Scenario("two-stage", table | {name.replace("__", "."): value for name, value in keys.items()})


def placed(given):
    setup = prepare(given).setup
    return [(session.ev, setup.grid.feeder.labels[session.node]) for session in setup.sessions]


def test_a_named_phase_is_used_or_refused(tmp_path):
    cars = [("x", 1, "B", 9), ("y", 1, "3.0", 10), ("z", 114, "", 11)]
    assert placed(scenario(tmp_path, cars)) == [("x", "1.b"), ("y", "1.c"), ("z", "114.a")]
    for phase, said in (("b", "bus .?114.? has no phase .?b.?; write .?a"), ("n", "is not a phase")):
        with pytest.raises(InputError, match=said):
            prepare(scenario(tmp_path, [("x", 114, phase, 9)]))
    assert "balanced" in str(prepare(scenario(tmp_path, cars[:2], network__feeder="ieee33")).notes)


def test_cars_on_a_bus_with_no_neutral_go_between_phases(tmp_path):
    cars = [(f"ev{n}", 610, "", 9 + n) for n in range(3)]
    assert sorted(label for _, label in placed(scenario(tmp_path, cars))) == ["610.ab", "610.bc", "610.ca"]
    assert load_feeder("ieee123").ungrounded == ("610",)
    with pytest.raises(InputError, match=r"has no phase .?a.?; write .?ab or bc or ca"):
        prepare(scenario(tmp_path, [("x", 610, "a", 9)]))


def test_cars_with_no_phase_take_turns(tmp_path):
    cars = [(f"ev{9 - n}", 1, "", 9 + n) for n in range(6)]
    first = placed(scenario(tmp_path, cars))
    assert sorted(label for _, label in first) == ["1.a", "1.a", "1.b", "1.b", "1.c", "1.c"]
    later = placed(scenario(tmp_path, [("a", 1, "", 18), *cars, ("ev7", 1, "", 20)]))
    assert later[:6] == first and later[-1] == first[2]
    assert len({placed(scenario(tmp_path, cars, seed=seed))[0] for seed in range(5)}) > 1


def test_phase_shares():
    keys = {"fleet__size": 400, "fleet__home_share": 1, "fleet__work_share": 0}
    labels = list(dict(placed(scenario(fleet__phase_shares=[0.28, 0.35, 0.37], **keys))).values())
    assert [sum(label.endswith(phase) for label in labels) for phase in "abc"] == [112, 140, 148]
    feeder = load_feeder("ieee123")
    assert set(labels) == {label for label, kw in zip(feeder.labels, feeder.load_kw, strict=True) if kw > 0}
    for more, said in (
        ({"fleet__phase_shares": [0.5, 0.5]}, "three shares"),
        ({"network__feeder": "ieee33"}, "balanced"),
        ({"fleet__home_buses": ["114"]}, "no home bus has load on phase b"),
    ):
        with pytest.raises(InputError, match=said):
            prepare(scenario(**{"fleet__phase_shares": [0.3, 0.3, 0.4]} | more))


@pytest.mark.slow
def test_pso_and_ga_keep_every_phase_within_its_limits(tmp_path):
    """An evening in which the base load passes 500 A on phase a, with the stored powers solved again in OpenDSS."""
    result = run(scenario(fleet__size=150, time__start="2026-01-14T18:00", time__hours=5), out=tmp_path / "run")
    assert result.summary["violations"] == 0 < result.summary["base_violations"]
    assert set(result.sessions.phase[result.sessions.delivered_kwh > 0]) == set("abc")
    by_node = result.buses.groupby(["bus", "phase"]).ev_kw.sum() / 2
    by_car = result.sessions.groupby(["bus", "phase"]).delivered_kwh.sum()
    assert by_node.sub(by_car, fill_value=0).abs().max() < 1e-4

    def head_a(load_pu, cars):
        loads = [
            f"new load.car{n} phases=1 bus1={car.bus}.{'abc'.index(car.phase) + 1} kv=2.4 kw={car.kw} kvar=0"
            for n, car in enumerate(cars.itertuples())
        ]
        base = [f"batchedit load..* {ANY_VOLTAGE}"]

        def rows(name):
            scale = 0.876 * load_pu
            return [row | {key: scale * float(row[key]) for key in row.keys() & {"kw", "kvar"}} for row in _rows(name)]

        with compiled(commands(rows) + loads + base) as engine:
            engine.Solution.Solve()
            engine.Circuit.SetActiveElement("line.149/1")
            return np.array(engine.CktElement.CurrentsMagAng()[:6:2])

    charging = result.charging.merge(result.sessions[["session", "bus", "phase"]])
    assert head_a(1, charging[:0]) == pytest.approx([572, 365, 452], abs=0.5)
    for hour, load_pu in {18: 1.0, 19: 0.93, 20: 0.91, 21: 0.87, 22: 0.75}.items():
        allowed_a = np.maximum(head_a(load_pu, charging[:0]), 500)
        for minute in (10, 50):
            now = pd.Timestamp(f"2026-01-14T{hour}:{minute}Z")
            assert (head_a(load_pu, charging[(charging.start <= now) & (now < charging.end)]) < allowed_a + 1e-3).all()

    facts = Facts(result)
    assert "149/1" in phases.phases(facts) and "Voltage by phase" in render(result)
    assert facts.by_bus("ev_kw").sum(axis=1) == pytest.approx(result.grid.ev_kw.to_numpy())
    assert messages.mean_kw(facts).sum(axis=0) == pytest.approx(result.grid.ev_kw.to_numpy())

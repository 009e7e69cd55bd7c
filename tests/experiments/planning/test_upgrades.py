"""An upgraded feeder equals the feeder that a user would have written with those assets."""

import pandapower as pp
import pytest
from conftest import prepare
from pytest import approx

from evcoord.experiments import InputError, Scenario, run

BARE = {"time.hours": 2, "fleet.size": 0, "output": {"baseline": False, "optimum": False}}


def as_pandapower(path, kva=100, parallel=1, conductor=(0.6, 0.1, 140)):
    net = pp.create_empty_network()
    source, low, middle, end = (
        pp.create_bus(net, kv, name=name) for kv, name in zip((20, 0.4, 0.4, 0.4), "sabc", strict=True)
    )
    pp.create_ext_grid(net, source)
    pp.create_transformer_from_parameters(net, source, low, kva / 1000, 20, 0.4, 1, 4, kva / 400, 0.3, name="t")
    pp.create_line_from_parameters(net, low, middle, 0.2, 0.3, 0.08, 200, 0.2, name="ab", parallel=parallel)
    pp.create_line_from_parameters(net, middle, end, 0.1, *conductor[:2], 200, conductor[2] / 1000, name="bc")
    pp.create_load(net, end, 0.06, 0.01)
    pp.to_json(net, path.with_suffix(".json"))
    return path.with_suffix(".json")


def as_opendss(path, kva=100, parallel=1, conductor=(0.6, 0.1, 140)):
    r, x, amps = conductor
    first = f"r1={0.3 / parallel} x1={0.08 / parallel} r0={0.9 / parallel} x0={0.3 / parallel} c1={200 * parallel} c0=0"
    lines = [
        "New Circuit.s basekv=20 bus1=s mvasc3=500 mvasc1=500",
        f"New Transformer.t buses=[s a] conns=[delta wye] kvs=[20 0.4] kvas=[{kva} {kva}] xhl=4 %noloadloss=0.25",
        f"New Line.ab bus1=a bus2=b {first} length=0.2 units=km normamps={200 * parallel}",
        f"New Linecode.c r1={r} x1={x} r0={3 * r} x0={4 * x} c1=200 c0=100 units=km normamps={amps}",
        "New Line.bc bus1=b bus2=c linecode=c length=100 units=m",
        "New Load.c bus1=c.1 phases=1 kv=0.23 kw=15 pf=0.95 vminpu=0.5",
        "Set VoltageBases=[20 0.4]",
        "CalcVoltageBases",
    ]
    path.with_suffix(".dss").write_text("\n".join(lines))
    return path.with_suffix(".dss")


@pytest.mark.parametrize("write", [as_pandapower, as_opendss])
def test_upgrades_give_the_feeder_as_it_would_be_written(tmp_path, write):
    upgrades = [
        {"transformer": "t", "kva": 250},
        {"line": "line ab", "parallel": 2},
        {"line": "bc", "rating_a": 270, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.07},
    ]
    old, new = write(tmp_path / "old"), write(tmp_path / "new", 250, 2, (0.2, 0.07, 270))
    ours = run(Scenario({}, BARE | {"network": {"feeder": old, "upgrades": upgrades}}), out=tmp_path / "run")
    theirs, before = (run(Scenario({}, BARE | {"network.feeder": path})) for path in (new, old))
    assert ours.buses.vm_pu.tolist() == approx(theirs.buses.vm_pu, abs=1e-6)
    assert ours.branches.loading_pct.tolist() == approx(theirs.branches.loading_pct, abs=1e-3)
    assert ours.summary["loss_kwh"] == approx(theirs.summary["loss_kwh"], rel=1e-4)
    assert ours.summary["min_vm_pu"] > before.summary["min_vm_pu"] + 0.005
    assert run(tmp_path / "run" / "scenario.toml").summary["min_vm_pu"] == ours.summary["min_vm_pu"]


@pytest.mark.parametrize(
    ("feeder", "upgrade"),
    [("ieee33", {"line": "2/3", "parallel": 2}), ("houses449", {"transformer": "10/f1a", "kva": 200})],
)
def test_a_bundled_feeder_takes_upgrades_and_its_engine_confirms_them(feeder, upgrade):
    before, after = (
        run(Scenario({}, BARE | {"network": {"feeder": feeder, "upgrades": own}})) for own in ([], [upgrade])
    )
    assert (after.buses.vm_pu - before.buses.vm_pu).max() > 1e-3
    assert after.summary["verdict_difference_pu"] < 1e-6


def test_a_matpower_case_takes_a_second_line(tmp_path):
    case = """function mpc = two
    mpc.baseMVA = 10;
    mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 2 1 0 0 1 1 0 11 1 1.1 0.9];
    mpc.gen = [1 0 0 10 -10 1 10 1 10 0];
    mpc.branch = [1 2 {} {} 0 {} 0 0 0 0 1 -360 360];
    """
    for name, values in (("one", (0.1, 0.2, 3)), ("two", (0.05, 0.1, 6))):
        (tmp_path / f"{name}.m").write_text(case.format(*values))
    one = {"feeder": tmp_path / "one.m", "upgrades": [{"line": "1/2", "parallel": 2}]}
    ours, theirs = (run(Scenario({}, BARE | {"network": own})).summary for own in (one, {"feeder": tmp_path / "two.m"}))
    assert (ours["min_vm_pu"], ours["max_loading_pct"]) == approx((theirs["min_vm_pu"], theirs["max_loading_pct"]))
    with pytest.raises(InputError, match="no lengths"):
        prepare(Scenario({}, {"network": one | {"upgrades": [{"line": "1/2", "r_ohm_per_km": 1}]}}))


@pytest.mark.parametrize(
    ("upgrades", "words"),
    [
        ([{"line": "2/33", "parallel": 2}], "ieee33 has no line 2/33; did you mean"),
        ([{"transformer": "t", "kva": 100}], "has no transformer t; take that out"),
        ([{"line": "2/3"}], "give transformer and kva, or line and"),
        ([{"line": "2/3", "kva": 9}], "give transformer and kva, or line and"),
        ([{"line": "2/3", "rating_a": 400}], "takes only `parallel`"),
        ([{"line": "2/3", "parallel": 2}] * 2, "is there twice"),
    ],
)
def test_bad_upgrades_are_refused(upgrades, words):
    with pytest.raises(InputError, match=words):
        prepare(Scenario({}, {"network.upgrades": upgrades}))

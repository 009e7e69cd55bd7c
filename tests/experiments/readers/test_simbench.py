"""SimBench grids against the package's own absolute profiles, and pandapower's solution of them."""

import copy
import sys

import numpy as np
import pandapower as pp
import pytest
import simbench
from conftest import prepare

from evcoord.experiments import InputError, Scenario, run

CODE = "1-LV-rural1--2-sw"
KEYS = {"network.feeder": f"simbench:{CODE}", "time.zone": "Europe/Berlin", "time.step_minutes": 15, "fleet.size": 2}


NOON = {"time.start": "2016-07-01T12:00", "time.hours": 0.25}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture(scope="module")
def net():
    return simbench.get_simbench_net(CODE)


def inputs_at_noon(feeder, **keys):
    return prepare(Scenario(settings=KEYS | NOON | {"network.feeder": str(feeder)} | keys))


def solved_at_noon(net):
    """A copy, by SimBench's own powers and with its taps applied."""
    net, row = copy.deepcopy(net), net.profiles["load"].time.tolist().index("01.07.2016 12:00")
    for (kind, column), table in simbench.get_absolute_values(net, profiles_instead_of_study_cases=True).items():
        if len(net[kind]):
            net[kind][column] = table.loc[row]
    net.trafo["tap_changer_type"] = "Ratio"
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net


def assert_same_flow(grid, solved):
    vm_pu = solved.res_bus.vm_pu.set_axis(solved.bus.name)[list(grid.feeder.buses)]
    assert grid.base_flow.vm_pu[0] == pytest.approx(vm_pu.to_numpy(), abs=1e-8)
    assert grid.base_flow.loss_kw[0] == pytest.approx(-1000 * solved.res_bus.p_mw.sum(), abs=1e-4)


@pytest.fixture(scope="module")
def theirs(net):
    """The quarter hours' labels, and kVA by bus."""
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    kva = {name: np.zeros(len(net.profiles["load"]), complex) for name in net.bus.name}
    for (kind, column), table in values.items():
        for index, mw in table.items():
            factor = (-1000 if "gen" in kind else 1000) * (1j if column == "q_mvar" else 1)
            kva[net.bus.name[net[kind].bus[index]]] += factor * mw.to_numpy()
    return net.profiles["load"].time.tolist(), kva


@pytest.mark.parametrize(
    ("start", "label"),
    [
        ("2016-03-26T12:00", "26.03.2016 12:00"),
        ("2016-10-29T12:00", "29.10.2016 12:00"),
        ("2026-07-15T08:00", "13.07.2016 08:00"),  # both are Wednesdays
    ],
)
def test_the_base_load_is_the_profiles(theirs, start, label):
    labels, kva = theirs
    grid, first = prepare(Scenario("two-stage", KEYS | {"time.start": start})).setup.grid, labels.index(label)
    expected = np.column_stack([kva[bus][first : first + 96] for bus in grid.feeder.buses])
    assert np.abs(grid.base_kw + 1j * grid.base_kvar - expected).max() < 1e-6


@pytest.mark.parametrize("scenario", [1, 2])
@pytest.mark.parametrize("name", ["rural1", "rural2", "rural3", "semiurb4", "semiurb5", "urban6"])
def test_a_step_is_pandapowers_with_the_taps_applied(name, scenario, monkeypatch):
    code = f"1-LV-{name}--{scenario}-sw"
    net = simbench.get_simbench_net(code)
    solved = solved_at_noon(net)
    monkeypatch.setattr(simbench, "get_simbench_net", {code: net}.get)  # It takes seconds to load.
    inputs = inputs_at_noon(f"simbench:{code}")
    assert_same_flow(inputs.setup.grid, solved)
    assert not inputs.warnings
    if code == CODE:
        assert inputs.setup.grid.base_flow.vm_pu.max() == pytest.approx(1.0504, abs=5e-5)


def test_a_saved_net_keeps_its_profiles_and_warns_of_its_tap(net, tmp_path):
    net = copy.deepcopy(net)
    net.trafo["sn_mva"] = 0.4
    pp.to_json(net, tmp_path / "saved.json")
    inputs = inputs_at_noon(tmp_path / "saved.json")
    assert_same_flow(inputs.setup.grid, solved_at_noon(net))
    assert "tap_changer_type" in inputs.warnings[0]


def test_chargers_heat_pumps_and_storage_can_be_left_out(net):
    evening = {"time.start": "2016-01-14T00:00", "time.hours": 24}
    first, values = 13 * 96, simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    load_kw, storage_kw = (1000 * values[kind, "p_mw"][first : first + 96] for kind in ("load", "storage"))
    expected_kw = {
        "chargers": load_kw.loc[:, net.load.profile.str.contains("LS_")],
        "heat_pumps": load_kw.loc[:, net.load.profile.str.contains("Parallel|Alternative")],
        "storage": storage_kw,
    }
    all_kw = inputs_at_noon(f"simbench:{CODE}", **evening).setup.grid.base_total_kw
    for use, kw in expected_kw.items():
        grid = inputs_at_noon(f"simbench:{CODE}", **evening, **{"load.leave_out": [use]}).setup.grid
        assert kw.abs().sum().sum() > 1
        assert all_kw - grid.base_total_kw == pytest.approx(kw.sum(axis=1).to_numpy(), abs=1e-6)


def test_only_houses_become_synthetic_households(net):
    notes = " ".join(inputs_at_noon(f"simbench:{CODE}", **{"load.household_kwh": 4000}).notes)
    houses = net.load.profile.str.startswith("H0").sum()
    assert f"residential load: {houses} on their own series" in notes and "chargers: 7 on the file's" in notes


def test_the_verdict_holds_without_chargers_that_follow_the_voltage(net, tmp_path):
    net = copy.deepcopy(net)
    net.profiles = {name: table[17_400:17_600] for name, table in net.profiles.items()}
    net.load["const_z_p_percent"] = 50.0
    pp.to_json(net, tmp_path / "saved.json")
    grid = inputs_at_noon(tmp_path / "saved.json", **{"load.leave_out": ["chargers"]}).setup.grid
    cases = grid.cases(np.zeros(grid.base_kw.shape), np.arange(1))
    assert grid.feeder.referee.solve(*cases) == pytest.approx(grid.base_flow.vm_pu, abs=1e-8)
    with pytest.raises(InputError, match=r"its profiles cover 2\.08\d* days from 2016-06-30"):
        inputs_at_noon(tmp_path / "saved.json", **{"time.start": "2016-01-14T00:00"})


def test_a_stored_run_repeats_and_a_wrong_code_is_named(tmp_path):
    keys = {"policy": {"allocator": "proportional", "scheduler": "llf"}, "output": {"optimum": False, "report": False}}
    first = run(Scenario("two-stage", KEYS | keys), out=tmp_path / "run")
    assert run(tmp_path / "run/scenario.toml").grid.equals(first.grid)
    with pytest.raises(InputError, match="1-LV-rural1--0-sw"):
        prepare(Scenario("two-stage", {"network.feeder": "simbench:1-LV-rural1-0-sw"}))


def test_without_the_package_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "simbench", None)
    with pytest.raises(InputError, match=r"evcoord\[simbench\]"):
        prepare(Scenario("two-stage", {"network.feeder": "simbench:1-LV-rural2--0-sw"}))

"""SimBench grids against the package's own absolute profiles."""

import sys

import numpy as np
import pytest
from conftest import prepare

from evcoord.experiments import InputError, Scenario, run

CODE = "1-LV-rural1--2-sw"
KEYS = {"network.feeder": f"simbench:{CODE}", "time.zone": "Europe/Berlin", "time.step_minutes": 15, "fleet.size": 2}


@pytest.fixture(scope="module")
def theirs():
    """The quarter hours' labels, and kVA by bus."""
    simbench = pytest.importorskip("simbench")
    net = simbench.get_simbench_net(CODE)
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    kva = {name: np.zeros(len(net.profiles["load"]), complex) for name in net.bus.name}
    for (kind, column), table in values.items():
        for index, mw in table.items():
            factor = (-1000 if "gen" in kind else 1000) * (1j if column == "q_mvar" else 1)
            kva[net.bus.name[net[kind].bus[index]]] += factor * mw.to_numpy()
    return net.profiles["load"].time.tolist(), kva


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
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


@pytest.mark.slow
def test_a_stored_run_repeats_and_a_wrong_code_is_named(tmp_path):
    pytest.importorskip("simbench")
    keys = {"policy": {"allocator": "proportional", "scheduler": "llf"}, "output": {"optimum": False, "report": False}}
    first = run(Scenario("two-stage", KEYS | keys), out=tmp_path / "run")
    assert run(tmp_path / "run/scenario.toml").grid.equals(first.grid)
    with pytest.raises(InputError, match="1-LV-rural1--0-sw"):
        prepare(Scenario("two-stage", {"network.feeder": "simbench:1-LV-rural1-0-sw"}))


@pytest.mark.slow
def test_without_the_package_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "simbench", None)
    with pytest.raises(InputError, match=r"evcoord\[simbench\]"):
        prepare(Scenario("two-stage", {"network.feeder": "simbench:1-LV-rural2--0-sw"}))

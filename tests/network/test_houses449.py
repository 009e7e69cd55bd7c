"""The 449-node network and its fleet, against the study's figures and a pandapower net built here."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from conftest import prepare

from evcoord.experiments import Scenario, run

DATA = Path(__file__).parents[2] / "network" / "feeders" / "data"
PLAIN = {
    "network": {"feeder": "houses449", "aggregators": "single"},
    "time": {"start": "2026-01-14T16:00", "step_minutes": 60},
    "policy": {"allocator": "proportional", "scheduler": "fcfs"},
    "output": {"baseline": False, "optimum": False, "report": False},
}


def solved(base_kw, ev_kw):
    """A net with real transformers. Both loads are series by bus name."""
    net = pp.create_empty_network()
    names = [*map(str, range(1, 32)), *(f"f{n}{house}" for n in range(1, 23) for house in "abcdefghijklmnopqrs")]
    at = dict(zip(names, pp.create_buses(net, 449, [23.0] * 31 + [0.415] * 418), strict=True))
    pp.create_ext_grid(net, at["1"])
    mv, lv = (pd.read_csv(DATA / f"houses449_{level}.csv", dtype={"from": str, "to": str}) for level in ("mv", "lv"))
    lines = pd.concat([mv, *(lv.assign(**{end: f"f{n}" + lv[end] for end in ("from", "to")}) for n in range(1, 23))])
    ends = (lines[end].map(at).to_numpy() for end in ("from", "to"))
    pp.create_lines_from_parameters(net, *ends, 1.0, lines.r_ohm.to_numpy(), lines.x_ohm.to_numpy(), 0.0, 1.0)
    vk_percent = 100 * 0.0654 / (0.415**2 / 0.1)
    for n in range(1, 23):
        pp.create_transformer_from_parameters(net, at[str(9 + n)], at[f"f{n}a"], 0.1, 23, 0.415, 0, vk_percent, 0, 0)
    p_mw, q_mvar = (base_kw + ev_kw)[names] / 1000, base_kw[names] * np.tan(np.arccos(0.9)) / 1000
    pp.create_loads(net, list(at.values()), p_mw.to_numpy(), q_mvar.to_numpy())
    pp.runpp(net, numba=False, init="flat")
    return net


def evening(folder, **keys):
    """An hour at the peak in which four cars near the transformer of feeder 3 want 30 kW each."""
    rows = [f"{bus},2026-01-14T18:00,2026-01-14T19:00,100,30" for bus in ("f3a", "f3a", "f3a", "f3b")]
    (folder / "cars.csv").write_text("\n".join(["bus,arrival,departure,energy_kwh,max_kw", *rows]))
    own = {"fleet.sessions": folder / "cars.csv", "time": {"start": "2026-01-14T18:00", "hours": 1, "step_minutes": 60}}
    result = run(Scenario(settings=PLAIN | own | {"limits": keys}))
    buses = result.buses.set_index("bus")
    return result, solved(buses.base_kw, buses.ev_kw)


def test_the_day_without_cars():
    summary = run(Scenario(settings=PLAIN | {"fleet.size": 0})).summary
    assert summary["substation_peak_kw"] == pytest.approx(837, abs=0.5)
    assert summary["min_vm_pu"] == pytest.approx(0.923, abs=5e-4)
    assert summary["base_violations"] == 0


def test_a_transformer_is_filled_to_its_limit_and_no_further(tmp_path):
    result, net = evening(tmp_path, substation_kw="none", loading_pct=70, v_min_pu=0.8)
    assert result.branches.loading_pct.tolist() == pytest.approx(net.res_trafo.loading_percent.tolist(), abs=1e-3)
    assert 69 < net.res_trafo.loading_percent[2] <= 70 + 1e-3
    assert result.branches.instant_loading_pct.max() <= 70 + 1e-4
    assert result.summary["violations"] == 0
    assert "the loading limit of transformer 12/f3a (loading_pct = 70)" in result.explain("dno")


def test_the_substation_limit_counts_the_losses(tmp_path):
    result, net = evening(tmp_path, substation_kw=860, v_min_pu=0.8)
    assert 859 < 1000 * net.res_ext_grid.p_mw[0] <= 860 + 1e-3
    assert result.summary["substation_peak_kw"] <= 860 + 1e-4
    assert result.summary["violations"] == 0
    assert "the substation's demand limit (substation_kw = 860)" in result.explain("dno")


@pytest.mark.parametrize(("share", "cars"), [(1, 12), (0.75, 9), (0.5, 6), (0.25, 3)])
def test_every_feeder_has_the_same_share_of_the_fleet(share, cars):
    setup = prepare(Scenario(settings=PLAIN | {"fleet": {"sessions": "houses", "share": share}})).setup
    streets = pd.Series([setup.grid.feeder.buses[session.node][:-1] for session in setup.sessions])
    assert streets.value_counts().to_dict() == {f"f{n}": cars for n in range(1, 23)}


def test_the_fleet_asks_for_the_energy_of_the_study():
    setup = prepare(Scenario(settings=PLAIN | {"fleet": {"sessions": "houses", "efficiency": 0.9}})).setup
    assert sum(session.energy_kwh for session in setup.sessions) == pytest.approx(2488, abs=0.5)

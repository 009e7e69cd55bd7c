"""The largest new load at a bus, against pandapower and against cases worked by hand."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from conftest import prepare
from pytest import approx

from evcoord.experiments import InputError, Scenario, connect
from evcoord.experiments.cli.app import main


def largest_kw(fits, high_kw):
    low_kw = 0.0
    while high_kw - low_kw > 2e-4 * high_kw + 0.01:
        middle_kw = (low_kw + high_kw) / 2
        low_kw, high_kw = (middle_kw, high_kw) if fits(middle_kw) else (low_kw, middle_kw)
    return low_kw


@pytest.mark.slow
def test_each_bus_of_cigre_mv_agrees_with_a_bisection_in_pandapower(tmp_path):
    (tmp_path / "shape.csv").write_text("time,load_pu\n00:00,0.4\n18:00,0.8\n20:00,0.6\n")
    keys = {"network.feeder": "cigre_mv", "load.shapes.residential": tmp_path / "shape.csv"}
    table = connect(Scenario({}, keys)).table
    net = pandapower.networks.create_cigre_network_mv()
    net.load.scaling = 0.8
    new = pp.create_load(net, 0, 0.0)

    def fits(kw):
        net.load.loc[new, "p_mw"] = kw / 1000
        try:
            pp.runpp(net, numba=False)
        except pp.LoadflowNotConverged:
            return False
        loadings = pd.concat([net.res_line.loading_percent, net.res_trafo.loading_percent])
        return net.res_bus.vm_pu.between(0.9, 1.1).all() and loadings.max() <= 100

    assert (table.firm_kw[0], table.limit[0]) == (np.inf, "none")
    for bus, row in table[1:].iterrows():
        net.load.loc[new, "bus"] = bus
        assert row.firm_kw == approx(largest_kw(fits, 20_000), rel=1e-3)
        assert row.time.hour == 18


def test_a_flexible_connection_loses_what_does_not_fit(small, tmp_path):
    """There is room for 100 kW, but for 40 kW from 01:00 to 03:00, and a car takes 10 in the first two hours."""
    base_kw = 3715 / 2
    limit = [{"kw": base_kw + 100}, {"kw": base_kw + 40, "start": "01:00", "end": "03:00"}]
    scenario = small([("a", 5, "00:00", "02:00", 20, 10)], limits__grid_kw=limit, fleet__efficiency=1)
    (row,) = connect(scenario, ["2"], kw=70, out=tmp_path / "out").table.to_dict("records")
    assert (row["firm_kw"], row["curtailed_h"], row["curtailed_kwh"]) == approx((40, 2, 60), abs=0.01)
    assert "grid_kw" in row["limit"]
    assert list(pd.read_csv(tmp_path / "out" / "connections.csv"))[:3] == ["bus", "firm_kw", "limit"]
    (row,) = connect(scenario, ["2"], kw=70, with_cars=True).table.to_dict("records")
    assert (row["firm_kw"], row["curtailed_kwh"]) == approx((30, 70), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"network.feeder": "kb_extrem_landnetz_freileitung_trafo", "load.household_kwh": 4000},
        {"network.feeder": "cigre_lv", "load.household_kwh": 30_000, "sites.s": {"bus": "Bus R18", "pv_kw": 250}},
        {"network.feeder": "ieee123", "load.scale": 0.5},
        {"limits": {"v_min_pu": 0, "grid_kw": "none", "residential_kw": "none", "commercial_kw": "none"}},
    ],
)
def test_the_answer_fits_in_every_step_and_a_little_more_does_not(keys):
    scenario = Scenario({}, keys)
    grid = prepare(scenario).setup.grid
    steps = np.arange(len(grid.base_kw))

    def fits(bus, kw):
        load_kw, nodes = np.zeros(grid.base_kw.shape), grid.feeder.sockets[bus]
        load_kw[:, nodes] = kw / len(nodes)
        slack = grid.slack(load_kw, steps)
        return not (np.isnan(slack).any() or grid.broken(slack).any())

    table = connect(scenario).table
    for row in table[np.isfinite(table.firm_kw)].itertuples():
        assert fits(row.bus, 0.999 * row.firm_kw), row
        assert not fits(row.bus, 1.002 * row.firm_kw + 0.01), row


def test_a_base_load_that_breaks_a_limit_leaves_no_room_and_says_so(capsys, tmp_path):
    with pytest.raises(SystemExit, match="0"):
        main(["connect", "--at", "18", "--set", "load.scale=1.15", "--out", str(tmp_path / "out")])
    assert "The base load alone" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out" / "connections.csv").firm_kw.tolist() == [0]


@pytest.mark.parametrize(("given", "words"), [({"at": ["99"]}, "--at: there is no bus 99"), ({"kw": -1}, "above 0")])
def test_bad_questions_are_refused(given, words):
    with pytest.raises(InputError, match=words):
        connect(**given)

"""pandapower nets with asymmetric elements, against `runpp_3ph` on the original net and against Kirchhoff's law."""

import numpy as np
import pandapower as pp
import pytest

from evcoord.experiments import Scenario, run
from evcoord.network.engines.pandapower.feeder import feeder_from
from evcoord.network.flow.nominal import nominal_flow

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
ZERO = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 100}


def street(group="Dyn", shift=150):
    net = pp.create_empty_network()
    pp.create_buses(net, 6, [20, 0.4, 0.4, 0.4, 0.4, 0.4], name=["mv", "lv", "mid", "end", "fused", "dead"])
    pp.create_ext_grid(net, 0, 1.02, s_sc_max_mva=20, rx_max=0.2, r0x0_max=0.2, x0x_max=1.5)
    zero = {"vk0_percent": 4, "vkr0_percent": 1.2, "mag0_percent": 100, "mag0_rx": 0, "si0_hv_partial": 0.9}
    pp.create_transformer_from_parameters(net, 0, 1, 0.16, 20, 0.4, 1.2, 4, 0.4, 0.3, shift, vector_group=group, **zero)
    for start, end in ((1, 2), (2, 3), (3, 5)):
        pp.create_line_from_parameters(net, start, end, 0.15, 0.2, 0.08, 250, 0.27, **ZERO)
    pp.create_switch(net, 3, 4, "b")
    pp.create_switch(net, 5, 2, "l", closed=False)
    pp.create_load(net, 2, 0.015, 0.004)
    pp.create_asymmetric_load(net, 3, 0.012, 0.002, 0, 0.003, -0.003, 0, scaling=1.5)
    pp.create_asymmetric_load(net, 2, 0.001, 0.009, 0, 0, 0.002, 0, type="delta")
    pp.create_asymmetric_sgen(net, 4, 0, 0, 0.004, name="pv roof")
    return net


@pytest.mark.parametrize(("group", "shift"), [("Dyn", 150), ("YNyn", 0)])
def test_the_flow_is_that_of_runpp_3ph(group, shift):
    net = street(group, shift)
    feeder = feeder_from("net", net)
    flow = nominal_flow(feeder)
    pp.runpp_3ph(net, numba=False)
    assert flow.vm_pu[0] == pytest.approx(net.res_bus_3ph.filter(like="vm_")[:5].to_numpy().ravel(), abs=1e-5)
    lost_mw = sum(net[f"res_{kind}_3ph"].filter(regex="^pl_|^p_._l_").sum().sum() for kind in ("line", "trafo"))
    assert flow.loss_kw[0] == pytest.approx(1000 * lost_mw, rel=0.005)
    amperes = dict(zip(feeder.gauges.names, flow.current_a[0], strict=True))
    for phase in "abc":  # Nothing else is on the busbar.
        assert amperes[f"transformer 0 (lv).{phase}"] == pytest.approx(amperes[f"line 0.{phase}"], rel=1e-3)
    assert amperes["line 1.a"] == pytest.approx(abs(18 + 4.5j) / (0.4 / 3**0.5 * flow.vm_pu[0, 9]), rel=1e-3)


def test_a_run_with_cars_and_equipment_is_confirmed(tmp_path):
    pp.to_json(street(), tmp_path / "net.json")
    network = {"feeder": tmp_path / "net.json", "tap_positions": 3, "capacitors_kvar": {"end": 9}}
    keys = {"network": network, "fleet": {"size": 12, "three_phase_kw": 7}, "time.step_minutes": 240}
    keys |= {"policy": {"allocator": "proportional", "scheduler": "llf"}, "output.optimum": False}
    done = run(Scenario("two-stage", keys | {"limits.v_min_pu": 0.98}))
    assert done.summary["control_actions"] > 0
    assert done.summary["verdict_difference_pu"] < 1e-6
    assert np.isin(done.sessions.phase, ["a", "b", "c", "abc"]).all()


def test_what_three_phases_cannot_hold_is_refused_by_name():
    net = street("Yzn")
    pp.create_storage(net, 2, 0.01, 0.02, name="battery")
    net.line.loc[1, "r0_ohm_per_km"] = np.nan
    with pytest.raises(ValueError, match=r"storage 0 \(battery\).*Dyn or YNyn.*line 1: .*r0_ohm_per_km"):
        feeder_from("net", net)

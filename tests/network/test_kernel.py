"""Taps, held voltages and nodes between or on several phases, against pandapower and Ohm's law."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from evcoord.network import load_feeder
from evcoord.network.controls import Control, Holder
from evcoord.network.feeder import GROUND, Extras
from evcoord.network.flow.solver import PowerFlow
from evcoord.network.flow.three_phase import with_three_phase_nodes


def solved(feeder, extras=None, more_kw=0.0):
    return PowerFlow(feeder).solve((feeder.load_kw + more_kw)[None], feeder.load_kvar[None], extras or Extras(), True)


@pytest.mark.parametrize("ends", [(0, 1), (5, 6)])
@pytest.mark.parametrize("stiffer", [1, 1e4])
def test_a_tap_gives_what_its_own_admittance_matrix_gives(ends, stiffer):
    feeder, block = load_feeder("ieee33"), np.ix_(ends, ends)
    line = -feeder.admittance[ends] * np.array([[1, -1], [-1, 1]])
    ratio = np.array([[1, 1], [1, 1 / 1.08]])
    admittance = stiffer * ratio[:, :, None] * line * ratio[:, None]

    def at(position):
        matrix = feeder.admittance.tolil()
        matrix[block] = matrix[block].toarray() + admittance[position] - line
        return replace(feeder, admittance=matrix.tocsr())

    control = Control(name="tap", ends=np.array(ends), admittance=admittance, ratio=ratio, rest=0)
    ours, exact = solved(replace(at(0), controls=(control,)), Extras(positions=np.array([[1]]))), solved(at(1))
    assert ours.vm_pu[0, 17] > 0.98
    assert ours.vm_pu == pytest.approx(exact.vm_pu, abs=1e-8)
    assert ours.loss_kw == pytest.approx(exact.loss_kw, abs=1e-2)


@pytest.mark.parametrize("most_kvar", [300, 5000])
def test_generators_hold_their_voltage_as_in_pandapower(most_kvar):
    net, targets = pandapower.networks.case33bw(), {17: 0.97, 15: 0.965, 32: 0.96}
    for bus, vm_pu in targets.items():
        pp.create_gen(net, bus, 0.0, vm_pu, min_q_mvar=-most_kvar / 1000, max_q_mvar=most_kvar / 1000)
    pp.runpp(net, enforce_q_lims=True, numba=False, tolerance_mva=1e-10)
    holders = tuple(Holder(str(bus), (bus,), vm_pu, -most_kvar, most_kvar) for bus, vm_pu in targets.items())
    ours = solved(replace(load_feeder("ieee33"), holders=holders))
    assert ours.vm_pu[0] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)


def test_a_node_between_phases_draws_its_power_across_them():
    plain = load_feeder("ieee123")
    a, b = plain.nodes_of["76"][:2]
    across, across_pu = np.full(len(plain.buses), GROUND), np.ones(len(plain.buses))
    across[a], across_pu[a] = plain.junctions[b], 3**0.5
    feeder = replace(plain, load_kw=0 * plain.load_kw, load_kvar=0 * plain.load_kw, across=across, across_pu=across_pu)
    flow = solved(feeder, more_kw=100.0 * (np.arange(len(across)) == a))
    volts = flow.phasors_pu[0]
    one, other = plain.junctions[[a, b]]
    drawn = -(plain.admittance @ volts)
    assert (volts[one] - volts[other]) * drawn[one].conj() == pytest.approx(100, abs=1e-3)
    assert drawn[other] == pytest.approx(-drawn[one], abs=1e-3)
    assert flow.vm_pu[0, a] == pytest.approx(abs(volts[one] - volts[other]) / 3**0.5)


def test_a_three_phase_node_loads_each_phase_with_a_third():
    plain = load_feeder("ieee123")
    feeder, own = with_three_phase_nodes(plain, ["76"]), plain.nodes_of["76"]
    ours = solved(feeder, more_kw=90.0 * (np.array(feeder.labels) == "76.abc")).vm_pu[0]
    kw = plain.load_kw + 30.0 * np.isin(np.arange(len(plain.buses)), own)
    theirs = plain.referee.solve(kw[None], plain.load_kvar[None])[0]
    assert ours == pytest.approx([*theirs, theirs[own].min()], abs=1e-6)

"""IEEE-33 solved with none of the product's code. Loads are arrays over buses 1 to 33."""

from functools import cache

import numpy as np
import pandapower as pp
from pandapower.networks import case33bw


@cache
def _net():
    return case33bw()


@cache
def _nominal():
    nominal = np.zeros((2, 33))
    nominal[:, _net().load.bus] = 1000 * _net().load[["p_mw", "q_mvar"]].to_numpy().T
    return nominal


def loads(scale=1.0, buses=(), kw=()):
    """kW and kvar of the scaled nominal load, with cars drawing `kw` at `buses`."""
    load_kw, load_kvar = scale * _nominal()
    np.add.at(load_kw, [int(bus) - 1 for bus in buses], kw)
    return load_kw, load_kvar


def newton(load_kw, load_kvar):
    """Voltages and loss in kW from pandapower, from a flat start."""
    _nominal()
    net = _net()
    net.load["p_mw"], net.load["q_mvar"] = load_kw[net.load.bus] / 1000, load_kvar[net.load.bus] / 1000
    pp.runpp(net, numba=False, tolerance_mva=1e-10, init="flat")
    return net.res_bus.vm_pu.to_numpy().copy(), 1000 * net.res_line.pl_mw.sum()


@cache
def _shared_impedance_pu():
    path, lines = np.zeros((33, 32)), _net().line[_net().line.in_service]
    for index, line in enumerate(lines.itertuples()):
        path[line.to_bus] = path[line.from_bus]
        path[line.to_bus, index] = 1
    ohm = ((lines.r_ohm_per_km + 1j * lines.x_ohm_per_km) * lines.length_km).to_numpy()
    return path * ohm @ path.T / (1000 * 12.66**2)


def sweep(load_kw, load_kvar):
    """Voltages of many cases from the impedances of the lines, where pandapower would be too slow."""
    voltage = np.ones(np.shape(load_kw), complex)
    for _ in range(40):
        voltage = 1 - np.conj((load_kw + 1j * load_kvar) / voltage) @ _shared_impedance_pu()
    return np.abs(voltage)

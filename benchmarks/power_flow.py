"""Our batched power flow beside power-grid-model's, on one core: python benchmarks/power_flow.py

It needs `pip install power-grid-model`. Both get the same cases and return every voltage; the quickest of the peer's
exact methods counts, at its own default tolerance, which is looser than ours.
"""

import timeit

import numpy as np
import power_grid_model as pgm

from evcoord.network import load_feeder
from evcoord.network.flow.solver import PowerFlow

VOLTS = 10_000
"""The admittances are per unit, so the peer can have one voltage level."""


def peer_model(feeder):
    nodes, admittance = len(feeder.buses), feeder.admittance.tocoo()
    upper = admittance.row < admittance.col
    ohm = -(VOLTS**2) / (1000 * admittance.data[upper])
    ids = iter(np.split(np.arange(2 * nodes + len(ohm) + 1), np.cumsum([nodes, len(ohm), nodes])))
    ends = {"from_node": admittance.row[upper], "to_node": admittance.col[upper], "from_status": 1, "to_status": 1}
    parts = {
        "node": {"u_rated": VOLTS},
        "line": {**ends, "r1": ohm.real, "x1": ohm.imag, "c1": 0, "tan1": 0},
        "sym_load": {"node": np.arange(nodes), "status": 1, "type": 0, "p_specified": 0, "q_specified": 0},
        "source": {"node": 0, "status": 1, "u_ref": 1, "sk": 1e20},
    }
    data = {}
    for (kind, values), own in zip(parts.items(), ids, strict=True):
        data[kind] = pgm.initialize_array("input", kind, len(own))
        for name, value in {"id": own, **values}.items():
            data[kind][name] = value
    return pgm.PowerGridModel(data)


def compare(name, cases):
    feeder = load_feeder(name)
    scale = np.random.default_rng(0).uniform(0.3, 1.2, (cases, len(feeder.buses)))
    kw, kvar = scale * feeder.load_kw, scale * feeder.load_kvar
    ours, theirs = PowerFlow(feeder), peer_model(feeder)
    update = {"sym_load": {"p_specified": 1000 * kw, "q_specified": 1000 * kvar}}

    def peer(method):
        options = {"calculation_method": method, "threading": -1, "output_component_types": {"node": ["u_pu"]}}
        return theirs.calculate_power_flow(update_data=update, **options)["node"]["u_pu"]

    difference_pu = np.abs(ours.solve(kw, kvar).vm_pu - peer("iterative_current")).max()
    solvers = [lambda: ours.solve(kw, kvar), lambda: peer("iterative_current"), lambda: peer("newton_raphson")]
    us = 1e6 / cases * np.min([[timeit.timeit(solver, number=1) for solver in solvers] for _ in range(9)], axis=0)
    print(
        f"{name}: evcoord {us[0]:.2f} µs a flow, power-grid-model {us[1:].min():.1f} µs, "
        f"ratio {us[1:].min() / us[0]:.1f}; voltages differ by {difference_pu:.0e} pu"
    )


if __name__ == "__main__":
    compare("ieee33", 5000)
    compare("houses449", 500)

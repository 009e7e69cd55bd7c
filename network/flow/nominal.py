"""A feeder as its source gives it: all load and generation at their nominal power."""

import numpy as np

from ..devices import GROUND, Device, apart
from ..feeder import Extras, Feeder
from .solver import Flow, PowerFlow


def nominal_flow(feeder: Feeder) -> Flow:
    special_kva = feeder.special.kva[None]
    kva = feeder.load_kw + 1j * feeder.load_kvar - feeder.special.at_nodes(special_kva, len(feeder.buses))
    kva = kva - sum(feeder.generation_kva.values())
    try:
        return PowerFlow(feeder).solve(kva.real, kva.imag, Extras(special_kva), phasors=True)
    except RuntimeError:
        raise ValueError("its admittance matrix is singular; look for a line or transformer with no data") from None


def drawn_kva(feeder: Feeder, device: Device, flow: Flow) -> complex:
    """What it draws at the voltages of the `nominal_flow`."""
    assert flow.phasors_pu is not None
    total_kva = 0j
    for part in device.parts:
        across_pu = flow.vm_pu[0, part.node]
        if part.other != GROUND:
            across_pu = abs(np.diff(flow.phasors_pu[0, feeder.junctions[list(part.nodes)]])[0])
            across_pu /= 1.0 if feeder.across_pu is None else feeder.across_pu[part.node]
        total_kva += apart(device.kva, part.share) * (across_pu / part.nominal_pu) ** part.exponent
    return total_kva

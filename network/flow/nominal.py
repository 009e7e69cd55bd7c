"""A feeder as its source gives it: all load and generation at their nominal power."""

import numpy as np

from ..arrays import Floats
from ..feeder import Extras, Feeder
from .solver import Flow, PowerFlow


def nominal_flow(feeder: Feeder) -> Flow:
    special_kva = feeder.special.kva[None]
    kva = feeder.load_kw + 1j * feeder.load_kvar - feeder.special.at_nodes(special_kva, len(feeder.buses))
    kva = kva - sum(feeder.generation_kva.values())
    try:
        return PowerFlow(feeder).solve(kva.real, kva.imag, Extras(special_kva))
    except RuntimeError:
        raise ValueError("its admittance matrix is singular; look for a line or transformer with no data") from None


def confirm_reading(feeder: Feeder, theirs_pu: Floats) -> None:
    """A run's referee is given the loads as we read them, so this compares with its solution of the source itself."""
    difference_pu = np.abs(nominal_flow(feeder).vm_pu[0] - theirs_pu)
    if difference_pu.max() > feeder.referee.tolerance_pu:
        raise ValueError(
            f"{feeder.referee.name} differs from evcoord by {difference_pu.max():.1e} pu at bus "
            f"{feeder.labels[difference_pu.argmax()]}, so something there is not modelled; simplify what it connects"
        )

"""The independent check: the feeder's own engine solves a result again."""

import numpy as np

from ..arrays import Floats, Ints
from ..feeder import Extras, Referee

_ORDINARY_PU = 0.3
"""A solution this close to 1 pu is far from collapse, so we should have found it."""


class VerdictError(RuntimeError):
    """The referee disagrees with our power flow, so no figure of the run can be trusted."""


def confirm(referee: Referee, cases: tuple[Floats, Floats, Extras], steps: Ints, vm_pu: Floats) -> float:
    """The largest difference in pu between `vm_pu` and the referee's solution of these `Grid.cases`.

    A case that we report as having no solution must have no ordinary one. The engines may differ near collapse.
    """
    solved = ~np.isnan(vm_pu).any(axis=1)
    theirs = referee.solve(*cases)
    missed = ~solved & (np.abs(theirs - 1) < _ORDINARY_PU).all(axis=1)
    if missed.any():
        raise VerdictError(f"{referee.name} finds a solution in step {steps[missed][0]}, where evcoord found none")
    difference_pu = np.abs(theirs - vm_pu)[solved].max(axis=1, initial=0.0)
    for step, difference in zip(steps[solved], difference_pu, strict=True):
        if np.isnan(difference):
            raise VerdictError(f"{referee.name} finds no solution in step {step}, where evcoord found one")
        if difference > referee.tolerance_pu:
            raise VerdictError(
                f"{referee.name} differs from evcoord by {difference:.1e} pu in step {step}; "
                f"the tolerance is {referee.tolerance_pu:.0e} pu"
            )
    return float(difference_pu.max(initial=0.0))

"""What acts on a feeder by itself: regulators, switched capacitors, and generators that hold a voltage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import Complexes, Floats, Ints

_MOST_MOVES = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Control:
    """An element whose admittance depends on a position, with the rule that moves it. Each engine has its own rules."""

    name: str
    ends: Ints
    """The junction of each of its conductors, none of which is ground."""
    admittance: Complexes
    """(positions, ends, ends) in the scale of `Feeder.admittance`."""
    ratio: Floats
    """(positions, ends) by which a tap multiplies each end's voltage, so that the admittance is nearly
    ratio x that at `rest` x ratio. It is all 1 for a capacitor, and need only be close: it speeds the solution."""
    rest: int
    """The position that `Feeder.admittance` holds."""
    lowest: int = 0
    """What users call position 0, such as -16."""
    delay_s: float = 0.0
    """Of the controls that want to move, the quickest go first."""
    gauges: tuple[tuple[int, int, float], ...] = ()
    """For each current that is watched in it: the gauge, the index into `ends`, and the A that one kVA per pu is."""

    def wanted(self, position: int, phasors_pu: Complexes, hour: float) -> int:
        """Where it would move next, given every junction's voltage and the hour of the day."""
        raise NotImplementedError


@dataclass(frozen=True)
class Holder:
    """A generator's reactive power, which holds the mean voltage of its nodes. Its kW are part of the base load."""

    name: str
    nodes: tuple[int, ...]
    """Each from a conductor to ground. They share the kvar equally."""
    vm_pu: float
    least_kvar: float
    most_kvar: float


def settled(controls: Sequence[Control], positions: Ints, hour: float, solve: Callable[[Ints], Complexes]) -> Ints:
    """The positions at which no control wants to move. Controls that hunt stop where they first come round again."""
    seen = set[bytes]()
    while (state := positions.tobytes()) not in seen and len(seen) < _MOST_MOVES:
        seen.add(state)
        phasors_pu = solve(positions)
        if np.isnan(phasors_pu[0]):
            break
        wanted = np.array(
            [one.wanted(at, phasors_pu, hour) for one, at in zip(controls, positions.tolist(), strict=True)]
        )
        delay_s = np.where(wanted != positions, [one.delay_s for one in controls], np.inf)
        positions = np.where(delay_s == delay_s.min(), wanted, positions)
    return positions

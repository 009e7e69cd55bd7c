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

    def wait_s(self, rising: bool) -> float:
        """Its delay before a move to a higher position, or to a lower."""
        return self.delay_s


def tap_ratio(admittance: Complexes, rest: int) -> Floats:
    """`Control.ratio` of a transformer, from its `admittance`."""
    own = np.abs(np.diagonal(admittance, axis1=1, axis2=2))
    return np.sqrt(np.divide(own, own[rest], out=np.ones(own.shape), where=own[rest] > 0))


@dataclass(frozen=True)
class Holder:
    """A generator's reactive power, which holds the mean voltage of its nodes. Its kW are part of the base load."""

    name: str
    nodes: tuple[int, ...]
    """Each from a conductor to ground. They share the kvar equally."""
    vm_pu: float
    least_kvar: float
    most_kvar: float

    def beside(self, other: "Holder | None") -> "Holder":
        """As one with another on the same nodes."""
        if other is None:
            return self
        if abs(other.vm_pu - self.vm_pu) > 1e-9:
            raise ValueError(f"{other.name} and {self.name} hold one bus at two voltages; give them the same")
        limits = self.least_kvar + other.least_kvar, self.most_kvar + other.most_kvar
        return Holder(f"{other.name} + {self.name}", self.nodes, self.vm_pu, *limits)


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
        waits_s = [one.wait_s(rising) for one, rising in zip(controls, wanted > positions, strict=True)]
        delay_s = np.where(wanted != positions, waits_s, np.inf)
        positions = np.where(delay_s == delay_s.min(), wanted, positions)
    return positions

"""How OpenDSS's `RegControl` and `CapControl` decide, in its static control mode."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Complexes, Floats, Ints
from evcoord.network.controls import Control


class Sensor(NamedTuple):
    junctions: Ints
    factors: Complexes
    """(phases, junctions): V or A for each pu."""

    def read(self, phasors_pu: Complexes) -> Complexes:
        return self.factors @ phasors_pu[self.junctions]


class Aim(NamedTuple):
    """In volts on the secondary of the potential transformer."""

    volts: float
    band: float
    drop: complex
    """Of the line, at the rated current of the current transformer."""
    drop_magnitude: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Regulator(Control):
    taps: Floats
    winding: Sensor
    """The voltage across each phase of the winding that it looks at."""
    remote: Sensor | None
    """On the secondary of its potential transformer."""
    amperes: Complexes
    """(positions, phases, ends) into that winding, for each pu."""
    phase: str
    """Its number, `max` or `min`."""
    pt_ratio: float
    ct_a: float
    forward: Aim
    reverse: Aim
    on_reversal: str
    """Nothing, `reverse` to regulate the other side, `neutral`, or `cogen` to change only the aim."""
    reversal_kw: float
    limit_v: float
    volts_per_tap: float
    """Negative where the taps are on another winding."""
    most_taps: int

    def wanted(self, position: int, phasors_pu: Complexes, hour: float) -> int:
        volts, amperes = self.winding.read(phasors_pu), self.amperes[position] @ phasors_pu[self.ends]
        back = self.on_reversal and not self.remote and (volts @ amperes.conj()).real > 1000 * self.reversal_kw
        mode, aim = (self.on_reversal, self.reverse) if back else ("", self.forward)
        if mode == "neutral":
            return self._towards(position, int(np.abs(self.taps - 1).argmin()) - position)
        phase = 0 if self.remote else _chosen(np.abs(volts), self.phase)
        local = volts[phase] / self.pt_ratio
        if self.remote:
            seen_v = abs(self.remote.read(phasors_pu)[0])
        elif aim.drop_magnitude:
            seen_v = abs(abs(local) - abs(amperes[phase]) / self.ct_a * aim.drop_magnitude)
        else:
            seen_v = abs(local + aim.drop * amperes[phase] / self.ct_a)
        boost_v = aim.volts - (seen_v / self.taps[position] if mode == "reverse" else seen_v)
        if 0 < self.limit_v < abs(local):
            boost_v = self.limit_v - abs(local)
        elif abs(boost_v) <= aim.band / 2:
            return position
        return self._towards(position, round(boost_v / self.volts_per_tap) * (-1 if mode == "reverse" else 1))

    def _towards(self, position: int, taps: int) -> int:
        """It goes 70 % of the way and then looks again, so that regulators in series do not overshoot."""
        move = min(max(int(0.7 * abs(taps)), 1), self.most_taps) * ((taps > 0) - (taps < 0))
        return min(max(position + move, 0), len(self.taps) - 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Bank(Control):
    """A switched capacitor, whose position is the number of steps that are on."""

    kind: str
    """`current`, `voltage`, `kvar`, `time` or `powerfactor`."""
    on: float
    off: float
    volts: Sensor
    amperes: Sensor
    meter: Sensor
    """The voltages that the control sees, on the secondary."""
    override: Sensor | None
    band_v: tuple[float, float]
    pt_phase: str
    ct_phase: str
    ct_ratio: float
    least_kvar: tuple[float, float]
    """That must flow before a power factor switches on the first step, and a further one."""
    off_delay_s: float

    def wait_s(self, rising: bool) -> float:
        return self.delay_s if rising else self.off_delay_s

    def wanted(self, position: int, phasors_pu: Complexes, hour: float) -> int:
        if self.override:
            volts = _level(self.override.read(phasors_pu), self.pt_phase)
            if volts > self.band_v[1] if position else volts < self.band_v[0]:
                return position - 1 if position else 1
        more, less = self._calls(position, phasors_pu, hour)
        return position - 1 if position and less else min(position + bool(more), len(self.ratio) - 1)

    def _calls(self, position: int, phasors_pu: Complexes, hour: float) -> tuple[bool, bool]:
        """Whether there is cause to switch on, and off."""
        if self.kind == "time":
            on = self.on <= hour < self.off if self.on < self.off else not self.off <= hour < self.on
            return on, not on
        if self.kind == "voltage":
            volts = _level(self.meter.read(phasors_pu), self.pt_phase)
            return volts < self.on, volts > self.off
        amperes = self.amperes.read(phasors_pu)
        kva = complex(self.volts.read(phasors_pu) @ amperes.conj()) / 1000
        if self.kind == "powerfactor":
            factor = abs(kva.real) / abs(kva) if kva else 1.0
            factor = 2 - factor if kva.imag < 0 else factor  # so that it rises on, from lagging to leading
            return factor < self.on and kva.imag > self.least_kvar[position > 0], factor > self.off
        value = kva.imag if self.kind == "kvar" else _level(amperes, self.ct_phase) / self.ct_ratio
        return value > self.on, value < self.off


def _chosen(sizes: Floats, phase: str) -> int:
    return int(phase) - 1 if phase.isdecimal() else int(sizes.argmax() if phase == "max" else sizes.argmin())


def _level(phasors: Complexes, phase: str) -> float:
    sizes = np.abs(phasors)
    return float(sizes.mean() if phase == "avg" else sizes[min(_chosen(sizes, phase), len(sizes) - 1)])

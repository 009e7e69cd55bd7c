"""What the network operator can switch or dispatch: capacitors, the substation's tap changer, and generators.

A *setting* of all of it is one row of numbers: 1 or 0 for each capacitor, the tap's ratio, then the kW and the kvar of
each generator.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Floats, frozen


@dataclass(frozen=True)
class Capacitor:
    bus: str
    nodes: tuple[int, ...]
    """Its kvar is shared equally among them, as a generator's power is."""
    kvar: float


@dataclass(frozen=True)
class Generator:
    bus: str
    nodes: tuple[int, ...]
    max_kw: float
    max_kvar: float = 0.0
    """Either way."""
    min_power_factor: float = 0.9
    price_per_kwh: float = 0.0

    @property
    def kvar_per_kw(self) -> float:
        return float(np.tan(np.arccos(self.min_power_factor)))


@dataclass(frozen=True)
class Equipment:
    capacitors: tuple[Capacitor, ...] = ()
    taps: tuple[float, ...] = (1.0,)
    """The ratios, rising, with 1 among them."""
    generators: tuple[Generator, ...] = ()

    @property
    def tap(self) -> int:
        """The column of the tap in a setting; the generators follow it."""
        return len(self.capacitors)

    @cached_property
    def neutral(self) -> Floats:
        return frozen(np.array([0.0] * self.tap + [1.0] + [0.0] * 2 * len(self.generators)))

    @cached_property
    def ladder(self) -> Floats:
        """(rungs, capacitors + 1) from the lowest voltage to the highest: capacitors go in before the tap goes up."""
        count = len(self.capacitors)
        lowered = [[0.0] * count + [ratio] for ratio in self.taps if ratio < 1]
        switched = [[1.0] * number + [0.0] * (count - number) + [1.0] for number in range(count + 1)]
        raised = [[1.0] * count + [ratio] for ratio in self.taps if ratio > 1]
        return frozen(np.array([*lowered, *switched, *raised]))

    @property
    def neutral_rung(self) -> int:
        return self.taps.index(1.0)

    def on_rungs(self, setting: Floats) -> Floats:
        """(rungs, columns): this setting's dispatch on each rung of the ladder."""
        settings = np.tile(setting, (len(self.ladder), 1))
        settings[:, : self.tap + 1] = self.ladder
        return settings

    def dispatch(self, settings: Floats) -> tuple[Floats, Floats]:
        """The generators' kW and kvar, as views of the settings."""
        first, count = self.tap + 1, len(self.generators)
        return settings[..., first : first + count], settings[..., first + count :]

    def shunt_kvar(self, settings: Floats, nodes: int) -> Floats:
        return _spread(settings[:, : self.tap] * [one.kvar for one in self.capacitors], self.capacitors, nodes)

    def injected(self, settings: Floats, nodes: int) -> tuple[Floats, Floats]:
        kw, kvar = self.dispatch(settings)
        return _spread(kw, self.generators, nodes), _spread(kvar, self.generators, nodes)


def _spread(power: Floats, units: Sequence[Capacitor | Generator], nodes: int) -> Floats:
    by_node = np.zeros((len(power), nodes))
    for column, unit in enumerate(units):
        by_node[:, unit.nodes] += power[:, [column]] / len(unit.nodes)
    return by_node

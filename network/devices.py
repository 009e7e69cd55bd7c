"""The loads and generators of a feeder one by one, and the time series that its file gives them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import Complexes, Floats, Ints, frozen

GROUND = -1
_FOR_GOOD_H = 1e7
LOAD, PV, GENERATION, STEADY = "load", "pv", "generation", "steady"
"""The kinds of existing power, which follow different shapes. `STEADY`, such as storage, follows only its file."""
BUSINESSES, CHARGERS, HEAT_PUMPS, STORAGE = "businesses", "chargers", "heat_pumps", "storage"
"""What a device is for, where its file says so. A load with none of these is taken for a house."""
APPLIANCES = (CHARGERS, HEAT_PUMPS)
"""They belong to a house or a business, and keep their own profile whatever shape that is given."""


def apart(kva: Any, factors: Any) -> Any:
    """kW times the real part of `factors`, and kvar times the imaginary."""
    return kva.real * factors.real + 1j * (kva.imag * factors.imag)


@dataclass(frozen=True, eq=False)
class SpecialLoads:
    """Loads between two phases, or whose power depends on voltage. Arrays are (loads,)."""

    node: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    other: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The second node; or `GROUND` for a load that is connected as its node is, to ground or between two phases."""
    kva: Complexes = field(default_factory=lambda: np.zeros(0, complex))
    exponent: Floats = field(default_factory=lambda: np.zeros(0))
    """Of voltage: 0 is constant power, 1 constant current, 2 constant impedance."""
    nominal_pu: Floats = field(default_factory=lambda: np.zeros(0))
    """The voltage across it at which it draws `kva`, in the pu of its node."""
    kind: NDArray[np.str_] = field(default_factory=lambda: np.zeros(0, str))
    """`LOAD`, or a key of `Feeder.generation_kva`."""

    def at_nodes(self, kva: Complexes, nodes: int) -> Complexes:
        """(cases, loads) as (cases, nodes), with a load between two phases counted half on each."""
        by_node = np.zeros((nodes, len(kva)), complex)
        for end in (self.node, np.where(self.other == GROUND, self.node, self.other)):
            np.add.at(by_node, end, kva.T / 2)
        return by_node.T.copy()


@dataclass(frozen=True, eq=False)
class Profile:
    """A time series that repeats. Each value has kW in its real part and kvar in its imaginary."""

    name: str
    hours: Floats
    """(spans + 1,) the edges of its spans, from 0."""
    values: Complexes
    """(spans,) each of which holds through its span; or (spans + 1,) at the edges, with straight lines between."""
    yearly: bool = False
    """Whether hour 0 is the start of the year, and not of a day."""
    start: datetime | None = None
    """Of a dated series, with its zone. Its hours are then elapsed ones, through the clock changes."""
    once: bool = False
    """Whether hour 0 is the start of the run, as for a battery that empties."""

    @classmethod
    def until(cls, name: str, stop_h: float, before: complex, after: complex) -> "Profile":
        """One value from the start of the run, and another from `stop_h` on."""
        return cls(name, np.array([0, stop_h, stop_h + _FOR_GOOD_H]), np.array([before, after]), once=True)

    def means(self, starts_h: Floats, length_h: Any) -> Complexes:
        return (self._integral(starts_h + length_h) - self._integral(starts_h)) / length_h

    def _integral(self, until_h: Floats) -> Complexes:
        spans_h = np.diff(self.hours)
        first, last = self.values[: len(spans_h)], self.values[-len(spans_h) :]
        sums = np.append(0, np.cumsum((first + last) / 2 * spans_h))
        turns, hour = np.divmod(until_h, self.hours[-1])
        span = np.searchsorted(self.hours[:-1], hour, "right") - 1
        into_h = hour - self.hours[span]
        rise = (last - first)[span] * into_h / spans_h[span]
        return turns * sums[-1] + sums[span] + (first[span] + rise / 2) * into_h


class Part(NamedTuple):
    """A share of a device's kW (real) and kvar (imaginary), in one place and with one law, as in `SpecialLoads`."""

    node: int
    share: complex = 1 + 1j
    other: int = GROUND
    exponent: float = 0.0
    nominal_pu: float = 1.0
    row: int | None = None
    """In `Feeder.special`, unless it is constant power at its node. `totals` fills it in."""

    @property
    def nodes(self) -> tuple[int, ...]:
        return (self.node,) if self.other == GROUND else (self.node, self.other)


@dataclass(frozen=True)
class Device:
    name: str
    """Its class and its own name, as in `load house1`."""
    kind: str
    kva: complex
    """What it draws at nominal voltage, so negative for generation."""
    parts: tuple[Part, ...]
    profile: Profile | None = None
    profile_kva: complex = 0j
    """The kW and the kvar that it draws where the profile is 1."""
    fixed_kw: bool = False
    """It follows no shape, whether the file's or the scenario's."""
    fixed_kvar: bool = False
    use: str = ""
    """`BUSINESSES`, `CHARGERS`, `HEAT_PUMPS`, `STORAGE`, or nothing."""

    @property
    def nodes(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(node for part in self.parts for node in part.nodes))

    def with_fixed(self, kva: Any) -> Complexes:
        """These powers, but for what follows no shape."""
        real = np.where(self.fixed_kw, self.kva.real, kva.real)
        return real + 1j * np.where(self.fixed_kvar, self.kva.imag, kva.imag)


def without(devices: Sequence[Device], uses: Collection[str], nodes: int) -> dict[str, Any]:
    """`totals` without the devices of these uses. Their special loads stay, at 0 kVA, as the referee counts on them."""
    fields = totals([replace(one, kva=0j, profile=None) if one.use in uses else one for one in devices], nodes)
    return fields | {"devices": tuple(one for one in fields["devices"] if one.use not in uses)}


def totals(devices: Iterable[Device], nodes: int) -> dict[str, Any]:
    """The fields of a `Feeder` that its devices decide."""
    drawn_kva: dict[str, Complexes] = defaultdict(lambda: np.zeros(nodes, complex))
    rows, placed = list[tuple[Any, ...]](), []
    for device in devices:
        parts = list(device.parts)
        for index, part in enumerate(parts):
            kva = apart(device.kva, part.share)
            for node in part.nodes:
                drawn_kva[device.kind][node] += kva / len(part.nodes)
            if part.other != GROUND or part.exponent:
                parts[index] = part._replace(row=len(rows))
                rows.append((part.node, part.other, kva, float(part.exponent), part.nominal_pu, device.kind))
        placed.append(replace(device, parts=tuple(parts)))
    load_kva = drawn_kva.pop(LOAD, np.zeros(nodes, complex))
    columns: list[Any] = [frozen(np.array(column)) for column in zip(*rows, strict=True)]
    present = {device.kind for device in placed if device.kva or device.profile}
    return {
        "devices": tuple(placed),
        "load_kw": frozen(load_kva.real.copy()),
        "load_kvar": frozen(load_kva.imag.copy()),
        "special": SpecialLoads(*columns),
        "generation_kva": {kind: frozen(-drawn_kva[kind]) for kind in (PV, GENERATION, STEADY) if kind in present},
    }

"""The conductors of an OpenDSS circuit: what joins them, which are fed and grounded, and the nodes that they make."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from evcoord.network.arrays import Bools, Complexes, Floats, Ints
from evcoord.network.devices import GROUND

_PHASES = {"1": "a", "2": "b", "3": "c"}
_PAIRS = ("ab", "bc", "ca")
_FLOATING_PU_PER_KVA = 0.2
_OPEN_S = 1e-9
"""OpenDSS leaves 1e-12 S on an open conductor."""


class Element(NamedTuple):
    kind: str
    name: str
    buses: list[str]
    ends: Ints
    """(terminals, conductors) the index of each in OpenDSS's node order, or `GROUND`."""
    siemens: Complexes
    """Over all its conductors."""

    @property
    def title(self) -> str:
        return f"{self.kind} {self.name}"


class Node(NamedTuple):
    bus: str
    phase: str
    one: int
    """Its conductor, in OpenDSS's node order."""
    other: int = GROUND
    across_pu: float = 1.0


def each(collection: Any) -> Iterator[None]:
    """Makes each enabled element the active one."""
    more = collection.First()
    while more:
        yield
        more = collection.Next()


def active(dss: Any) -> Element:
    element = dss.CktElement
    kind, _, name = element.Name().lower().partition(".")
    ends = np.array(element.NodeRef(), np.int64).reshape(element.NumTerminals(), -1) - 1
    siemens = np.array(element.YPrim(), float).view(complex).reshape(ends.size, ends.size).T
    return Element(kind, name, [bus.partition(".")[0].lower() for bus in element.BusNames()], ends, siemens)


class Wiring:
    """Arrays are over the conductors in OpenDSS's node order, and then those behind each source's impedance."""

    def __init__(self, dss: Any) -> None:
        self.terminals = [terminal.lower() for terminal in dss.Circuit.YNodeOrder()]
        self.bus_of = [terminal.rpartition(".")[0] for terminal in self.terminals]
        self.phase_of = [_PHASES.get(terminal.rpartition(".")[2]) for terminal in self.terminals]
        self.elements = [active(dss) for _ in each(dss.PDElements)]
        count = len(self.terminals)
        self.sources, source_kv = _sources(dss, count)
        self.source_pu: Complexes = source_kv / np.abs(source_kv)
        siemens = _assembled([*self.elements, *self.sources], count + len(source_kv))
        parts = connected_components(abs(siemens) > _OPEN_S, directed=False)[1]
        self.live: Bools = np.isin(parts, parts[count:])
        self.junction: Ints = np.cumsum(self.live) - 1
        self.base_kv = np.concatenate([self._bases_kv(dss), np.abs(source_kv)])
        scaling = sparse.diags(self.base_kv)
        self.admittance = (1000 * scaling @ siemens @ scaling).tocsr()[self.live][:, self.live]
        free = int(self.live[:count].sum())
        try:
            factors = splu(self.admittance[:free, :free].tocsc())
        except RuntimeError:
            raise ValueError("a part of the circuit has no reference to ground; give its transformer ppm=1") from None
        at = np.minimum(self.junction, free - 1)
        self._no_load_pu = factors.solve(-(self.admittance[:free, free:] @ self.source_pu))[at]
        # 1 kVA shared among all conductors in one phase is zero sequence, and barely moves one that is well grounded.
        loose = np.abs(factors.solve(np.full(free, 1 / free, complex)))[at] > _FLOATING_PU_PER_KVA
        self.floating: Bools = self.live & (loose | ~self._grounded(dss))
        """Held to ground by nothing but capacitance or stray admittance."""

    def fed(self, ends: Ints) -> Bools:
        return self.live[ends] & (ends != GROUND)

    def volts_per_pu(self, ends: Ints) -> Floats:
        return 1000 * self.base_kv[ends] * self.fed(ends)

    def joined(self, element: Element) -> Iterator[tuple[str, str]]:
        """The pairs of buses between which it conducts."""
        terminals, conductors = element.ends.shape
        coupling: Any = np.abs(element.siemens[:conductors]).reshape(conductors, terminals, conductors).max(axis=(0, 2))
        fed: Any = self.fed(element.ends).any(axis=1)
        for terminal, bus in enumerate(element.buses):
            if bus != element.buses[0] and coupling[terminal] > _OPEN_S and fed[0] and fed[terminal]:
                yield element.buses[0], bus

    def nodes(self, loaded: Iterable[int]) -> list[Node]:
        """Each phase to ground; between the phases of a three-wire bus; and across a split phase that has load."""
        phases_of: dict[str, dict[str, int]] = {}
        for at, (bus, phase) in enumerate(zip(self.bus_of, self.phase_of, strict=True)):
            if phase and self.live[at]:
                phases_of.setdefault(bus, {})[phase] = at
        nodes, served = list[Node](), {self.bus_of[at] for at in loaded if at != GROUND}
        for bus in sorted(phases_of, key=_natural):
            own = phases_of[bus]
            pairs = [self._between(bus, pair, own[pair[0]], own[pair[1]]) for pair in _PAIRS if own.keys() >= {*pair}]
            if pairs and all(self.floating[at] for at in own.values()):
                nodes += pairs
            else:
                nodes += [Node(bus, phase, own[phase]) for phase in sorted(own)]
                nodes += [pair for pair in pairs if pair.across_pu == 2 and bus in served]
        return nodes

    def _between(self, bus: str, pair: str, one: int, other: int) -> Node:
        first, second = self._no_load_pu[one], self._no_load_pu[other]
        opposed = abs(first + second) < 0.1 * abs(first - second)
        # A two-wire secondary may have its whole voltage as the base, as a three-wire bus does.
        split = opposed and (not self.floating[one] or abs(first - second) > 1 + math.sqrt(3) / 2)
        return Node(bus, pair, one, other, 2.0 if split else math.sqrt(3))

    def _bases_kv(self, dss: Any) -> Floats:
        of_bus = {}
        for bus in dict.fromkeys(bus for bus, live in zip(self.bus_of, self.live, strict=False) if live):
            dss.Circuit.SetActiveBus(bus)
            of_bus[bus] = dss.Bus.kVBase()
            if not of_bus[bus] > 0:
                raise ValueError(f"bus {bus} has no base voltage; end with Set VoltageBases and CalcVoltageBases")
        return np.array([of_bus.get(bus, 1.0) for bus in self.bus_of])

    def _grounded(self, dss: Any) -> Bools:
        """Whether wires and windings lead from each conductor to ground."""
        links = [(at, GROUND) for source in self.sources for at in source.ends.ravel().tolist()]
        for element in self.elements:
            terminals, count = element.ends.shape
            if element.kind == "transformer":
                coupled = (np.abs(element.siemens) > _OPEN_S).sum(axis=1).reshape(terminals, count) > 1
                for winding, ends in enumerate(element.ends):
                    used = ends[coupled[winding]].tolist()  # A delta leaves its last conductor unused.
                    if GROUND not in used and len(used) == count:
                        dss.Transformers.Name(element.name)
                        dss.Transformers.Wdg(winding + 1)
                        used += [GROUND] * (dss.Transformers.Rneut() >= 0 and not dss.Transformers.IsDelta())
                    links += [(at, used[0]) for at in used[1:]]
            elif terminals == 2:
                closed = np.abs(element.siemens.diagonal(count)) > _OPEN_S
                pairs = map(tuple, element.ends.T[closed].tolist())
                links += [pair for pair in pairs if element.kind != "capacitor" or GROUND not in pair]
        size = len(self.live) + 1
        graph = sparse.coo_matrix((np.ones(len(links)), tuple(np.array(links).T % size)), (size, size))
        parts = connected_components(graph, directed=False)[1]
        return parts[:-1] == parts[-1]


def _natural(bus: str) -> list[Any]:
    return [[int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", bus))], bus]


def _sources(dss: Any, first: int) -> tuple[list[Element], Complexes]:
    """Each source as its impedance, from its bus to new junctions from `first` on, and their voltages."""
    elements, kv = [], list[complex]()
    for source in dss.Vsources:
        element, count = active(dss), source.Phases()
        if (element.ends[1] != GROUND).any() or dss.Properties.Value("sequence").lower()[:3] != "pos":
            raise ValueError(f"Vsource.{element.name} must be grounded and of positive sequence")
        if not source.PU() * source.BasekV() > 0 or source.Frequency() != dss.Solution.Frequency():
            raise ValueError(f"Vsource.{element.name} gives no voltage at the circuit's frequency; correct it")
        behind = first + len(kv) + np.arange(count)
        elements.append(element._replace(ends=np.array([element.ends[0], behind])))
        phase_kv = source.PU() * source.BasekV() / (2 * math.sin(math.pi / count) if count > 1 else 1)
        kv.extend(phase_kv * np.exp(1j * np.radians(source.AngleDeg() - 360 * np.arange(count) / count)))
    if not elements:
        raise ValueError("it has no source; enable a Vsource")
    return elements, np.array(kv)


def _assembled(elements: Sequence[Element], size: int) -> Any:
    flat = [element.ends.ravel() for element in elements]
    rows = np.concatenate([ends.repeat(len(ends)) for ends in flat])
    columns = np.concatenate([ends for ends in flat for _ in range(len(ends))])
    values = np.concatenate([element.siemens.ravel() for element in elements])
    kept = (rows != GROUND) & (columns != GROUND) & (values != 0)
    return sparse.csr_matrix((values[kept], (rows[kept], columns[kept])), (size, size))

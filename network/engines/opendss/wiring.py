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
from evcoord.network.feeder import NoLoss

from .bases import Level, Winding, levels_of

_PHASES = {"1": "a", "2": "b", "3": "c"}
_PAIRS = ("ab", "bc", "ca")
_FLOATING_PU_PER_KVA = 0.2
_OPEN_S = 1e-9
"""OpenDSS leaves 1e-12 S on an open conductor."""
_HIGH_LEG = (1.55, 1.9)
"""Its voltage over that of the other legs is the root of 3."""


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
        found = [(active(dss), dss.PDElements.IsShunt()) for _ in each(dss.PDElements)]
        self.elements = [element for element, _ in found]
        self._shunts = [element for element, shunt in found if shunt]
        count = len(self.terminals)
        self.sources, source_kv = _sources(dss, count)
        self.source_pu: Complexes = source_kv / np.abs(source_kv)
        siemens = _assembled([*self.elements, *self.sources], count + len(source_kv))
        parts = connected_components(abs(siemens) > _OPEN_S, directed=False)[1]
        self.live: Bools = np.isin(parts, parts[count:])
        self.junction: Ints = np.cumsum(self.live) - 1
        self.supplied: Bools = self._supplied()
        """Live, and not just by induction from a conductor beside it."""
        self._phases_of: dict[str, dict[str, int]] = {}
        for at, (bus, phase) in enumerate(zip(self.bus_of, self.phase_of, strict=True)):
            if phase and self.supplied[at]:
                self._phases_of.setdefault(bus, {})[phase] = at
        self.base_kv = np.concatenate([self._bases_kv(dss), np.abs(source_kv)])
        loose, grounded = self._solve_with_no_load(siemens), self._grounded(dss)
        self._high_legs = set[int]()
        self.unlisted = list[str]()
        """The buses of a three-phase level that `VoltageBases` lacks, which have only a nameplate to go by."""
        self.rebased = self._rebase(dss, grounded)
        """The buses whose base is not OpenDSS's, each with its kV to ground."""
        if self.rebased:
            loose = self._solve_with_no_load(siemens)
        self.floating: Bools = self.live & (loose | ~grounded)
        """Held to ground by nothing but capacitance or stray admittance."""

    def _scaled(self, siemens: Any) -> Any:
        scaling = sparse.diags(self.base_kv)
        return (1000 * scaling @ siemens @ scaling).tocsr()[self.live][:, self.live]

    def _solve_with_no_load(self, siemens: Any) -> Bools:
        """Returns the conductors that are only loosely held to ground."""
        self.admittance = self._scaled(siemens)
        free = int(self.live[: len(self.terminals)].sum())
        try:
            factors = splu(self.admittance[:free, :free].tocsc())
        except RuntimeError:
            raise ValueError("a part of the circuit has no reference to ground; give its transformer ppm=1") from None
        at = np.minimum(self.junction, free - 1)
        self._no_load_pu = factors.solve(-(self.admittance[:free, free:] @ self.source_pu))[at]
        # 1 kVA shared among all conductors in one phase is zero sequence, and barely moves one that is well grounded.
        return np.abs(factors.solve(np.full(free, 1 / free, complex)))[at] > _FLOATING_PU_PER_KVA

    def no_loss(self, switched: Iterable[str]) -> NoLoss:
        """As in OpenDSS's own sum of losses; but what a `switched` capacitor takes changes, and so stays a loss."""
        switched = set(switched)
        shunts = [one for one in self._shunts if one.title not in switched]
        return NoLoss(
            *(self._scaled(_assembled(own, len(self.live))) if own else None for own in (self.sources, shunts))
        )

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
        """Each phase to ground; between the phases of a three-wire bus; and across a 240 V service that has load."""
        nodes, served = list[Node](), {self.bus_of[at] for at in loaded if at != GROUND}
        for bus in sorted(self._phases_of, key=_natural):
            own = self._phases_of[bus]
            pairs = [self._between(bus, pair, own[pair[0]], own[pair[1]]) for pair in _PAIRS if own.keys() >= {*pair}]
            if pairs and all(self.floating[at] for at in own.values()):
                nodes += pairs
            else:
                for phase, at in sorted(own.items()):
                    nodes.append(Node(bus, phase, at, across_pu=math.sqrt(3) if at in self._high_legs else 1.0))
                nodes += [pair for pair in pairs if pair.across_pu == 2 and bus in served]
        return nodes

    def _between(self, bus: str, pair: str, one: int, other: int) -> Node:
        first, second = self._no_load_pu[one], self._no_load_pu[other]
        opposed = abs(first + second) < 0.1 * abs(first - second)
        # A two-wire secondary may have its whole voltage as the base, as a three-wire bus does.
        split = opposed and (not self.floating[one] or abs(first - second) > 1 + math.sqrt(3) / 2)
        return Node(bus, pair, one, other, 2.0 if split or self._high_legs & {one, other} else math.sqrt(3))

    def _bases_kv(self, dss: Any) -> Floats:
        of_bus = {}
        for bus in dict.fromkeys(bus for bus, live in zip(self.bus_of, self.live, strict=False) if live):
            dss.Circuit.SetActiveBus(bus)
            of_bus[bus] = dss.Bus.kVBase()
            if not of_bus[bus] > 0:
                raise ValueError(f"bus {bus} has no base voltage; end with Set VoltageBases and CalcVoltageBases")
        return np.array([of_bus.get(bus, 1.0) for bus in self.bus_of])

    def _rebase(self, dss: Any, grounded: Bools) -> dict[str, float]:
        """Corrects `base_kv`, and finds the high legs."""
        kv, first = self._no_load_pu * self.base_kv, dict[str, int]()
        for at in reversed(range(len(self.terminals))):
            first[self.bus_of[at]] = at
        listed_kv, better_kv = [one / math.sqrt(3) for one in dss.Settings.VoltageBases()], {}
        for level in self._levels(dss, kv, grounded):
            buses = sorted(level.buses & self._phases_of.keys())
            sound_kv = {bus: self.base_kv[first[bus]] for bus in buses if self.supplied[first[bus]]}
            known_kv = [*listed_kv, *sound_kv.values()]
            base_kv = level.base_kv(known_kv)
            for bus in buses:
                if not level.fits(sound_kv.get(bus, 0.0)) and self.base_kv[first[bus]] != base_kv:
                    better_kv[bus] = base_kv
                    self.unlisted += [bus] * (not level.feeding.to_neutral and not any(map(level.fits, known_kv)))
                for at in self._phases_of[bus].values() if level.feeding.to_neutral else ():
                    if grounded[at] and _HIGH_LEG[0] < abs(kv[at]) / level.no_load_kv < _HIGH_LEG[1]:
                        self._high_legs.add(at)
        for at, bus in enumerate(self.bus_of):
            self.base_kv[at] = better_kv.get(bus, self.base_kv[at])
        return better_kv

    def _levels(self, dss: Any, kv: Complexes, grounded: Bools) -> Iterator[Level]:
        no_load_kv = {}
        for bus, phases in self._phases_of.items():
            own = list(phases.values())
            if grounded[own].any():
                no_load_kv[bus] = min(abs(kv[at]) for at in own if grounded[at])
            elif len(own) > 1:
                no_load_kv[bus] = abs(kv[own[0]] - kv[own[1]]) / math.sqrt(3)
        lines = [pair for one in self.elements if one.kind != "transformer" for pair in self.joined(one)]
        transformers = [list(self._windings(dss, one)) for one in self.elements if one.kind == "transformer"]
        sources = [Winding(active(dss).buses[0], source.BasekV(), source.Phases() == 1) for source in dss.Vsources]
        return levels_of(no_load_kv, lines, transformers, sources)

    def _windings(self, dss: Any, element: Element) -> Iterator[Winding]:
        dss.Transformers.Name(element.name)
        for number, (bus, ends) in enumerate(zip(element.buses, element.ends.tolist(), strict=True), 1):
            dss.Transformers.Wdg(number)
            on_phases = [at for at in ends if at != GROUND and self.phase_of[at]]
            # One of three phases may be grounded at a corner, which puts the others at the full voltage.
            cornered = len(ends) == 4 and GROUND in ends[:3]
            yield Winding(bus, dss.Transformers.kV(), cornered or (len(ends) == 2 and len(on_phases) == 1))

    def _supplied(self) -> Bools:
        """Whether wires and transformers lead from each conductor to a source."""
        behind = range(len(self.terminals), len(self.live))
        links = [pair for source in self.sources for pair in zip(*source.ends.tolist(), strict=True)]
        for element in self.elements:
            if element.kind == "transformer":
                coupled = (np.abs(element.siemens) > _OPEN_S).sum(axis=1) > 1
                used = [at for at in element.ends.ravel()[coupled].tolist() if at != GROUND]
                links += [(at, used[0]) for at in used[1:]]
            else:
                links += [pair for pair in _wires(element) if GROUND not in pair]
        return self.live & self._linked([*links, *((at, GROUND) for at in behind)])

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
            else:
                links += [pair for pair in _wires(element) if element.kind != "capacitor" or GROUND not in pair]
        return self._linked(links)

    def _linked(self, links: Sequence[tuple[int, int]]) -> Bools:
        """Whether these pairs lead from each conductor to `GROUND`."""
        size = len(self.live) + 1
        graph = sparse.coo_matrix((np.ones(len(links)), tuple(np.array(links).T % size)), (size, size))
        parts = connected_components(graph, directed=False)[1]
        return parts[:-1] == parts[-1]


def _wires(element: Element) -> list[tuple[int, int]]:
    """The two ends of each of its conductors that is closed."""
    terminals, count = element.ends.shape
    closed = np.abs(element.siemens.diagonal(count)) > _OPEN_S
    return list(map(tuple, element.ends.T[closed].tolist())) if terminals == 2 else []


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

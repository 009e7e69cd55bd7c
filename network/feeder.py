"""A feeder as the engine sees it, whatever its source.

A *node* is a place where load connects and voltage is reported: a bus, one phase of a bus, or two phases with the
voltage between them. The admittance matrix is over *junctions*, the conductors at each bus; fused buses share them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .arrays import Complexes, Floats, Ints
from .controls import Control, Holder
from .devices import APPLIANCES, Device, SpecialLoads, without
from .devices import GROUND as GROUND
from .upgrades import Asset, Upgrade

MAX_NODES = 20_000
_OF_THE_NETWORK = ("admittance", "source_pu", "referee", "gauges", "controls", "no_loss", "over_time", "assets")


@dataclass(frozen=True)
class Extras:
    """What a batch of cases has besides constant power at nodes. None leaves a part as the feeder has it at rest."""

    special_kva: Complexes | None = None
    """(cases, special loads) at nominal voltage; None is no load."""
    shunt_kvar: Floats | None = None
    """(cases, nodes) of switched capacitors, at 1 pu."""
    source_scale: Floats | None = None
    """(cases,) multiplies the source voltage, as a tap changer does."""
    positions: Ints | None = None
    """(cases, controls)"""


@dataclass(frozen=True, eq=False)
class Referee:
    """An independent engine that solves the same feeder."""

    name: str
    tolerance_pu: float
    solve: Callable[..., Floats]
    """kW and kvar (cases, nodes), and optional `Extras` -> vm_pu (cases, nodes), NaN where it finds no solution."""


@dataclass(frozen=True, eq=False)
class Gauges:
    """The currents that are watched, in lines and transformers."""

    names: tuple[str, ...] = ()
    amperes: Any = None
    """Sparse (gauges, junctions): the complex current in A is this times the voltages in pu."""
    rating_a: Floats = field(default_factory=lambda: np.zeros(0))
    """(gauges,) infinite where unknown."""
    transformer: tuple[bool, ...] = ()
    branch: tuple[str, ...] = ()
    """The line or transformer that each is in, as in `transformer t1`."""
    derating: Mapping[str, float] = field(default_factory=dict)
    """By transformer, its `rating_a` over its nameplate's current, where the file sets a limit of its own."""


@dataclass(frozen=True, eq=False)
class NoLoss:
    """The parts of the admittance matrix whose kW are not the feeder's loss. Each is sparse like it, or None."""

    source: Any = None
    """The impedance of the grid above the substation, whose kW the substation does not supply either."""
    shunts: Any = None


@dataclass(frozen=True, eq=False)
class Feeder:
    name: str
    buses: tuple[str, ...]
    """The bus name of each node."""
    admittance: Any
    """Sparse (junctions, junctions), scaled so that V * conj(Y V) is in kVA for V in pu."""
    sources: tuple[int, ...]
    """The junctions whose voltage is fixed."""
    source_pu: Complexes
    load_kw: Floats
    """(nodes,) nominal load, special loads included."""
    load_kvar: Floats
    branches: tuple[tuple[str, str], ...]
    """The buses that each closed line or transformer joins."""
    referee: Referee
    junction: Ints | None = None
    """(nodes,) None where nodes and junctions are the same."""
    phases: tuple[str, ...] | None = None
    """(nodes,) `a`, `b`, `c`, `ab`, `bc`, `ca` or `abc`; None for a balanced feeder."""
    special: SpecialLoads = field(default_factory=SpecialLoads)
    gauges: Gauges = field(default_factory=Gauges)
    generation_kva: Mapping[str, Complexes] = field(default_factory=dict)
    """Of each kind, (nodes,) nominal output, special loads included. It is part of the base load."""
    transformers: tuple[tuple[str, str], ...] = ()
    """Those of `branches` that change the voltage level."""
    roots: tuple[str, ...] = ()
    """The buses at which power enters, where the sources are not nodes or are fused with others."""
    ungrounded: tuple[str, ...] = ()
    """The three-wire buses, as behind a delta winding. Their nodes lie between two phases."""
    notes: tuple[str, ...] = ()
    """What a user should know about how it was modelled."""
    origin: str = ""
    """The format and the elements that it was read from; empty for a bundled feeder."""
    across: Ints | None = None
    """(nodes,) the second junction of a node between two conductors, and otherwise `GROUND`."""
    across_pu: Floats | None = None
    """(nodes,) its nominal voltage in its junctions' pu: 1, 2 on a split phase, or root 3 on a delta or high leg."""
    controls: tuple[Control, ...] = ()
    holders: tuple[Holder, ...] = ()
    thirds: tuple[tuple[int, ...], ...] = ()
    """The last nodes are for three-phase cars, if any. Each stands for these three, and has their lowest voltage."""
    devices: tuple[Device, ...] = ()
    """The loads and generators that `load_kw`, `load_kvar`, `generation_kva` and `special` sum up."""
    warnings: tuple[str, ...] = ()
    """Like `notes`, but they put the figures in doubt."""
    unfollowed_controls: tuple[str, ...] = ()
    """The file's controls that cannot act in a run, each with the reason."""
    unfollowed_series: tuple[str, ...] = ()
    """What the file changes over time, and a run would hold constant."""
    no_loss: NoLoss = field(default_factory=NoLoss)
    """What takes kW and is no loss: the source's own impedance, and shunts."""
    over_time: Callable[..., Any] | None = None
    """The engine's solutions of the user's own file at some times of a run, if it changes over time."""
    rebuild: Callable[[Sequence[Upgrade]], "Feeder"] | None = None
    """Reads its source again with these changes."""
    assets: Callable[[], Mapping[str, Asset]] | None = None
    """Gives its transformers and lines, by the names of `Gauges.branch`."""

    def upgraded(self, upgrades: Sequence[Upgrade]) -> "Feeder":
        """With the same nodes and loads. Its engine confirms the changed network. Raises `ValueError`."""
        if not upgrades:
            return self
        if self.rebuild is None:
            raise ValueError("it was not read from a source that can be changed")
        new = self.rebuild(upgrades)
        return replace(self, rebuild=None, **{name: getattr(new, name) for name in _OF_THE_NETWORK})

    @cached_property
    def junctions(self) -> Ints:
        return np.arange(len(self.buses)) if self.junction is None else self.junction

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The name of each node: its bus, or bus and phase as in `114.a`."""
        if self.phases is None:
            return self.buses
        return tuple(f"{bus}.{phase}" for bus, phase in zip(self.buses, self.phases, strict=True))

    @cached_property
    def node_of(self) -> dict[str, int]:
        """By label."""
        return {label: node for node, label in enumerate(self.labels)}

    @cached_property
    def nodes_of(self) -> dict[str, list[int]]:
        """By bus."""
        nodes: dict[str, list[int]] = {}
        for node, bus in enumerate(self.buses):
            nodes.setdefault(bus, []).append(node)
        return nodes

    @cached_property
    def sockets(self) -> dict[str, list[int]]:
        """By bus, the nodes that single-phase cars take: those between two conductors, where it has any."""
        phases = self.phases or ("a",) * len(self.buses)
        return {
            bus: [node for node in own if len(phases[node]) == 2] or [node for node in own if len(phases[node]) == 1]
            for bus, own in self.nodes_of.items()
        }

    @cached_property
    def premises_kw(self) -> Floats:
        """(nodes,) the nominal load without chargers and heat pumps, which says where people live and work."""
        if not any(device.use in APPLIANCES for device in self.devices):
            return self.load_kw
        return without(self.devices, APPLIANCES, len(self.buses))["load_kw"]

    @cached_property
    def areas(self) -> dict[str, str]:
        """For each bus, the first bus of the part that lines alone join it to: its street, behind its transformer."""
        names = list(self.nodes_of)
        index = {bus: number for number, bus in enumerate(names)}
        apart = set(self.transformers)
        ends = np.array([[index[a], index[b]] for a, b in self.branches if (a, b) not in apart], int).reshape(-1, 2)
        joined = sparse.coo_matrix((np.ones(len(ends)), tuple(ends.T)), (len(names), len(names)))
        first: dict[int, str] = {}
        parts = connected_components(joined, directed=False)[1].tolist()
        return {bus: first.setdefault(part, bus) for bus, part in zip(names, parts, strict=True)}

    @property
    def source_buses(self) -> tuple[str, ...]:
        nodes = np.flatnonzero(np.isin(self.junctions, self.sources))
        return self.roots or tuple(dict.fromkeys(self.buses[node] for node in nodes))

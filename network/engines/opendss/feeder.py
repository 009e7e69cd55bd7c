"""Unbalanced feeders from OpenDSS circuits. The admittances are OpenDSS's own, element by element."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from evcoord.network.arrays import Complexes, Floats, Ints, frozen
from evcoord.network.feeder import GROUND, LOAD, MAX_NODES, Feeder, Gauges, Referee
from evcoord.network.listing import some

from .loads import powers
from .solver import Solver, compiled

_PHASES = {"1": "a", "2": "b", "3": "c"}
_UNMODELLED = ("isource", "indmach012", "upfc", "vccs", "vsconverter", "gicline")
_DEFAULT_AMPS = (400.0, 600.0)
"""What OpenDSS gives a line that states no rating."""
_SWITCH_A_PER_PU = 1e8
"""A line this stiff is a switch: rounding in its voltages would show in its current."""
_FLOATING_PU_PER_KVA = 0.2
_OPEN_S = 1e-9
"""OpenDSS leaves 1e-12 S on an open conductor."""


class _Element(NamedTuple):
    kind: str
    name: str
    buses: list[str]
    ends: Ints
    """(terminals, conductors) the index of each in OpenDSS's node order, or `GROUND`."""
    siemens: Complexes
    """Over all its conductors."""


def feeder_from(name: str, commands: Sequence[str]) -> Feeder:
    """The feeder that these OpenDSS commands build. Raises `ValueError` for what it cannot model.

    The commands are run as given, here and for each verdict, so vet a stranger's first: some write files. Controls
    are off afterwards, and taps and capacitors stay as the commands leave them. Loads keep their model at any voltage.
    """
    with compiled(commands) as dss:
        dss.Text.Command("makebuslist")
        if dss.Circuit.NumNodes() > MAX_NODES:
            raise ValueError(f"it has {dss.Circuit.NumNodes():,} nodes, and the most is {MAX_NODES:,}; study a part")
        dss.Solution.BuildYMatrix(2, True)
        _refuse_unmodelled(dss)
        terminals = [terminal.lower() for terminal in dss.Circuit.YNodeOrder()]
        bus_of = [terminal.rpartition(".")[0] for terminal in terminals]
        elements = [_active(dss) for _ in _each(dss.PDElements)]
        sources, source_kv = _sources(dss, len(terminals))
        siemens = _assembled([*elements, *sources], len(terminals) + len(source_kv))
        parts = connected_components(abs(siemens) > _OPEN_S, directed=False)[1]
        live = np.isin(parts, parts[len(terminals) :])
        base_kv = np.concatenate([_bases_kv(dss, bus_of, live), np.abs(source_kv)])
        named = [at for at, terminal in enumerate(terminals) if live[at] and terminal.rpartition(".")[2] in _PHASES]
        named.sort(key=lambda at: (_natural(bus_of[at]), terminals[at]))
        gauges, transformers = _gauges(dss, elements, terminals, live, base_kv)
        drawn_kva, special, cut_off = powers(dss, named, live, base_kv)
    buses, junction = tuple(bus_of[at] for at in named), np.cumsum(live) - 1
    scaling = sparse.diags(base_kv)
    load_kva = drawn_kva.pop(LOAD, np.zeros(len(named), complex))
    branches = tuple(dict.fromkeys(pair for element in elements for pair in _joined(element, live)))
    admittance = (1000 * scaling @ siemens @ scaling).tocsr()[live][:, live]
    floating = _floating(admittance, len(source_kv))[junction[named]]
    solver = Solver(tuple(commands), tuple(terminals[at] for at in named), base_kv[named], special)
    return Feeder(
        name=name,
        buses=buses,
        admittance=admittance,
        sources=tuple(junction[len(terminals) :].tolist()),
        source_pu=frozen(source_kv / np.abs(source_kv)),
        load_kw=frozen(load_kva.real.copy()),
        load_kvar=frozen(load_kva.imag.copy()),
        branches=branches,
        referee=Referee("OpenDSS", 1e-4, solver),
        junction=frozen(junction[named]),
        phases=tuple(_PHASES[terminals[at][-1]] for at in named),
        special=special,
        gauges=gauges,
        generation_kva={kind: frozen(-kva) for kind, kva in drawn_kva.items()},
        transformers=tuple(pair for pair in branches if pair in transformers),
        roots=tuple(dict.fromkeys(source.buses[0] for source in sources)),
        ungrounded=tuple(dict.fromkeys(buses[node] for node in np.flatnonzero(floating))),
        notes=(f"{name}: no source reaches these, so they are left out: {some(cut_off)}",) if cut_off else (),
    )


def _each(collection: Any) -> Iterator[None]:
    """Makes each enabled element the active one."""
    more = collection.First()
    while more:
        yield
        more = collection.Next()


def _active(dss: Any) -> _Element:
    element = dss.CktElement
    kind, _, name = element.Name().lower().partition(".")
    ends = np.array(element.NodeRef(), np.int64).reshape(element.NumTerminals(), -1) - 1
    siemens = np.array(element.YPrim(), float).view(complex).reshape(ends.size, ends.size).T
    return _Element(kind, name, [bus.partition(".")[0].lower() for bus in element.BusNames()], ends, siemens)


def _natural(bus: str) -> list[Any]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", bus))]


def _refuse_unmodelled(dss: Any) -> None:
    for name in dss.Circuit.AllElementNames():
        if name.partition(".")[0].lower() in _UNMODELLED:
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled():
                raise ValueError(f"{name} is of a kind that is not modelled; disable it, or give it as a negative load")


def _sources(dss: Any, first: int) -> tuple[list[_Element], Complexes]:
    """Each source as its impedance, from its bus to new junctions from `first` on, and their voltages."""
    elements, kv = [], list[complex]()
    for source in dss.Vsources:
        element, count = _active(dss), source.Phases()
        if (element.ends[1] != GROUND).any() or dss.Properties.Value("sequence").lower()[:3] != "pos":
            raise ValueError(f"Vsource.{element.name} must be grounded and of positive sequence")
        behind = first + len(kv) + np.arange(count)
        elements.append(element._replace(ends=np.array([element.ends[0], behind])))
        phase_kv = source.PU() * source.BasekV() / (2 * math.sin(math.pi / count) if count > 1 else 1)
        kv.extend(phase_kv * np.exp(1j * np.radians(source.AngleDeg() - 360 * np.arange(count) / count)))
    return elements, np.array(kv)


def _assembled(elements: Sequence[_Element], size: int) -> Any:
    rows = np.concatenate([np.repeat(element.ends.ravel(), element.ends.size) for element in elements])
    columns = np.concatenate([np.tile(element.ends.ravel(), element.ends.size) for element in elements])
    values = np.concatenate([element.siemens.ravel() for element in elements])
    kept = (rows != GROUND) & (columns != GROUND) & (values != 0)
    return sparse.csr_matrix((values[kept], (rows[kept], columns[kept])), (size, size))


def _bases_kv(dss: Any, bus_of: Sequence[str], live: Any) -> Floats:
    base_kv = np.ones(len(bus_of))
    for at in np.flatnonzero(live[: len(bus_of)]).tolist():
        dss.Circuit.SetActiveBus(bus_of[at])
        base_kv[at] = dss.Bus.kVBase()
        if not base_kv[at] > 0:
            raise ValueError(f"bus {bus_of[at]} has no base voltage; end with Set VoltageBases and CalcVoltageBases")
    return base_kv


def _floating(admittance: Any, sources: int) -> Any:
    """For each junction before the sources, whether only stray admittance holds it to ground."""
    free = admittance[:-sources, :-sources].tocsc()
    try:
        # 1 kVA shared among all junctions in one phase is zero sequence, and barely moves a grounded one.
        moved_pu = splu(free).solve(np.full(free.shape[0], 1 / free.shape[0], complex))
    except RuntimeError:
        raise ValueError("a part of the circuit has no reference to ground; give its transformer ppm=1") from None
    return np.abs(moved_pu) > _FLOATING_PU_PER_KVA


def _joined(element: _Element, live: Any) -> Iterator[tuple[str, str]]:
    """The pairs of buses between which it conducts."""
    terminals, conductors = element.ends.shape
    coupling = np.abs(element.siemens[:conductors]).reshape(conductors, terminals, conductors).max(axis=(0, 2))
    fed = (live[element.ends] & (element.ends != GROUND)).any(axis=1)
    for terminal, bus in enumerate(element.buses):
        if bus != element.buses[0] and coupling[terminal] > _OPEN_S and fed[0] and fed[terminal]:
            yield element.buses[0], bus


def _gauges(
    dss: Any, elements: Sequence[_Element], terminals: Sequence[str], live: Any, base_kv: Floats
) -> tuple[Gauges, set[tuple[str, str]]]:
    """The current into each phase of each line and transformer, and the buses that transformers join.

    Switches and regulators have none, as the line in series with them carries the same current.
    """
    names, ratings_a, kinds, transformers = list[str](), [], [], set[tuple[str, str]]()
    amperes = sparse.lil_matrix((sum(element.ends.shape[1] for element in elements), len(live)), dtype=complex)
    for element in elements:
        pairs, ends = list(_joined(element, live)), element.ends.ravel()
        if not pairs or element.kind not in ("line", "transformer"):
            continue
        a_per_pu = element.siemens * np.where(ends == GROUND, 0.0, 1000 * base_kv[ends])
        if element.kind == "line":
            dss.Lines.Name(element.name)
            if dss.Lines.IsSwitch() or np.abs(a_per_pu).max() > _SWITCH_A_PER_PU:
                continue
            amps = dss.Lines.NormAmps(), dss.Lines.EmergAmps()
            rating_a = amps[0] if amps != _DEFAULT_AMPS and amps[0] > 0 else math.inf
        else:
            if np.ptp(base_kv[element.ends.max(axis=1)]) == 0:
                continue
            transformers.update(pairs)
            dss.Transformers.Name(element.name)
            dss.Transformers.Wdg(1)
            rating_a = dss.Transformers.kVA() / dss.Transformers.kV()
            rating_a /= {1: 1.0, 2: 2 / math.sqrt(3)}.get(dss.CktElement.NumPhases(), math.sqrt(3))
        for conductor, at in enumerate(element.ends[0].tolist()):
            phase = _PHASES.get(terminals[at].rpartition(".")[2]) if at != GROUND and live[at] else None
            if phase:
                for column, factor in zip(ends[ends != GROUND], a_per_pu[conductor, ends != GROUND], strict=True):
                    amperes[len(names), column] += factor
                names.append(f"{element.kind} {element.name}.{phase}")
                ratings_a.append(rating_a)
                kinds.append(element.kind == "transformer")
    watched = amperes.tocsr()[: len(names)][:, live]
    return Gauges(tuple(names), watched, frozen(np.array(ratings_a, float)), tuple(kinds)), transformers

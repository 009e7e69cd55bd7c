"""The nominal voltage of each bus.

OpenDSS looks only at a bus's first conductor, and takes it for one of three balanced phases. That fails where the
conductor is dead, on a 120/240 V service, and where `VoltageBases` lacks a level. So each base is held against the
nameplate of the winding that feeds the bus.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import networkx as nx

_FROM_NAMEPLATE = 0.135
"""The logarithm of how far a base may be from a nameplate. Neighbouring standard levels, such as 208 and 240 V or 416
and 480 V, are 0.143 apart. A winding of 433 V in a 380 V network is 0.131 from its base."""
_FROM_NO_LOAD = 0.07
"""Or from the voltage with no load, as where a transformer is fed below its nameplate."""
_SAME_LEVEL = 0.22
"""A nameplate this near to the voltage with no load describes it, whatever the taps and the source."""


class Winding(NamedTuple):
    """Of a transformer or a source."""

    bus: str
    nameplate_kv: float
    to_neutral: bool
    """Whether it lies between one phase and neutral. Any other's nameplate is the voltage between phases."""

    @property
    def phase_kv(self) -> float:
        return self.nameplate_kv / (1 if self.to_neutral else math.sqrt(3))


class Level(NamedTuple):
    """Buses that only lines and regulators join."""

    buses: set[str]
    feeding: Winding
    no_load_kv: float
    """The lowest of any phase."""

    def fits(self, base_kv: float) -> bool:
        by_nameplate = _apart(base_kv, self.feeding.phase_kv) < _FROM_NAMEPLATE
        return by_nameplate or _apart(base_kv, self.no_load_kv) < _FROM_NO_LOAD

    def base_kv(self, known_kv: Iterable[float]) -> float:
        """The best of these, or else the nameplate."""
        nameplate_kv = self.feeding.phase_kv
        return min(filter(self.fits, known_kv), key=lambda kv: _apart(kv, nameplate_kv), default=nameplate_kv)


def levels_of(
    no_load_kv: Mapping[str, float],
    lines: Iterable[tuple[str, str]],
    transformers: Sequence[Sequence[Winding]],
    sources: Sequence[Winding],
) -> Iterator[Level]:
    """Those that have the voltage of a nameplate. A model may have its ratios right and its nameplates wrong."""
    joined = nx.Graph(list(lines))
    joined.add_nodes_from(winding.bus for own in (sources, *transformers) for winding in own)
    stepping = []
    for own in transformers:
        if all(math.isclose(winding.nameplate_kv, own[0].nameplate_kv, rel_tol=0.01) for winding in own):
            nx.add_star(joined, [winding.bus for winding in own])
        else:
            stepping.append(own)
    levels = list(nx.connected_components(joined))
    level_of = {bus: number for number, buses in enumerate(levels) for bus in buses}
    between = nx.Graph((level_of[own[0].bus], level_of[winding.bus]) for own in stepping for winding in own)
    between.add_nodes_from(range(len(levels)))
    depth = nx.multi_source_dijkstra_path_length(between, {level_of[source.bus] for source in sources})
    fed = [one for own in stepping for one in _fed_through(own, [depth.get(level_of[w.bus], 0) for w in own])]
    feeding = defaultdict[int, list[Winding]](list)
    for winding in (*sources, *fed):
        feeding[level_of[winding.bus]].append(winding)
    for number, windings in feeding.items():
        found_kv = min((no_load_kv[bus] for bus in levels[number] if bus in no_load_kv), default=math.inf)
        if windings := [one for one in windings if _apart(one.phase_kv, found_kv) < _SAME_LEVEL]:
            yield Level(levels[number], max(windings, key=lambda one: one.to_neutral), found_kv)


def _fed_through(windings: Sequence[Winding], depths: Sequence[int]) -> list[Winding]:
    return [winding for winding, depth in zip(windings, depths, strict=True) if depth > min(depths)]


def _apart(one_kv: float, other_kv: float) -> float:
    return abs(math.log(one_kv) - math.log(other_kv)) if one_kv > 0 and other_kv > 0 else math.inf

"""The currents that are watched in an OpenDSS circuit, and their ratings."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from evcoord.network.arrays import frozen
from evcoord.network.feeder import Gauges

from .wiring import Element, Wiring

_SWITCH_A_PER_PU, _STIFFEST_A_PER_PU = 1e8, 1e11
"""A line as stiff as the first is a switch. Beyond the second, rounding in its voltages would show in its current."""
_ENDS_DIFFER = 1e-3
"""A line is watched at both ends if its charging current is above this share of its rating."""


class Watched(NamedTuple):
    gauges: Gauges
    conductors: dict[str, list[tuple[int, int]]]
    """By element, each of its gauges and the conductor that it is on."""
    too_stiff: list[str]
    """Those that have a rating and no gauge."""


def watched(dss: Any, wiring: Wiring, unwatched: Collection[str]) -> Watched:
    """The current in each phase of each line and winding; of switches and the like, only if they have a rating."""
    rows, entries, conductors, too_stiff = list[tuple[Any, ...]](), [], dict[str, list[tuple[int, int]]](), []
    derating = {}
    for element in wiring.elements:
        ends, count = element.ends.ravel(), element.ends.shape[1]
        if element.title in unwatched or not any(wiring.joined(element)):
            continue
        fed, a_per_pu = wiring.fed(ends), element.siemens * wiring.volts_per_pu(ends)
        if element.kind == "transformer":
            derating[element.title] = _derating(dss, element)
            places = {place: derating[element.title] * a for place, a in _windings(dss, element).items()}
        elif np.abs(a_per_pu).max() > _STIFFEST_A_PER_PU:
            places = {}
            too_stiff += [element.title] * bool(_ends(dss, element, a_per_pu))
        else:
            places = _ends(dss, element, a_per_pu)
        for terminal, (place, rating_a) in enumerate(places.items()):
            for conductor in range(terminal * count, (terminal + 1) * count):
                if fed[conductor] and (phase := wiring.phase_of[ends[conductor]]):
                    conductors.setdefault(element.title, []).append((len(rows), conductor))
                    entries.append((wiring.junction[ends[fed]], a_per_pu[conductor, fed]))
                    name = f"{element.title}{place}.{phase}"
                    rows.append((name, rating_a, element.kind == "transformer", element.title))
    if not rows:
        return Watched(Gauges(), conductors, too_stiff)
    names, ratings_a, kinds, branches = zip(*rows, strict=True)
    columns, factors = zip(*entries, strict=True)
    at = np.arange(len(rows)).repeat(list(map(len, columns))), np.concatenate(columns)
    amperes = sparse.csr_matrix((np.concatenate(factors), at), (len(rows), wiring.admittance.shape[0]))
    gauges = Gauges(names, amperes, frozen(np.array(ratings_a)), kinds, branches, derating)
    return Watched(gauges, conductors, too_stiff)


def _ends(dss: Any, element: Element, a_per_pu: Any) -> dict[str, float]:
    """The rating at each end that is watched."""
    dss.Circuit.SetActiveElement(f"{element.kind}.{element.name}")
    rating_a, count = dss.CktElement.NormalAmps(), element.ends.shape[1]
    if rating_a > 0:
        charging_a = np.abs(a_per_pu[:count, :count] + a_per_pu[count:, :count]).sum(axis=1).max() * 2
        return {"": rating_a} | ({" (to)": rating_a} if charging_a > _ENDS_DIFFER * rating_a else {})
    if element.kind != "line" or np.abs(a_per_pu).max() > _SWITCH_A_PER_PU:
        return {}
    dss.Lines.Name(element.name)
    return {} if dss.Lines.IsSwitch() else {"": math.inf}


def _derating(dss: Any, element: Element) -> float:
    """`NormHkVA` over the nameplate, if that is less."""
    dss.Transformers.Name(element.name)
    dss.Transformers.Wdg(1)
    return min(float(dss.Properties.Value("normhkva")) / dss.Transformers.kVA(), 1.0) or 1.0


def _windings(dss: Any, element: Element) -> dict[str, float]:
    """The current of each by its nameplate."""
    transformer, ratings_a = dss.Transformers, {}
    transformer.Name(element.name)
    share = 1 / {1: 1.0, 2: 2 / math.sqrt(3)}.get(dss.CktElement.NumPhases(), math.sqrt(3))
    for winding in range(1, len(element.ends) + 1):
        transformer.Wdg(winding)
        ratings_a[f" (winding {winding})" * (winding > 1)] = share * transformer.kVA() / transformer.kV()
    return ratings_a

"""The loads and generation of an OpenDSS circuit, as power at its nodes."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from evcoord.network.arrays import Complexes, Floats, frozen
from evcoord.network.feeder import GENERATION, GROUND, LOAD, PV, STEADY, SpecialLoads

from .solver import keep_models

_KINDS = {"generator": GENERATION, "pvsystem": PV, "storage": STEADY}
_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
"""The power of voltage that kW and kvar follow in each load model. Models 4 and 8 state their own."""


class _Device(NamedTuple):
    name: str
    kind: str
    ends: list[int]
    phases: int
    delta: bool
    kv: float
    parts: dict[float, complex]
    """The kVA that it draws, by the power of voltage that they follow."""


def powers(
    dss: Any, named: Sequence[int], live: Any, base_kv: Floats
) -> tuple[dict[str, Complexes], SpecialLoads, list[str]]:
    """What each kind draws at each node, the special loads among that, and the names of what no source reaches.

    It leaves the circuit changed.
    """
    node_of = {at: node for node, at in enumerate(named)} | {GROUND: GROUND}
    drawn_kva: dict[str, Complexes] = defaultdict(lambda: np.zeros(len(named), complex))
    rows, cut_off = [], []
    for name, kind, ends, count, delta, rated_kv, parts in [*_loads(dss), *_generation(dss)]:
        if not all(live[at] for at in ends if at != GROUND):
            if any(live[at] for at in ends if at != GROUND):
                raise ValueError(f"{name} has a conductor that no source reaches; correct its phases")
            cut_off.append(name)
            continue
        if not node_of.keys() >= set(ends):
            raise ValueError(f"{name} is on a neutral conductor; connect it to phases 1 to 3, or to ground")
        kv = rated_kv / (math.sqrt(3) if count > 1 and not delta else 1)
        for phase in range(count):
            other, one = sorted([ends[phase], ends[(phase + 1) % len(ends) if delta else count]])
            if one == other:
                raise ValueError(f"{name} has both ends on one conductor; correct its phases")
            for exponent, kva in parts.items():
                for end in (one, one if other == GROUND else other):
                    drawn_kva[kind][node_of[end]] += kva / count / 2
                if other != GROUND or exponent:
                    rows.append((node_of[one], node_of[other], kva / count, float(exponent), kv / base_kv[one], kind))
    columns: list[Any] = [frozen(np.array(column)) for column in zip(*rows, strict=True)]
    return dict(drawn_kva), SpecialLoads(*columns), cut_off


def _active(dss: Any, kind: str, parts: dict[float, complex]) -> _Device:
    element = dss.CktElement
    delta, kv = dss.Properties.Value("conn").lower() == "delta", float(dss.Properties.Value("kv"))
    return _Device(element.Name(), kind, [at - 1 for at in element.NodeRef()], element.NumPhases(), delta, kv, parts)


def _loads(dss: Any) -> Iterator[_Device]:
    for load in dss.Loads:
        scale = dss.Solution.LoadMult() if load.Status() == 0 else 1.0  # not `fixed` or `exempt`
        model = load.Model()
        kw, kvar = scale * load.kW(), 1j * load.kvar() * (1.0 if model in (6, 7) else scale)
        if model == 8:
            shares = load.ZipV()
            terms = [(2 - term, shares[term] * kw + shares[3 + term] * kvar) for term in range(3)]
        else:
            terms = list(zip(_EXPONENTS.get(model) or (load.CVRwatts(), load.CVRvars()), (kw, kvar), strict=True))
        parts: dict[float, complex] = defaultdict(complex)
        for exponent, kva in terms:
            parts[exponent] += kva
        yield _active(dss, LOAD, parts)


def _generation(dss: Any) -> Iterator[_Device]:
    """Irradiance, curves, limits and dispatch all decide the output, so it is read from a solution."""
    names = []
    for name in dss.Circuit.AllElementNames():
        if name.partition(".")[0].lower() in _KINDS:
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled():
                names.append(name)
                if not dss.Properties.Value("model").startswith(("1", "7")):
                    raise ValueError(f"{name} holds its voltage or is not of constant power; give it model=1")
    if not names:
        return
    keep_models(dss)
    dss.Solution.Solve()
    if not dss.Solution.Converged():
        raise ValueError(f"OpenDSS finds no solution, so the output of {names[0]} is unknown; lower LoadMult")
    for name in names:
        dss.Circuit.SetActiveElement(name)
        kva = np.array(dss.CktElement.Powers()).view(complex).sum().round(6)
        yield _active(dss, _KINDS[name.partition(".")[0].lower()], {0.0: complex(kva)})

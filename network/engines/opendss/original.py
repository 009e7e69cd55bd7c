"""OpenDSS's solution of a user's own commands, with their own loads and ratings."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from evcoord.network.feeder import Feeder

from ..reading import Original
from .solver import GENERATING, Probes, compiled, keep_models
from .wiring import each

_DEFAULT_A = 400.0


def solved_as_written(
    commands: Sequence[str], probes: Probes, feeder: Feeder, unwatched: Collection[str]
) -> tuple[Original | None, list[str]]:
    """The solution, and a note on the one departure: that loads keep their model at any voltage."""
    with compiled(commands) as dss:
        read = probes.reader(dss)
        own_pu = read()
        keep_models(dss)
        vm_pu = read()
        note = "loads keep their model at any voltage; OpenDSS alone makes them impedances outside Vminpu to Vmaxpu"
        if (apart_pu := np.abs(own_pu - vm_pu).max()) > feeder.referee.tolerance_pu:
            note += f", which at the file's own load moves a voltage by {apart_pu:.4f} pu"
        if np.isnan(vm_pu).any():
            return None, [note]
        rated = {name for name, a in zip(feeder.gauges.branch, feeder.gauges.rating_a, strict=True) if a < math.inf}
        loading_pct = {name: pct for name, pct in _loadings(dss, rated) if name not in unwatched}
        return Original(vm_pu, dict(_drawn(dss)), loading_pct), [note]


def _drawn(dss: Any) -> Iterator[tuple[str, complex]]:
    for name in map(str.lower, dss.Circuit.AllElementNames()):
        if name.partition(".")[0] in ("load", *GENERATING):
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled() and max(dss.CktElement.VoltagesMagAng()[::2]) > 1:
                yield name.replace(".", " ", 1), complex(*dss.CktElement.TotalPowers()[:2])


def _loadings(dss: Any, rated: Collection[str]) -> Iterator[tuple[str, float]]:
    """OpenDSS cannot say whether a default rating was stated too, so those count where they are among `rated`."""
    element, transformer = dss.CktElement, dss.Transformers
    for _ in each(dss.PDElements):
        name, rating_a = element.Name().lower().replace(".", " ", 1), element.NormalAmps()
        stated = name in rated or (name.startswith("line ") and 0 < rating_a != _DEFAULT_A)
        if stated and not name.startswith("transformer "):
            yield name, 100 * _amperes(element).max() / rating_a
    for _ in each(transformer):
        amperes, phases, loading = _amperes(element), element.NumPhases(), []
        for winding in range(len(amperes), 0, -1):
            transformer.Wdg(winding)
            phase_kv = transformer.kV() / (math.sqrt(3) if phases > 1 else 1)
            loading.append(phases * phase_kv * amperes[winding - 1] / transformer.kVA())
        derated = max(transformer.kVA() / (float(dss.Properties.Value("normhkva")) or math.inf), 1.0)
        if len({bus.partition(".")[0] for bus in element.BusNames()}) > 1:
            yield f"transformer {transformer.Name().lower()}", 100 * max(loading) * derated


def _amperes(element: Any) -> Any:
    """(terminals,) the largest current on phases 1 to 3."""
    amperes = np.array(element.CurrentsMagAng()[::2]) * [1 <= node <= 3 for node in element.NodeOrder()]
    return amperes.reshape(element.NumTerminals(), -1).max(axis=1)

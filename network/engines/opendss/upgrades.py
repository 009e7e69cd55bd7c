"""The OpenDSS commands that replace some transformers and lines."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evcoord.network.upgrades import UnknownBranchError, Upgrade

from .solver import compiled

_KM = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 0.3048e-3, 6: 0.0254e-3, 7: 1e-5, 8: 1e-6}
"""In each of OpenDSS's units of length, by its number."""


def edits(commands: Sequence[str], upgrades: Sequence[Upgrade]) -> list[str]:
    """Raises `ValueError` for what cannot be done."""
    with compiled(commands) as dss:
        dss.Text.Command("makebuslist")
        dss.Solution.BuildYMatrix(2, True)
        known = [f"line {name}" for name in dss.Lines.AllNames()]
        known += [f"transformer {name}" for name in dss.Transformers.AllNames()]
        for one in upgrades:
            if one.branch.lower() not in known:
                raise UnknownBranchError(one.branch, known)
        return [(_transformer if one.kva else _line)(dss, one.branch.partition(" ")[2], one) for one in upgrades]


def _transformer(dss: Any, name: str, one: Upgrade) -> str:
    dss.Transformers.Name(name)
    sizes_kva = []
    for winding in range(dss.Transformers.NumWindings()):
        dss.Transformers.Wdg(winding + 1)
        sizes_kva.append(dss.Transformers.kVA())
    factor = one.kva / sizes_kva[0]
    ratings = " ".join(f"{key}={factor * float(dss.Properties.Value(key)):.15g}" for key in ("normhkva", "emerghkva"))
    return f"edit transformer.{name} kvas=[{' '.join(f'{factor * kva:.15g}' for kva in sizes_kva)}] {ratings}"


def _line(dss: Any, name: str, one: Upgrade) -> str:
    """From the line's own admittances, which hold whether it was given by a code, a geometry or a matrix."""
    dss.Lines.Name(name)
    count, length_km = dss.CktElement.NumConductors(), dss.Lines.Length() * _KM.get(int(dss.Lines.Units()), np.nan)
    admittance = np.array(dss.CktElement.YPrim()).view(complex).reshape(2 * count, 2 * count)
    ohm = np.linalg.inv(-admittance[:count, count:])
    nanofarad = (
        2e9 * (admittance[:count, :count] + admittance[:count, count:]).imag / (2 * np.pi * dss.Solution.Frequency())
    )
    if one.needs_length and np.isnan(length_km):
        raise ValueError(f"{one.branch} has no unit of length, so ohms a km mean nothing; give it one, or use parallel")
    matrices = {"cmatrix": nanofarad * one.parallel}
    for key, part, per_km in (("rmatrix", ohm.real, one.r_ohm_per_km), ("xmatrix", ohm.imag, one.x_ohm_per_km)):
        # The positive sequence gets the value, and the others keep their ratio to it.
        own = part.trace() / count - (part.sum() - part.trace()) / max(count * (count - 1), 1)
        scaled = (
            part if per_km is None else part * per_km * length_km / own if own else np.eye(count) * per_km * length_km
        )
        matrices[key] = scaled / one.parallel
    said = " ".join(f"{key}=[{_lower(matrix)}]" for key, matrix in matrices.items())
    rating_a = one.parallel * (one.rating_a or dss.CktElement.NormalAmps())
    return f"edit line.{name} {said} length=1 units=none normamps={rating_a:.15g}"


def _lower(matrix: Any) -> str:
    return " | ".join(" ".join(f"{value:.15g}" for value in row[: at + 1]) for at, row in enumerate(matrix))

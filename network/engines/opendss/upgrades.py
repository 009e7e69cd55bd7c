"""The OpenDSS commands that replace some transformers and lines."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evcoord.network.upgrades import Asset, UnknownBranchError, Upgrade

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
    dss.Lines.Name(name)
    (ohm, nanofarad), length_km = _matrices(dss), _length_km(dss)
    if one.needs_length and np.isnan(length_km):
        raise ValueError(f"{one.branch} has no unit of length, so ohms a km mean nothing; give it one, or use parallel")
    matrices = {"cmatrix": nanofarad * one.parallel}
    for key, part, per_km in (("rmatrix", ohm.real, one.r_ohm_per_km), ("xmatrix", ohm.imag, one.x_ohm_per_km)):
        # The positive sequence gets the value, and the others keep their ratio to it.
        shape = part / _positive(part) if _positive(part) else np.eye(len(part))
        scaled = part if per_km is None else shape * per_km * length_km
        matrices[key] = scaled / one.parallel
    said = " ".join(f"{key}=[{_lower(matrix)}]" for key, matrix in matrices.items())
    rating_a = one.parallel * (one.rating_a or dss.CktElement.NormalAmps())
    return f"edit line.{name} {said} length=1 units=none normamps={rating_a:.15g}"


def _lower(matrix: Any) -> str:
    return " | ".join(" ".join(f"{value:.15g}" for value in row[: at + 1]) for at, row in enumerate(matrix))


def assets_of(commands: Sequence[str]) -> dict[str, Asset]:
    with compiled(commands) as dss:
        dss.Text.Command("makebuslist")
        dss.Solution.BuildYMatrix(2, True)
        assets = {}
        for kind, each in (("transformer", dss.Transformers), ("line", dss.Lines)):
            for one in each:
                name, (start, end, *_) = one.Name(), (bus.partition(".")[0] for bus in dss.CktElement.BusNames())
                if kind == "line":
                    length_km = _length_km(dss)
                    sizes = (
                        dss.CktElement.NormalAmps() or np.nan,
                        length_km,
                        _positive(_matrices(dss)[0].real) / length_km,
                    )
                else:
                    one.Wdg(1)
                    sizes = one.kVA(), np.nan, np.nan
                dss.Circuit.SetActiveBus(end)
                assets[f"{kind} {name}"] = Asset((start, end), np.sqrt(3) * dss.Bus.kVBase(), *sizes)
        return assets


def _length_km(dss: Any) -> float:
    return float(dss.Lines.Length() * _KM.get(int(dss.Lines.Units()), np.nan))


def _matrices(dss: Any) -> tuple[Any, Any]:
    """The ohms and nanofarads of the active line. They hold whether it has a code, a geometry or a matrix."""
    count = dss.CktElement.NumConductors()
    admittance = np.array(dss.CktElement.YPrim()).view(complex).reshape(2 * count, 2 * count)
    own, across = admittance[:count, :count], admittance[:count, count:]
    return np.linalg.pinv(-across), 1e9 * (own + across).imag / (np.pi * dss.Solution.Frequency())


def _positive(matrix: Any) -> float:
    """Its positive sequence."""
    count = len(matrix)
    return float(matrix.trace() / count - (matrix.sum() - matrix.trace()) / max(count * (count - 1), 1))

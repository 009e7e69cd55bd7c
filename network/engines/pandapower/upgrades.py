"""A pandapower net with some transformers and lines replaced."""

import copy
import math
from collections.abc import Sequence
from typing import Any

from evcoord.network.upgrades import Asset, UnknownBranchError, Upgrade

from .checks import TITLES, UNRATED, names_of


def upgraded(original: Any, upgrades: Sequence[Upgrade]) -> Any:
    """Raises `ValueError` for what cannot be done."""
    net = copy.copy(original)
    net.update({kind: original[kind].copy() for kind in ("line", "trafo", "trafo3w")})
    places = {
        f"{TITLES[kind]} {name}": (kind, index)
        for kind in ("line", "trafo", "trafo3w")
        for index, name in names_of(net[kind]).items()
    }
    for one in upgrades:
        if one.branch not in places:
            raise UnknownBranchError(one.branch, places)
        kind, index = places[one.branch]
        row = net[kind].loc[index]
        for column, value in (_line(row, one) if kind == "line" else _transformer(row, one)).items():
            net[kind][column] = net[kind][column].astype(type(value))
            net[kind].loc[index, column] = value
    return net


def _line(row: Any, one: Upgrade) -> dict[str, Any]:
    given = {name: getattr(one, name) for name in ("r_ohm_per_km", "x_ohm_per_km")}
    given["max_i_ka"] = one.rating_a and one.rating_a / 1000
    count = one.parallel * (int(row.parallel) if one.rating_a is None and not one.needs_length else 1)
    return {name: float(value) for name, value in given.items() if value is not None} | {"parallel": count}


def _transformer(row: Any, one: Upgrade) -> dict[str, Any]:
    assert one.kva
    sizes = ["sn_mva"] if "sn_mva" in row else ["sn_hv_mva", "sn_mv_mva", "sn_lv_mva"]
    if not row[sizes[0]] < UNRATED:
        raise ValueError(f"{one.branch} has no size on which its impedance is given; give it one in the file")
    factor = one.kva / 1000 / row[sizes[0]]
    return {name: float(factor * row[name]) for name in (*sizes, "pfe_kw")} | (
        {"parallel": 1} if "sn_mva" in row else {}
    )


def assets_of(net: Any) -> dict[str, Asset]:
    buses, assets = names_of(net.bus), {}
    for name, row in zip(names_of(net.line), net.line.itertuples(), strict=True):
        rating_a = 1000 * row.max_i_ka * row.parallel if row.max_i_ka < UNRATED else math.nan
        ends, kv = (buses[row.from_bus], buses[row.to_bus]), net.bus.vn_kv[row.from_bus]
        assets[f"line {name}"] = Asset(ends, kv, rating_a, row.length_km, row.r_ohm_per_km / row.parallel)
    for kind, size in (("trafo", "sn_mva"), ("trafo3w", "sn_hv_mva")):
        for name, row in zip(names_of(net[kind]), net[kind].itertuples(), strict=True):
            kva = 1000 * getattr(row, size) * getattr(row, "parallel", 1)
            assets[f"{TITLES[kind]} {name}"] = Asset((buses[row.hv_bus], buses[row.lv_bus]), row.vn_lv_kv, kva)
    return assets

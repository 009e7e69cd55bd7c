"""What a net plainly means, and pandapower passes over without a word."""

import difflib
from collections.abc import Iterator
from typing import Any

import pandas as pd

from evcoord.network.listing import some

from .checks import TITLES, names_of, serving, unlisted
from .columns import ELEMENTS, HONOURED

_TAPS = (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"))
_TYPES = ("Ratio", "Symmetrical", "Ideal")
_RETIRED = ("const_z_percent", "const_i_percent", "p_kw", "q_kvar", "sn_kva", "tp_pos")
"""Columns of earlier versions, which old scripts still set."""


def ignored(net: Any) -> Iterator[str]:
    for kind, tap in _TAPS:
        off = _off_neutral(net, kind, tap)
        steps = off[["step_percent", "step_degree"]].apply(pd.to_numeric, errors="coerce").fillna(0)
        lacking = {
            f"{tap}_changer_type, such as Ratio": ~off.changer_type.isin(_TYPES),
            f"{tap}_neutral": off.neutral.isna(),
            f"{tap}_side": ~off.side.isin(["hv", "mv", "lv"]),
            f"{tap}_step_percent": (steps.step_percent == 0)
            & ((steps.step_degree == 0) | (off.changer_type != "Ideal")),
        }
        for column, rows in lacking.items():
            if rows.any():
                names = f"{TITLES[kind]} {some(names_of(net[kind])[off.index[rows]])}"
                yield f"pandapower ignores the {tap}_pos of {names}, and so does this run; give it a {column}"
    warm = serving(net.line).reindex(columns=["temperature_degree_celsius"]).temperature_degree_celsius.dropna() != 20
    if warm.any() and not net.user_pf_options.get("consider_line_temperature"):
        yield (
            f"pandapower ignores the temperature of line {some(names_of(net.line)[warm.index[warm]])}, and so does "
            "this run; set consider_line_temperature in user_pf_options"
        )
    for kind, column in unlisted(net):
        known = f"in_service {ELEMENTS[kind]} {HONOURED[kind]}".split()
        close = difflib.get_close_matches(str(column).lower(), known, 1, 0.5 if column in _RETIRED else 0.85)
        if close:
            yield f"pandapower has no column {kind}.{column}, so it is ignored; did you mean {close[0]}?"


def apply_untyped_taps(net: Any) -> list[str]:
    """SimBench gives its taps no type. Makes them ratio taps, and returns the transformers that this changes."""
    moved = []
    for kind in ("trafo", "trafo3w"):
        off = _off_neutral(net, kind, "tap")
        moved += list(names_of(net[kind])[off.index[off.changer_type.isna()]])
        types = net[kind].reindex(columns=["tap_changer_type"]).tap_changer_type.astype(object)
        net[kind]["tap_changer_type"] = types.mask(types.isna() & net[kind].tap_pos.notna(), "Ratio")
    return moved


def _off_neutral(net: Any, kind: str, tap: str) -> Any:
    """The columns of this tap changer without their prefix, where it is off neutral and follows no table."""
    columns = ("pos", "neutral", "side", "step_percent", "step_degree", "changer_type", "dependency_table")
    table = serving(net[kind]).reindex(columns=[f"{tap}_{column}" for column in columns]).set_axis(columns, axis=1)
    position, neutral = (pd.to_numeric(table[column], errors="coerce") for column in ("pos", "neutral"))
    return table[position.notna() & (position != neutral.fillna(0)) & ~table.dependency_table.eq(True)]

"""SimBench's grids with their year of profiles, from the optional package `simbench` or as a user saved them."""

import difflib
from dataclasses import replace
from importlib import import_module
from typing import Any

from evcoord.network import Feeder
from evcoord.network.engines.pandapower.feeder import feeder_from
from evcoord.network.engines.pandapower.ignored import apply_untyped_taps
from evcoord.network.engines.pandapower.profiles import has_profiles, start_and_step
from evcoord.network.engines.pandapower.solver import quietly
from evcoord.network.listing import some

_MARKS = ("voltLvl", "subnet")
_LABELS = (
    *(*_MARKS, "substation", "autoTap", "autoTapSide", "autoTapSetp", "phys_type", "self-discharge_percent_per_day"),
    *("p_disp_mw", "q_disp_mvar", "pmin_mw", "pmax_mw", "calc_type"),
)
"""SimBench's own columns, which no power flow reads."""


def feeder_of(name: str, code: str) -> Feeder:
    """Raises `ValueError`."""
    try:
        simbench = import_module("simbench")
    except ImportError:
        raise ValueError("it needs the package simbench; pip install 'evcoord[simbench]'") from None
    if code not in (codes := simbench.collect_all_simbench_codes()):
        near = difflib.get_close_matches(code, codes, 3, 0.5) or ["1-LV-rural1--0-sw"]
        raise ValueError(f"SimBench has no such grid; its codes are like {', '.join(near)}")
    with quietly():
        net = simbench.get_simbench_net(code)
    return feeder_of_net(name, net, saved=False)


def is_simbench(net: Any) -> bool:
    return has_profiles(net) and all(mark in net.bus for mark in _MARKS)


def feeder_of_net(name: str, net: Any, *, saved: bool) -> Feeder:
    """It changes the net. Whoever `saved` one may have solved it in pandapower, and so is warned of the difference."""
    for kind in ("bus", "line", "trafo", "trafo3w", "switch", "load", "sgen", "gen", "storage", "ext_grid"):
        net[kind] = net[kind].drop(columns=list(_LABELS), errors="ignore")
    moved, year = apply_untyped_taps(net), start_and_step(net.profiles)[0].year
    feeder = feeder_from(name, net)
    notes = [
        f"{name}: its profiles are of {year}; another year takes the nearest day of the same weekday, by the clock"
    ]
    taps = [
        f"{name}: the tap_pos of {some(moved)} is applied, as SimBench means it. pandapower alone ignores it, and "
        'gives other voltages, until tap_changer_type is "Ratio"'
    ] * bool(moved)
    return replace(
        feeder,
        notes=(*feeder.notes, *notes, *(() if saved else taps)),
        warnings=(*feeder.warnings, *(taps if saved else ())),
    )

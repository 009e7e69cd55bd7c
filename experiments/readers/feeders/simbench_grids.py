"""SimBench's grids with their year of profiles, from the optional package `simbench`."""

import difflib
from dataclasses import replace
from datetime import datetime
from functools import cache
from importlib import import_module
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from evcoord.network import Feeder
from evcoord.network.devices import Profile
from evcoord.network.engines.pandapower.checks import names_of, unlisted
from evcoord.network.engines.pandapower.feeder import feeder_from
from evcoord.network.engines.pandapower.solver import quietly

_START, _STEP_H = datetime(2016, 1, 1, tzinfo=ZoneInfo("Europe/Berlin")), 0.25
_UNITS = ("powerplants", "renewables")
_PROFILES = {"load": ("load",), "sgen": _UNITS, "gen": _UNITS, "storage": ("storage",)}
_CHARGERS = ("HLS", "APLS")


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
    tables, profiles = net.pop("profiles"), {}
    hours: Any = _STEP_H * np.arange(len(tables["load"]) + 1)

    @cache
    def profile(kind: str, own: str) -> Profile:
        columns: dict[str, Any] = {key: values for table in _PROFILES[kind] for key, values in tables[table].items()}
        # Only loads have a profile of kvar.
        values = columns[f"{own}_pload"] + 1j * columns[f"{own}_qload"] if kind == "load" else columns[own] + 1j
        return Profile(own, hours, values.to_numpy(complex), yearly=True, start=_START)

    for kind in _PROFILES:
        for label, own in zip(names_of(net[kind]), net[kind].get("profile", ()), strict=False):
            if isinstance(own, str):
                profiles[f"{kind} {label}"] = profile(kind, own)
    notes = ["its profiles are of 2016; another year takes the nearest day of the same weekday, by the clock"]
    if chargers := int(net.load.profile.str.startswith(_CHARGERS).sum()):
        notes.append(f"{chargers:,} of its loads are SimBench's own EV chargers, which stay in the base load")
    for kind, column in list(unlisted(net)):
        del net[kind][column]
    feeder = feeder_from(name, net)
    devices = tuple(replace(one, profile=profiles.get(one.name), profile_kva=one.kva) for one in feeder.devices)
    return replace(feeder, devices=devices, notes=(*feeder.notes, *(f"{name}: {note}" for note in notes)))

"""What changes over time in a pandapower net: the profiles that SimBench gives it, and batteries that run out."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from functools import cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evcoord.network.devices import BUSINESSES, CHARGERS, HEAT_PUMPS, Device, Profile

from .checks import names_of, serving

_UNITS = ("powerplants", "renewables")
TABLES = {"load": ("load",), "sgen": _UNITS, "gen": _UNITS, "storage": ("storage",)}
"""For each kind of element, the tables in `net.profiles` whose columns its `profile` names."""
_ZONE = ZoneInfo("Europe/Berlin")
_USES = {CHARGERS: r"(HLS|APLS)_", HEAT_PUMPS: r"(Air|Soil)_", BUSINESSES: r"([GL]\d|BL|WB)-"}
"""By the start of the name of SimBench's profile."""


def has_profiles(net: Any) -> bool:
    tables = net.get("profiles")
    return isinstance(tables, dict) and "load" in tables and any("profile" in net[kind] for kind in TABLES)


def start_and_step(tables: Mapping[str, Any]) -> tuple[datetime, float]:
    """The time of the first row, and the hours from each to the next. Raises `ValueError`."""
    fix = "give each table of profiles a column `time` like 01.01.2016 00:15, in even steps of German time"
    labels = tables["load"].get("time")
    if labels is None or len(labels) < 2 or any(len(table) not in (0, len(labels)) for table in tables.values()):
        raise ValueError(f"its profiles have no times, or differ in length; {fix}")
    walls = pd.to_datetime(labels.iloc[[0, 1, -1]].astype(str), format="%d.%m.%Y %H:%M", errors="coerce")
    if walls.isna().any():
        raise ValueError(f"the times of its profiles cannot be read; {fix}")
    first, second, last = (wall.to_pydatetime().replace(tzinfo=_ZONE) for wall in walls)
    step_s = second.timestamp() - first.timestamp()
    if step_s <= 0 or last.timestamp() - first.timestamp() != step_s * (len(labels) - 1):
        raise ValueError(f"the times of its profiles are uneven; {fix}")
    return first, step_s / 3600


def with_profiles(net: Any, devices: list[Device]) -> list[Device]:
    """Raises `ValueError` for a profile that is named and is not there."""
    start, step_h = start_and_step(net.profiles)
    hours = step_h * np.arange(len(net.profiles["load"]) + 1.0)

    @cache
    def profile(kind: str, name: str) -> Profile | None:
        columns = {key: values for table in TABLES[kind] for key, values in net.profiles.get(table, {}).items()}
        wanted = [f"{name}_pload", f"{name}_qload"] if kind == "load" else [name]  # Only loads have one of kvar.
        if not columns.keys() >= {*wanted}:
            return None
        kw, kvar, *_ = *(pd.to_numeric(columns[key], errors="coerce").to_numpy(float) for key in wanted), 1.0
        values = kw + 1j * kvar
        return Profile(name, hours, values, yearly=True, start=start) if np.isfinite(values).all() else None

    named = {
        f"{kind} {label}": (kind, own)
        for kind in TABLES
        for label, own in zip(names_of(net[kind]), net[kind].get("profile", ()), strict=False)
        if isinstance(own, str)
    }
    shaped = []
    for device in devices:
        if device.name in named:
            kind, own = named[device.name]
            if not (found := profile(kind, own)):
                fault = "is not in net.profiles, or lacks a number there"
                raise ValueError(f"{device.name}: its profile {own} {fault}; correct it, or set it to None")
            use = next((use for use, head in _USES.items() if kind == "load" and re.match(head, own)), device.use)
            device = replace(device, profile=found, profile_kva=device.kva, use=use)
        shaped.append(device)
    return shaped


def with_stops(net: Any, devices: list[Device]) -> tuple[list[Device], list[str]]:
    """Storage with no profile keeps its power until it is full or empty. Also those whose charge is not given."""
    columns = ["soc_percent", "min_e_mwh", "max_e_mwh"]
    table = serving(net.storage).reindex(columns=columns).apply(pd.to_numeric, errors="coerce")
    rows = dict(zip("storage " + names_of(net.storage)[table.index], table.itertuples(), strict=True))
    stopped, unknown = [], []
    for device in devices:
        if (row := rows.get(device.name)) and device.kva.real and not device.profile:
            empty_kwh, full_kwh = 1000 * np.nan_to_num(row.min_e_mwh), 1000 * row.max_e_mwh
            begin_kwh, end_kwh = (empty_kwh, full_kwh) if device.kva.real > 0 else (full_kwh, empty_kwh)
            if np.isfinite(row.soc_percent * full_kwh):
                begin_kwh = full_kwh * row.soc_percent / 100
            else:
                unknown.append(device.name)
            if np.isfinite(stop_h := (end_kwh - begin_kwh) / device.kva.real):
                profile = Profile.until(device.name, max(0.0, stop_h), device.kva, 1j * device.kva.imag)
                device = replace(device, profile=profile, profile_kva=1 + 1j)
        stopped.append(device)
    return stopped, unknown

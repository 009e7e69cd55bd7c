"""What may be a number, a file or blocks of time: limits in kW, carbon, and a site's load and prices."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from evcoord.agents.physics.timeline import Timeline

from ..errors import InputError, Problems, suggest
from ..readers.series.quantities import read_carbon, read_power
from ..readers.series.rates import read_blocks, read_windows
from ..readers.series.reader import read_prices, read_shape
from ..readers.series.stepping import Series
from ..scenario.bundled import bundled, existing
from ..scenario.file_keys import CarbonKeys, PowerKeys, PriceKeys, SeriesKeys, ShapeKeys
from ..scenario.keys import LIMITS_KW, Keys, Tariff


def signals_of(keys: Keys, timeline: Timeline | None, problems: Problems) -> dict[str, Series]:
    """By their keys, those that are not plain numbers. With no timeline, it is only checked that files are there."""
    wanted: list[tuple[str, Any, str, SeriesKeys]] = [("tariff.carbon", keys.tariff.carbon, "carbon", keys.carbon)]
    wanted.append(("homes.pv", keys.homes.pv, "homes.pv_file", keys.homes.pv_file))
    for name in LIMITS_KW:
        reading = keys.limit_files.get(name, PowerKeys())
        wanted.append((f"limits.{name}", getattr(keys.limits, name), f"limit_files.{name}", reading))
    problems += [
        f"limit_files.{name}: there is no such limit in kW; {suggest(name, LIMITS_KW)}"
        for name in keys.limit_files
        if name not in LIMITS_KW
    ]
    for name, site in keys.sites.items():
        for part, own in site.files:
            value = getattr(site, part) if part != "pv" or site.pv_kw else None
            wanted.append((f"sites.{name}.{part}", value, f"sites.{name}.files.{part}", own))
    found: dict[str, Series] = {}
    read: dict[str, Series] = {}  # Hundreds of sites may name one file.
    currency = None if keys.tariff.currency == Tariff().currency else keys.tariff.currency
    for key, value, table, own in wanted:
        with problems.gathering():
            if isinstance(value, tuple):
                _refuse_idle(own, table, key, ("zone", "shift_days"))
                if timeline and isinstance(own, PriceKeys):
                    found[key] = read_blocks(timeline, own.model_copy(update={"blocks": value}), table, key)
                elif timeline:
                    found[key] = read_windows(timeline, value, own, table, key)
            elif isinstance(value, str):
                folder = {PriceKeys: "prices", ShapeKeys: "shapes", CarbonKeys: "signals"}.get(type(own), "none")
                path, same = existing(key, value, folder), repr((value, own, key.rpartition(".")[2]))
                if value in bundled(folder, ".csv"):
                    _refuse_idle(own, table, key, ("zone",))
                if timeline:
                    found[key] = read[same] = read.get(same) or _reader(key, own, currency)(path, timeline, own, table)
            else:
                _refuse_idle(own, table, key, ())
    return found


def _reader(key: str, own: SeriesKeys, currency: str | None) -> Callable[[Path, Timeline, Any, str], Series]:
    if isinstance(own, PriceKeys):
        return partial(read_prices, currency=currency)
    if isinstance(own, ShapeKeys):
        return _read_output
    if isinstance(own, CarbonKeys):
        return read_carbon
    return partial(read_power, least=not key.endswith(".load"))


def _read_output(path: Path, timeline: Timeline, keys: ShapeKeys, table: str) -> Series:
    series = read_shape(path, timeline, keys, table, output=True)
    if series.values.min() < -0.05:  # Meters read a little below zero at night.
        raise InputError(f"{path}: the PV's output is negative; set {table}.scale = -1 if the file counts it so")
    np.maximum(series.values, 0.0, out=series.values)
    return series


def _refuse_idle(own: SeriesKeys, table: str, key: str, heeded: tuple[str, ...]) -> None:
    if idle := sorted(own.model_dump(exclude_defaults=True).keys() - set(heeded)):
        raise InputError(f"{table}.{idle[0]} has no effect with no file of your own in {key}; name one, or take it out")

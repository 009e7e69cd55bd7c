"""The prices and load shapes of a scenario, each read by its own table of settings."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from evcoord.agents.physics.timeline import Timeline
from evcoord.network import Feeder
from evcoord.network.arrays import Floats
from evcoord.network.devices import GENERATION, PV

from ..errors import InputError, Problems, suggest
from ..readers.series.rates import read_blocks
from ..readers.series.reader import read_ambient, read_prices, read_shape
from ..readers.series.stepping import Series
from ..readers.table.account import IDLE
from ..scenario.bundled import bundled, existing
from ..scenario.file_keys import PriceKeys, SeriesKeys, ShapeKeys
from ..scenario.keys import Keys, Tariff
from .signals import signals_of

_Own = TypeVar("_Own", PriceKeys, ShapeKeys, SeriesKeys)


def for_own_files(keys: SeriesKeys) -> list[str]:
    """The settings that a bundled table is read without."""
    return [name for name in type(keys).model_fields if name not in ("scale", "kw", "zone", "blocks")]


def series_of(keys: Keys, timeline: Timeline | None, problems: Problems, notes: list[str]) -> dict[str, Series]:
    """By the key that names each. With no timeline, it is only checked that the files are there."""
    found: dict[str, Series] = {}

    def read(
        key: str, value: str, folder: str, table: str, own: _Own, reader: Callable[[Path, Timeline, _Own, str], Series]
    ) -> None:
        path = existing(key, value, folder)
        # So that a sweep can set a bundled name beside the user's file.
        if value in bundled(folder, ".csv"):
            own = own.model_copy(update={name: getattr(type(own)(), name) for name in for_own_files(own)})
        if timeline:
            found[key] = reader(path, timeline, own, table)

    for table in ("prices", "export_prices"):
        key, own, value = f"tariff.{table}", getattr(keys, table), getattr(keys.tariff, table)
        given = own.model_dump(exclude_defaults=True).keys()
        with problems.gathering():
            if own.blocks:
                if value and value not in bundled("prices", ".csv"):
                    raise InputError(f"{table}.blocks and the file in {key} both give the prices; take one out")
                if idle := sorted(given - {"blocks", "zone", "shift_days"}):
                    raise InputError(
                        f"{table}.{idle[0]} is for a file, and has no effect on {table}.blocks; take it out"
                    )
                notes += [f"{table}.blocks stand in place of {key} = {value}"] * bool(value)
                found |= {key: read_blocks(timeline, own, table)} if timeline else {}
            elif value or table == "prices":
                currency = None if keys.tariff.currency == Tariff().currency else keys.tariff.currency
                read(key, value, "prices", table, own, partial(read_prices, currency=currency))
            elif given:
                raise InputError(f"{table}.{min(given)} has no effect with no file in {key}; name one")
    for name in keys.shapes.keys() - keys.load.shapes.keys():
        problems.append(
            f"shapes.{name}: there is no load.shapes.{name}; name its file there, or {suggest(name, keys.load.shapes)}"
        )
    for name in keys.forecast.shapes.keys() - keys.load.shapes.keys():
        problems.append(
            f"forecast.shapes.{name}: there is no load.shapes.{name} to forecast; {suggest(name, keys.load.shapes)}"
        )
    for section, name, value in [(at, *one) for at in ("load", "forecast") for one in getattr(keys, at).shapes.items()]:
        with problems.gathering():
            reader = partial(read_shape, output=name in (PV, GENERATION) and name not in added_shapes(keys))
            read(
                f"{section}.shapes.{name}",
                value,
                "shapes",
                f"shapes.{name}",
                keys.shapes.get(name, ShapeKeys()),
                reader,
            )
    for name in keys.forecast.shapes:
        _share_settings(
            found, {f"{at}.shapes.{name}": getattr(keys, at).shapes.get(name) for at in ("load", "forecast")}
        )
    if isinstance(keys.thermal.ambient_c, str):
        with problems.gathering():
            read("thermal.ambient_c", keys.thermal.ambient_c, "ambient", "ambient", keys.ambient, read_ambient)
    found |= signals_of(keys, timeline, problems)
    notes += dict.fromkeys(note for series in found.values() for note in series.notes)
    return found


def _share_settings(found: dict[str, Series], files: dict[str, str]) -> None:
    """A shape and its forecast are read by one table, so a setting is idle only if neither file heeds it."""
    read = {key: found[key].account for key in files if key in found}

    def holds(warning: str) -> bool:
        setting, idle, _ = warning.partition(IDLE)
        # A bundled table heeds only its zone.
        heeding = [key for key in read if setting.endswith(".zone") or files[key] not in bundled("shapes", ".csv")]
        return not idle or all(any(one.startswith(setting + IDLE) for one in read[key].warnings) for key in heeding)

    for key, account in read.items():
        found[key] = replace(found[key], account=replace(account, warnings=tuple(filter(holds, account.warnings))))


def added_shapes(keys: Keys) -> list[str]:
    return [name for name, own in keys.shapes.items() if own.kw and name in keys.load.shapes]


def check_added(keys: Keys, feeder: Feeder, problems: Problems) -> None:
    for name in added_shapes(keys):
        problems += [
            f"shapes.{name}.kw: {feeder.name} has no bus {bus}"
            for bus in keys.shapes[name].kw
            if bus not in feeder.nodes_of
        ]
        if name in ("residential", *keys.load.classes, *feeder.generation_kva):
            problems.append(
                f"shapes.{name}.kw adds load, but {name} already shapes the feeder's own; choose another name"
            )


def added_kw(keys: Keys, feeder: Feeder, series: Mapping[str, Floats], steps: int) -> Floats:
    """(steps, nodes) of `shapes.NAME.kw`, at unity power factor and shared evenly by a bus's phases."""
    total_kw = np.zeros((steps, len(feeder.buses)))
    for name in added_shapes(keys):
        for bus, kw in keys.shapes[name].kw.items():
            nodes = feeder.sockets[bus]
            total_kw[:, nodes] += series[f"load.shapes.{name}"][:, None] * kw / len(nodes)
    return total_kw


def currency_of(keys: Keys, found: dict[str, Series], problems: Problems, notes: list[str]) -> str:
    """That of the price files, unless the scenario has changed the label."""
    named = sorted({series.currency for series in found.values() if series.currency})
    if len(named) > 1:
        problems.append(f"the prices are in {' and '.join(named)}, and nothing is converted; use files in one currency")
    if named and keys.tariff.currency == Tariff().currency:
        return named[0]
    if named and named[0] != keys.tariff.currency:
        notes.append(
            f"the prices are in {named[0]}, but tariff.currency says {keys.tariff.currency}; nothing is converted"
        )
    return keys.tariff.currency

"""Weather files, whose clock and columns are settled by their format and not by their header.

pvlib reads EPW and TMY2, which have no header. TMY3, PVGIS, NSRDB and Open-Meteo are tables under some facts about the
site, so the table reader takes them, even when they are cut short or saved from a spreadsheet.
"""

import io
import re
import tempfile
from dataclasses import replace
from datetime import UTC, timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.file_keys import SeriesKeys

from ..table.reader import Table
from ..table.sheet import ANY_SITE, Column, Convention, Sheet, matching, mostly, squashed

AIR = ("tempair", "drybulb(c|degc)?", "t2m", "temperature2m(c|f)?", "(air)?temperature(c|f)?")
SUN = ("p", "gi", "globaltiltedirradiance(instant)?(wm2)?", "ghi(wh?m2)?", "gh", "shortwaveradiation(instant)?(wm2)?")
"""The formats' names for the air's temperature and for sunshine, squashed, and with the best first."""

_EPW_HEADER_LINES = 8
_EPW_MISSING = {"temp_air": 99.9, "temp_dew": 99.9, "ghi": 9999, "dni": 9999, "dhi": 9999, "wind_speed": 999}
_TMY2_HEADER = r" ?\d{5} .{22} .. [ \d+-]{3} [NS] [ \d]{2} [ \d]{2} [EW] .*\n ?\d{8}"
_TMY3_MISSING = -9900
_OFFSET = r"(utc|gmt)?offset(?P<seconds>s|sec|seconds)|(utc|gmt)offset(h|hours)?|timezone|tz"
_STAMP = "%Y-%m-%d %H:%M"


def weather_sheet(path: Path, text: str) -> Sheet | None:
    """Of an EPW or a TMY2 file."""
    if re.match(r'\s*"?LOCATION"?[,;\t]', text) and "\nDATA PERIODS" in text[:100_000].replace('"', ""):
        form, read = "EPW", _epw
    elif re.match(_TMY2_HEADER, text):
        form, read = "TMY2", _tmy2
    else:
        return None
    lines = {number: line for number, line in enumerate(text.split("\n"), start=1) if line.strip(" ,")}
    try:
        frame, convention = read("\n".join(lines.values()) + "\n")
    except (ValueError, KeyError, IndexError, TypeError, OverflowError) as error:
        fault = str(error).partition("\n")[0].partition(". You might")[0]
        raise InputError(f"{path}: this {form} file is damaged ({fault:.100}); use it as it was downloaded") from None
    columns = [
        Column(name, pa.array(cells.astype(str).where(cells.notna(), ""), pa.large_string()))
        for name, cells in frame.items()
    ]
    numbers = np.array(list(lines), np.int64)[len(lines) - len(frame) :]
    return Sheet(f"{form}, read by pvlib", columns, numbers, convention=convention)


def _epw(text: str) -> tuple[pd.DataFrame, Convention]:
    """Each row has the start of its interval, in standard time."""
    from pvlib.iotools import read_epw  # noqa: PLC0415  # slow to import

    lines = text.split("\n")
    if not lines[_EPW_HEADER_LINES - 1].lstrip('"').startswith("DATA PERIODS"):
        raise ValueError(f"line {_EPW_HEADER_LINES} must begin with DATA PERIODS")
    per_hour = int(lines[_EPW_HEADER_LINES - 1].split(",")[2])
    frame, site = read_epw(io.StringIO(text))
    # pvlib gives each row the start of its hour, however many rows share that.
    into_hour = frame.groupby(level=0).cumcount().to_numpy() % max(per_hour, 1) / max(per_hour, 1)
    starts = frame.index + pd.to_timedelta(np.round(60 * into_hour), unit="min")
    values = frame.loc[:, "temp_air":].replace(_EPW_MISSING, np.nan)
    values.insert(0, "time", starts.strftime(_STAMP))
    # PVGIS names the site's zone, but its rows are those of its own CSV file, in UTC.
    if site["data_type"] == "ECMWF/ERA" and site["city"] == "unknown":
        return values, Convention("EPW from PVGIS", UTC, any_year=True)
    return values, Convention("EPW", timezone(timedelta(hours=site["TZ"])), any_year=True)


def _tmy2(text: str) -> tuple[pd.DataFrame, Convention]:
    from pvlib.iotools import read_tmy2  # noqa: PLC0415

    # pvlib takes only a path, and splits the first line at spaces, which a town's name may hold.
    text = re.sub(r"^( ?\d{5} ).{22}", r"\1town", text)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "copy.tm2")).write_text(text, "ascii")
        frame, site = read_tmy2(copy)
    values = frame[["GHI", "DNI", "DHI"]].assign(DryBulb=frame.DryBulb / 10)  # It is in tenths of a degree.
    values.insert(0, "time", frame.index.strftime(_STAMP))
    return values, Convention("TMY2", timezone(timedelta(hours=site["TZ"])), any_year=True)


def as_weather(table: Table) -> None:
    """Gives the sheet the convention of its format, if it is a table of weather."""
    if not table.sheet.convention and (convention := _convention(table)):
        table.sheet = replace(table.sheet, convention=convention)


def _convention(table: Table) -> Convention | None:
    sheet = table.sheet
    names = {squashed(column.name): column for column in sheet.columns}
    above = [row for row in sheet.title_rows if any(row)]
    if {"datemmddyyyy", "timehhmm"} <= names.keys() and above and len(above[-1]) >= 7:
        # The station's number, name, state, zone, latitude, longitude and height.
        station = above[-1]
        if station[0].isdigit() and (zone := _fixed_zone(station[3], 3600)):
            return Convention("TMY3", zone, stamps="end", any_year=True, missing=(_TMY3_MISSING,))
    stamped = any(mostly(column.sample, r"^\d{8}:\d{4}$") for column in sheet.columns)
    if stamped and ("PVGIS" in sheet.title or not names.keys().isdisjoint(("p", "t2m", "gi", "gbi", "hsun"))):
        return Convention("PVGIS", UTC)
    for index, row in enumerate(above):
        facts = list(map(squashed, row))
        for place, name in enumerate(facts):
            if not (offset := re.fullmatch(_OFFSET, name)):
                continue
            cells = [site[place] for site in above[index + 1 :] if len(site) > place]
            zones = {_fixed_zone(cell, 1 if offset["seconds"] else 3600) for cell in cells} - {None}
            if len(zones) > 1:
                raise InputError(f"{table.path}: the sites are on different clocks; download a file for one site")
            # Open-Meteo keeps its offset all year, whichever zone it names beside it.
            if zone := next(iter(zones), None):
                nsrdb = name == "timezone" and "locationid" in facts
                form = "Open-Meteo" if name == "utcoffsetseconds" else "NSRDB" if nsrdb else ANY_SITE
                half_past = "minute" in names and matching(names["minute"].text, r"^30([.,]0+)?$").all()
                return Convention(form, zone, stamps="middle" if half_past else None)
    return None


def _fixed_zone(text: str, unit_s: int) -> timezone | None:
    if not (number := re.fullmatch(r"([+-]?\d{1,5}([.,]\d+)?) ?[sh]?", text)):
        return None
    seconds = float(number[1].replace(",", ".")) * unit_s
    return timezone(timedelta(seconds=seconds)) if abs(seconds) <= 14 * 3600 and seconds % 900 == 0 else None


def weather_keys(table: Table, keys: SeriesKeys, usual: tuple[str, ...]) -> SeriesKeys:
    """With the column that the format has for `AIR` or `SUN`, unless the user has named one."""
    convention = table.sheet.convention
    if not convention:
        return keys
    found = (one for name in usual for one in table.unused if re.fullmatch(name, squashed(one.name)))
    column = table.named(keys.column, "column") if keys.column else next(found, None)
    if not column:
        return keys
    # Open-Meteo's sunshine is the mean of the interval before, and the rest are values at an instant.
    if convention.form == "Open-Meteo" and is_sunshine(column.name) and "instant" not in column.name:
        table.sheet = replace(table.sheet, convention=replace(convention, stamps="end"))
    return keys.model_copy(update={"column": keys.column or column.name})


def is_sunshine(name: str) -> bool:
    """Of a weather file's column. PVGIS's P is the power of a PV system."""
    return bool(re.fullmatch(r"p|g[bdr]?[hin]|(ghi|dni|dhi).*|.*(radiation|irradiance).*", squashed(name)))

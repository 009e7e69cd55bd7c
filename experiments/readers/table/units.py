"""Units as headers and cells name them, and lengths of time."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from evcoord.experiments.errors import InputError

from .decimals import read_numbers
from .names import words
from .reader import Table
from .sheet import NO_VALUE, matching

Values = NDArray[np.float64]

ENERGY = {"kwh": ("kWh", 1.0), "mwh": ("MWh", 1e3), "wh": ("Wh", 1e-3)}
POWER = {"kw": ("kW", 1.0), "mw": ("MW", 1e3), "w": ("W", 1e-3)}
PRICE = {"per-kwh": ("per kWh", 1), "per-mwh": ("per MWh", 1000), "cents-per-kwh": ("hundredths per kWh", 100)}
_SPELT = {"wh": "wh(?![aeioy])", "kw": "kw(?!h)", "mw": "mw(?!h)", "w": "(?<![a-z])w(?![a-z])"}
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "milliseconds": 1e-3}
_LENGTHS = {
    "seconds": "s sec secs second seconds sek sekunden",
    "minutes": "min mins minute minutes minuten minutos minuti",
    "hours": "h hr hrs hour hours std stunden heures horas uur timer",
    "days": "d day days",
    "milliseconds": "ms millis milliseconds",
}
_CENTS = {
    *("c", "ct", "cts", "cent", "cents", "centime", "centimes", "centimos", "centesimi", "eurocent", "eurocents"),
    *("p", "pence", "gbx", "ore", "oere", "rp", "rappen", "snt", "gr", "groszy", "paise", "paisa", "sen", "filler"),
}
_CURRENCIES = {"€": "EUR", "£": "GBP", "euro": "EUR", "euros": "EUR"} | {
    code.lower(): code for code in re.findall(r"\w+", "EUR USD GBP NOK SEK DKK CHF PLN CZK HUF RON AUD NZD CAD JPY INR")
}
_AFFIXED = (
    r"^(?P<sign>[-(]?)(?P<before>[$€£]|[A-Z]{3} )?\s*(?P<number>[-+\x{2212}]?[\d.,]*\d)\s*"
    r"(?P<after>[^\d\s)-][^\d)]*)?(?P<close>\)?)$"
)


def with_plain_units(text: str) -> str:
    """In lower case, with K Wh, kW-h and kilowatt hours as kwh."""
    text = re.sub(r"watts?", "w", text.lower()).replace("kilow", "kw").replace("megaw", "mw")
    text = re.sub(r"(?<![a-z])([km])[ _]w", r"\1w", text)
    return re.sub(r"w[ ._·*-]?(hours?|h)(?![a-z])", "wh", text)


def unit_in(text: str, units: dict[str, tuple[str, float]]) -> str | None:
    text = with_plain_units(text)
    return next((unit for unit in units if re.search(_SPELT.get(unit, unit), text)), None)


def price_unit_in(text: str) -> str | None:
    energy = unit_in(text, ENERGY)
    # With no sign of money it is an amount of energy, and with a multiple it is no unit that we know.
    if (
        not re.search(r"(?i)/|per|pro|[$€£¢]|price|preis|prix|cent", text)
        and not currency_in(text)
        and _CENTS.isdisjoint(words(text))
    ):
        return None
    if re.search(r"(?i)\bmills?\b|\b0[.,]0*1 ?\w*/", text):
        return None
    cents = re.search(r"(?i)¢|cents?_?p(er|ro)", text) or not _CENTS.isdisjoint(
        words(re.sub("(?i)kwh", " ", text).replace("€", " "))
    )
    return "per-mwh" if energy == "mwh" else None if energy != "kwh" else "cents-per-kwh" if cents else "per-kwh"


def currency_in(text: str) -> str | None:
    found = {code for word, code in _CURRENCIES.items() if word in words(text) or (word in "€£" and word in text)}
    return found.pop() if len(found) == 1 else "GBP" if re.search(r"\bp/kwh|pence", text.lower()) else None


def take_unit_from_cells(table: Table, column: str) -> str:
    """Leaves the numbers of cells such as `7.4 kW` or `€0.12`, and returns what stood beside them."""
    text = pa.array(table[column], pa.large_string())
    marked = matching(text, r"\d\s*[^\d\s.,)'eE\x{a0}\x{202f}\x{2019}-]|\d eur|[$€£]|^[a-z]{3} \d")
    if marked.sum() <= matching(text, r"\d").sum() / 2:
        return ""
    parts = pc.extract_regex(text, _AFFIXED)
    field = {
        name: pc.struct_field(parts, name).cast(pa.string()) for name in ("sign", "before", "number", "after", "close")
    }
    units = pc.unique(pc.binary_join_element_wise(field["before"], field["after"], " ")).drop_null().to_pylist()
    units = sorted({unit.strip().lower() for unit in units} - {""})
    if len(units) > 1:
        raise InputError(f"{table.path}: column {table.label(column)} mixes {' and '.join(units[:5])}; use one unit")
    numbers = pc.binary_join_element_wise(field["sign"], field["number"], field["close"], "")
    table.columns[column] = pc.coalesce(numbers, text.cast(pa.string())).to_numpy(zero_copy_only=False)
    return "".join(units)


def read_durations_s(table: Table, column: str, unit: str | None) -> tuple[Values, str]:
    """From `2:30:00`, `1 day 02:30`, `2h 30m`, `PT2H30M`, or numbers in a unit; and how they were read."""
    codes, cells = pd.factorize(table[column])
    spelt = np.array([_seconds(cell.lower()) for cell in cells])[codes]
    if np.isfinite(spelt).sum() > np.array([cell.lower() not in NO_VALUE for cell in cells])[codes].sum() / 2:
        if any(re.fullmatch(r"\d+:\d\d", cell) for cell in cells):
            table.heeded.add("duration_unit")
            if unit == "minutes" or re.search(r"(?<!h.)(?<!h)mm\W?ss", table.label(column).lower()):
                return np.where([cell.count(":") == 1 for cell in table[column]], spelt / 60, spelt), "minutes:seconds"
            return spelt, "hours:minutes"
        return spelt, "hours, minutes and seconds"
    table.heeded.add("duration_unit")
    said = words(table.label(column))
    unit = unit or next((name for name, known in _LENGTHS.items() if set(known.split()) & set(said)), None)
    if not unit:
        fix = table.setting("duration_unit", *_SECONDS)
        raise InputError(f"{table.path}: column {table.label(column)} names no unit of time; {fix}")
    return read_numbers(table, [column])[0][column] * _SECONDS[unit], unit


def _seconds(cell: str) -> float:
    if clock := re.fullmatch(
        r"(?:(\d{1,4})(?: ?d(?:ays?)?,? |[.:](?=\d+:\d+:)))?(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", cell
    ):
        return sum(
            float(part or 0) * length for part, length in zip(clock.groups(), (86_400, 3600, 60, 1), strict=True)
        )
    part = r"(\d{1,9}(?:[.,]\d+)?) ?([a-z]+)"
    cell = re.sub(r"^pt?|(?<=d)t(?=\d)", "", cell)
    if len(cell) > 60 or re.sub(part, "", cell).strip(" ,"):
        return np.nan
    lengths = {word: _SECONDS[name] for name, known in _LENGTHS.items() for word in known.split()} | {"m": 60}
    parts = [float(count.replace(",", ".")) * lengths.get(word, np.nan) for count, word in re.findall(part, cell)]
    return sum(parts) if parts else np.nan

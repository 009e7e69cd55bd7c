"""One date as days since 1970, and columns of numbers that stand for times."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evcoord.experiments.scenario.file_keys import MONTHS

from ..table.sheet import matching, squashed

NO_DAY = np.iinfo(np.int64).min
PADDED_YEAR = r"(^|\D)00(0[2-9]|[1-6]\d)\b"
"""0026 for 2026. The years 0000 and 0001 stand for no date."""
_OTHER_MONTHS = (
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "jan feb mrz apr maj jun jul augusti sep okt nov desember",
)
_MONTH_NAMES = [
    (name, n) for names in (MONTHS, *map(str.split, _OTHER_MONTHS)) for n, name in enumerate(names, start=1)
]
_SERIAL = r"^[3-6]\d{4}([.,]\d+)?$"
_EXCEL_DAY_0 = -25_569


def days(date: str, order: str | None = None) -> tuple[int, int, bool]:
    """With the day first and with the month first, and whether the year has only two digits."""
    date = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b|\bde\b|\bof\b", "", date)
    if ordinal := re.fullmatch(r"((?:19|20|21)\d\d)[-/]?(\d{3})", date, re.ASCII):  # a day of the year
        found = np.datetime64(ordinal[1], "D") + int(ordinal[2]) - 1
        date = str(found) if str(found).startswith(ordinal[1]) else ""
    if re.fullmatch(r"\d{8}", date):
        date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    date = re.sub(PADDED_YEAR, r"\g<1>20\2", date)
    words = re.findall(r"\d+|[^\W\d]+", re.sub("[年月日]", " ", date))
    if len(words) == 4 and words[0].isalpha():  # a weekday
        del words[0]
    if len(words) != 3 or re.search(r"[^\w\s/.,-]", date):
        return NO_DAY, NO_DAY, False
    first, second, year = words
    if first.isdigit() and (len(first) == 4 or (order == "year-first" and len(first) == 2)):
        day = _day(_century(first), second, year)
        return day, day, False
    # 26-01-14 is as likely to have its year first as last.
    short_year = len(year) == 2 and year.isdigit() and (order is not None or not re.fullmatch(r"[\d-]+", date))
    year = _century(year) if short_year else year
    day_first, month_first = _day(year, second, first), _day(year, first, second)
    if first.isalpha() or second.isalpha():
        day_first = month_first = max(day_first, month_first)
    return day_first, month_first, short_year


def _century(year: str) -> str:
    return year if len(year) != 2 else ("20" if year < "69" else "19") + year


def _day(year: str, month: str, day: str) -> int:
    if len(month) >= 3:
        numbers = {number for name, number in _MONTH_NAMES if name.startswith(squashed(month))}
        month = str(numbers.pop()) if len(numbers) == 1 else ""
    if not re.fullmatch(r"(?:19|20|21)\d\d-\d\d?-\d\d?", f"{year}-{month}-{day}", re.ASCII):
        return NO_DAY
    try:
        return int(np.datetime64(f"{year}-{month:0>2}-{day:0>2}", "D").astype(np.int64))
    except ValueError:
        return NO_DAY


def spelt_out(text: pa.Array) -> tuple[pa.Array, str]:
    """Numbers that stand for times as ISO text, and what they were taken for."""
    numeric = matching(text, r"^\d{5,19}([.,]\d+)?$")
    if not numeric.any():
        return text, ""
    packed = r"^((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)([0-2]\d)"
    if matching(text, packed + r"(\d\d){0,2}$")[numeric].all():
        text = pc.replace_substring_regex(text, packed + "$", r"\1\200")
        return pc.replace_substring_regex(text, packed + r"(\d\d)(\d\d)?$", r"\1T\2\3\4"), ""
    if (serial := matching(text, _SERIAL)).any():
        whole = not matching(text, r"[.,]\d*[1-9]")[serial].any() and serial.sum() == matching(text, ".").sum()
        text = _replaced(text, serial, lambda day: np.rint((day + _EXCEL_DAY_0) * 86_400), "D" if whole else "s", "")
        return text, "numbers are read as a spreadsheet's days since 1900"
    for digits, unit in ((10, "seconds"), (13, "milliseconds"), (16, "microseconds"), (19, "nanoseconds")):
        if (epoch := matching(text, rf"^([12]\d{{{digits - 1}}}|9\d{{{digits - 2}}})([.,]\d+)?$")).any():
            per_second = 10 ** (digits - 10)
            text = _replaced(text, epoch, lambda count, per=per_second: np.rint(count / per), "s", "Z")
            return text, f"numbers are read as {unit} since 1970 in UTC"
    return text, ""


def _replaced(text: pa.Array, rows: np.ndarray, seconds: Callable[..., np.ndarray], unit: str, end: str) -> pa.Array:
    numbers = pc.replace_substring(text.filter(rows), ",", ".").cast(pa.float64()).to_numpy()
    times = seconds(numbers).astype(np.int64).astype("datetime64[s]").astype(f"datetime64[{unit}]")
    spelt = pc.binary_join_element_wise(pa.array(times).cast(pa.string()), end, "").cast(text.type)
    return pc.replace_with_mask(text, pa.array(rows), spelt)

"""Which clock a file keeps: by its cells, its header, a setting, or else the run's."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import pyarrow.compute as pc

from evcoord.experiments.errors import InputError

from ..table.names import rank, words
from ..table.reader import Table
from ..table.sheet import Column, Mask, squashed

SEASONS = {
    # The names of winter and summer time, and a zone that keeps them.
    ("cet", "cest"): "Europe/Brussels",
    ("mez", "mesz"): "Europe/Brussels",
    ("eet", "eest"): "Europe/Helsinki",
    ("wet", "west"): "Europe/Lisbon",
    ("gmt", "bst"): "Europe/London",
    ("est", "edt"): "America/New_York",
    ("cst", "cdt"): "America/Chicago",
    ("mst", "mdt"): "America/Denver",
    ("pst", "pdt"): "America/Los_Angeles",
    ("aest", "aedt"): "Australia/Sydney",
    ("nzst", "nzdt"): "Pacific/Auckland",
}
_PREVAILING = {"ept": "America/New_York", "cpt": "America/Chicago", "ppt": "America/Los_Angeles"}
_OTHERS = "jst kst ist hkt sgt awst acst acdt msk sast brt hst akst akdt ast adt mpt"
_REGIONAL = (
    r"(?i)(eastern|central|mountain|pacific|atlantic|european|standard|daylight|summer|prevailing|market)[ _]?time"
)


@dataclass(frozen=True)
class Clock:
    zone: tzinfo
    """Of the times that have no offset."""
    source: str
    stated: bool = True
    """False if the run's zone only stands in."""
    doubt: str = ""
    """Why it cannot stand in."""

    def refuse_doubt(self, local: Mask) -> None:
        if self.doubt and local.any():
            raise InputError(self.doubt)

    def __str__(self) -> str:
        return f"{self.zone}, {self.source}"


def iana(name: str) -> tzinfo | None:
    try:
        return ZoneInfo(name.title() if name.islower() or name.isupper() else name) if "/" in name else None
    except (KeyError, ValueError, OSError):
        return None


def offsets_of(zone: tzinfo) -> dict[str, timedelta]:
    """By the names that the zone gives to its winter and summer time."""
    times = [datetime(2020, month, 1, tzinfo=zone) for month in (1, 7)]
    return {(time.tzname() or "").lower(): time.utcoffset() or timedelta() for time in times}


def _named(text: str) -> tuple[tzinfo | None, str, bool] | None:
    """The zone that a text names, by which word, and whether that leaves no doubt. None for the zone if it is open."""
    said, bare = words(text), squashed(text)
    if offset := re.search(r"(?:utc|gmt) ?([+-]) ?(0?\d|1[0-4])(?::?([0-5]\d))?(?!\d)", text, re.IGNORECASE):
        minutes = int(offset[2]) * 60 + int(offset[3] or 0)
        return timezone(timedelta(minutes=-minutes if offset[1] == "-" else minutes)), offset[0], False
    for name in re.findall(r"[A-Za-z]+/[A-Za-z_]+", text):
        if zone := iana(name):
            return zone, name, True
    for names, place in SEASONS.items():
        if set(names) <= set(said):
            return ZoneInfo(place), "/".join(names).upper(), True
    for name in ("utc", "gmt"):
        if name in said or bare.startswith(name) or bare.endswith(name):
            return UTC, name.upper(), True
    for name, place in _PREVAILING.items():
        if name in said:
            return ZoneInfo(place), name.upper(), True
    for (winter, _), place in SEASONS.items():
        # In Europe the winter name stands for the civil clock. Elsewhere markets may keep winter time all year.
        if winter in said:
            return ZoneInfo(place) if place.startswith("Europe") else None, winter.upper(), False
    for name in (*(summer for _, summer in SEASONS), *_OTHERS.split()):
        # WEST is more often a region than a zone, and "ist" a word.
        if name != "west" and (name.upper() in re.findall("[A-Z]+", text) or (name in said and name != "ist")):
            return None, name.upper(), False
    regional = re.search(_REGIONAL, text)
    return (None, regional[0], False) if regional else None


def is_utc(name: str) -> bool:
    return (_named(name) or [None])[0] is UTC


def zone_columns_of(table: Table) -> list[Column]:
    return [column for column in table.unused if rank(column.name, "zone") is not None and len(column.sample)]


def clock_of(table: Table, columns: Sequence[str], run_zone: tzinfo, *, zone_columns: bool = False) -> Clock:
    """With `zone_columns`, a column of zones must agree with a zone that only stands in."""
    names = [source.name for column in columns for source in table.sources.get(column, ())]
    found = {named for name in names if (named := _named(name))}
    local = any("local" in words(name) and not _named(name) for name in names)
    if len({zone for zone, _, _ in found}) > 1 or (local and any(zone is UTC for zone, _, _ in found)):
        raise InputError(f"{table.path}: the columns {', '.join(names)} are on different clocks; name columns on one")
    given = ZoneInfo(table.keys.zone) if table.keys.zone else None
    for zone, word, sure in sorted(found, key=lambda named: named[1])[:1]:
        if zone and (sure or not given):
            if given and str(given) != str(zone):
                table.assume(f"{table.key}.zone has no effect, since the header says {word}")
            return Clock(zone, f"as the header says {word}")
        if not given:
            if set(offsets_of(run_zone)) == {word.lower()}:
                return Clock(run_zone, f"as the header says {word}")
            doubt = (
                f"{table.path}: the header says {word}, which may or may not keep summer time; "
                f"{table.setting('zone')}, such as America/New_York, or Etc/GMT+5 for five hours behind UTC all year"
            )
            return Clock(run_zone, "", False, doubt)
    if given:
        return Clock(given, f"by {table.key}.zone")
    if "settlementdate" in map(squashed, names) and {"aedt", "acst"} & offsets_of(run_zone).keys():
        doubt = (
            f"{table.path}: Australia's market keeps Brisbane's time, and {run_zone} does not; "
            f"{table.setting('zone')} to the file's, such as Australia/Brisbane"
        )
        return Clock(run_zone, "", False, doubt)
    hints = {}
    for line in table.sheet.title.splitlines():
        named = _named(re.sub(r"(?<![/\w])[A-Za-z][a-z]+(?![/\w])", "", line))  # "est" is a word, and EST a zone
        # The time of an export, as in "Made 14:02 UTC", says nothing of the rows.
        if named and str(named[0]) != str(run_zone) and not re.search(r"\d:\d\d", line.replace(named[1], "")):
            hints["the text above the header"] = named[1]
    for column in zone_columns_of(table) if zone_columns else ():
        agreeing = {str(run_zone).lower(), *offsets_of(run_zone)}
        if others := [name for name in pc.unique(column.sample).to_pylist() if name.lower() not in agreeing]:
            hints[column.name] = others[0]
    for place, word in hints.items():
        doubt = f"{table.path}: {place} says {word}, and time.zone is {run_zone}; {table.setting('zone')} to the file's"
        return Clock(run_zone, "", False, doubt)
    return Clock(run_zone, f"by time.zone, as the file names none; if that is wrong, {table.setting('zone')}", False)

"""Which clock a file keeps: by its cells, its header, a setting, or else the run's."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import permutations
from zoneinfo import ZoneInfo

import pyarrow.compute as pc

from evcoord.experiments.errors import InputError

from ..table.names import rank, words
from ..table.reader import Table
from ..table.sheet import ANY_SITE, Column, Mask, squashed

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
_SPELT = {
    r"\butc\b|universal time|greenwich mean|\bzulu\b": "Etc/UTC",
    r"central europe\w* (\w+ )?time|mitteleurop\w+ \w*zeit": "Europe/Brussels",
    r"eastern europe\w* (\w+ )?time": "Europe/Helsinki",
    r"(british summer|\buk( local)?) time": "Europe/London",
    r"australian eastern standard time|\bnem time": "Australia/Brisbane",
    r"australian eastern (daylight )?time": "Australia/Sydney",
    **{
        rf"(?<!australian ){region} ((standard|daylight|prevailing) )?time": f"America/{place}"
        for region, place in (
            ("eastern", "New_York"),
            ("central", "Chicago"),
            ("mountain", "Denver"),
            ("pacific", "Los_Angeles"),
        )
    },
}
_OF_TIMES = r"(?i)time|zone|zeit|stamp|hour|heure|hora"


@dataclass(frozen=True)
class Clock:
    zone: tzinfo
    """Of the times that have no offset."""
    source: str
    stated: bool = True
    """False if the run's zone only stands in."""
    doubt: str = ""
    """Why it cannot stand in."""
    by_setting: bool = False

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
    if (etc := re.search(r"Etc/GMT[+-]\d\d?", text)) and (zone := iana(etc[0])):  # Its sign is the other way round.
        return zone, etc[0], True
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


def _all_named(text: str) -> list[tuple[tzinfo | None, str, bool]]:
    """As `_named`, for each zone in the text."""
    found = []
    while named := _named(text):
        found.append(named)
        parts = [named[1]] if named[1].lower() in text.lower() else named[1].split("/")
        text, count = re.subn("|".join(map(re.escape, parts)) + r"(/\w+)*", " ", text, flags=re.IGNORECASE)
        if not count:
            break
    return found


def _at_odds(zones: Sequence[tuple[tzinfo | None, str, bool]]) -> str:
    """The words for two of them that are different clocks, if any are. "CET (UTC+1)" only explains a name."""
    known = [(zone, word) for zone, word, _ in zones if zone]
    for (one, word), (other, other_word) in permutations(known[:10], 2):
        explains = any(
            offsets_of(named).get(name.lower()) == fixed.utcoffset(None)
            for named, name, fixed in ((one, word, other), (other, other_word, one))
            if isinstance(fixed, timezone)
        )
        if not explains and not _same_clock(one, other):
            return f"{word} and {other_word}"
    return ""


def is_utc(name: str) -> bool:
    return (_named(name) or [None])[0] is UTC


def zone_columns_of(table: Table) -> list[Column]:
    return [column for column in table.unused if rank(column.name, "zone") is not None and len(column.sample)]


def _clock_times(column: Column) -> list[str]:
    """Of the first rows, in minutes past a half day, so that 6 PM and 18:00 agree."""
    found = (re.search(r"(\d\d?):(\d\d)", cell) for cell in column.text[:5].to_pylist())
    return [f"{int(one[1]) % 12}:{one[2]}" for one in found if one]


def _same_clock(one: tzinfo, other: tzinfo) -> bool:
    times = [datetime(2024, 1, 1, 12, tzinfo=UTC) + timedelta(weeks=week) for week in range(52)]
    return all(time.astimezone(one).utcoffset() == time.astimezone(other).utcoffset() for time in times)


def _in_clause(clause: str, run_zone: tzinfo) -> list[tuple[tzinfo | None, str, bool]]:
    """The zones that it names, in short or in words."""
    zones = _all_named(re.sub(r"(?<![/\w])[A-Za-z][a-z]+(?![/\w])", "", clause))  # "est" is a word, EST a zone
    for pattern, zone in _SPELT.items():
        if said := re.search(pattern, re.sub(r"UTC|utc ?[+-]", "", clause), re.IGNORECASE):
            winter = timezone(min(offsets_of(ZoneInfo(zone)).values()))
            explained = any(one and _same_clock(winter, one) for one in (run_zone, *(one for one, _, _ in zones)))
            fixed = "standard" in said[0].lower() and explained
            zones.append((winter if fixed else ZoneInfo(zone), said[0], zone == "Etc/UTC"))
    return zones


def _in_remarks(table: Table, names: Sequence[str], run_zone: tzinfo) -> tuple[Clock | None, dict[str, str]]:
    """The clock that a title or a footer gives to the columns by name; and where it names another than the run's."""
    own, hints, every = None, {}, []
    spelt = {column.name: rf"(?i)(?<!\w){re.escape(column.name)}(?!\w)" for column in table.sheet.columns}
    for place, text in (("the text above the header", table.sheet.title), ("a remark", table.sheet.footer)):
        for line in text.splitlines():
            # The time of an export, as in "Made 14:02 UTC", says nothing of the rows.
            stamped = re.search(r"(?<![\d+-])\d\d?:\d\d", line) or (
                place == "a remark" and not re.search(_OF_TIMES, line)
            )
            for clause in re.split(r"[,;|\t]|\. | and (?=\w+ (?:in|is) )", line):
                if stamped and (re.search(r"(?<![\d+-])\d\d?:\d\d", clause) or not re.search(_OF_TIMES, clause)):
                    continue
                if not (zones := _in_clause(clause, run_zone)):
                    continue
                named = zones[0]
                about = [
                    name
                    for name, pattern in spelt.items()
                    if re.search(pattern + r"\W*((in|is|are)\b|[:=(\[])", clause)
                ]
                about = sorted(about, key=len)[-1:]
                if about and about[0] not in names and re.search(_OF_TIMES + "|date", about[0]):
                    continue  # another column's clock
                every += zones
                if about and about[0] in names and named[0] and named[2] and not re.search(r"\d{4}", clause):
                    own = own or Clock(named[0], f"as {place} says {named[1]}")
                elif not (named[0] and _same_clock(named[0], run_zone)):
                    hints[place] = named[1]
    if both := _at_odds(every):
        return None, {"the text around the table": f"both {both}"}
    return own, hints


def clock_of(table: Table, columns: Sequence[str], run_zone: tzinfo, *, zone_columns: bool = False) -> Clock:
    """With `zone_columns`, a column of zones must agree with a zone that only stands in."""
    names = [source.name for column in columns for source in table.sources.get(column, ())]
    found = {named for name in names if (named := _named(name))}
    local = any("local" in words(name) and not _named(name) for name in names)
    if len({zone for zone, _, _ in found}) > 1 or (local and any(zone is UTC for zone, _, _ in found)):
        raise InputError(f"{table.path}: the columns {', '.join(names)} are on different clocks; name columns on one")
    given = ZoneInfo(table.keys.zone) if table.keys.zone else None
    if both := next(filter(None, (_at_odds(_all_named(name)) for name in names)), ""):
        if given:
            return Clock(given, f"by {table.key}.zone", by_setting=True)
        doubt = f"{table.path}: the header says both {both}; {table.setting('zone')} to that of the times"
        return Clock(run_zone, "", False, doubt)
    for zone, word, sure in sorted(found, key=lambda named: named[1])[:1]:
        if zone and (sure or not given):
            if given and _same_clock(given, zone):
                table.heeded.add("zone")  # it only repeats the header
            return Clock(zone, f"as the header says {word}")
        if not given:
            if set(offsets_of(run_zone)) == {word.lower()}:
                return Clock(run_zone, f"as the header says {word}")
            doubt = (
                f"{table.path}: the header says {word}, which may or may not keep summer time; "
                f"{table.setting('zone')}, such as America/New_York, or Etc/GMT+5 for five hours behind UTC all year"
            )
            return Clock(run_zone, "", False, doubt)
    own, hints = _in_remarks(table, names, run_zone)
    if convention := table.sheet.convention:
        own = Clock(convention.zone, f"by its format ({convention.form})")
        if convention.form == ANY_SITE and not given and not _same_clock(own.zone, run_zone):
            fix = table.setting("zone")
            table.warn(f"the times are read in {own.zone} all year, by the table above them; if that is wrong, {fix}")
    if given:
        if own and not _same_clock(own.zone, given):
            table.warn(f"{table.key}.zone = {given} overrules the file, which is in {own}")
        return Clock(given, f"by {table.key}.zone", by_setting=True)
    if own:
        return own
    if "settlementdate" in map(squashed, names) and {"aedt", "acst"} & offsets_of(run_zone).keys():
        doubt = (
            f"{table.path}: Australia's market keeps Brisbane's time, and {run_zone} does not; "
            f"{table.setting('zone')} to the file's, such as Australia/Brisbane"
        )
        return Clock(run_zone, "", False, doubt)
    used = {
        squashed(name): table.sources[column][0]
        for column in columns
        if column in table.sources
        for name in [table.label(column)]
    }
    for other in table.unused:
        twin = used.get(squashed(other.name).replace("local", "")) if "local" in squashed(other.name) else None
        if twin and _clock_times(twin) and _clock_times(other) and _clock_times(twin) != _clock_times(other):
            hints[f"column {other.name}"] = f"another time than {twin.name}"
    standard = re.search(r"(?i)standard time|no (daylight|dst)|without (daylight|dst)", table.sheet.title)
    if standard and not hints and len(set(offsets_of(run_zone).values())) > 1:
        table.warn(
            f"the text above the header says {standard[0]}, but the times are read in {run_zone}, which has summer "
            f"time; {table.setting('zone')}, such as Etc/GMT+5 for five hours behind UTC all year"
        )
    for column in zone_columns_of(table) if zone_columns else ():
        agreeing = {str(run_zone).lower(), *offsets_of(run_zone)}
        if others := [name for name in pc.unique(column.sample).to_pylist() if name.lower() not in agreeing]:
            hints[column.name] = others[0]
    for place, word in hints.items():
        doubt = f"{table.path}: {place} says {word}, and time.zone is {run_zone}; {table.setting('zone')} to the file's"
        return Clock(run_zone, "", False, doubt)
    return Clock(run_zone, f"by time.zone, as the file names none; if that is wrong, {table.setting('zone')}", False)

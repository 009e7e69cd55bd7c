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


def _clock_times(column: Column) -> list[str]:
    """Of the first rows, in minutes past a half day, so that 6 PM and 18:00 agree."""
    found = (re.search(r"(\d\d?):(\d\d)", cell) for cell in column.text[:5].to_pylist())
    return [f"{int(one[1]) % 12}:{one[2]}" for one in found if one]


def _same_clock(one: tzinfo, other: tzinfo) -> bool:
    times = [datetime(2024, 1, 1, 12, tzinfo=UTC) + timedelta(weeks=week) for week in range(52)]
    return all(time.astimezone(one).utcoffset() == time.astimezone(other).utcoffset() for time in times)


def _in_remarks(table: Table, names: Sequence[str], run_zone: tzinfo) -> tuple[Clock | None, dict[str, str]]:
    """The clock that a title or a footer gives to the columns by name; and where it names another than the run's."""
    own, hints = None, {}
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
                named = _named(re.sub(r"(?<![/\w])[A-Za-z][a-z]+(?![/\w])", "", clause))  # "est" is a word, EST a zone
                for pattern, zone in () if named else _SPELT.items():
                    if said := re.search(pattern, clause, re.IGNORECASE):
                        winter = timezone(min(offsets_of(ZoneInfo(zone)).values()))
                        fixed = "standard" in said[0].lower() and _same_clock(winter, run_zone)
                        named = named or (winter if fixed else ZoneInfo(zone), said[0], zone == "Etc/UTC")
                if not named:
                    continue
                about = [
                    name
                    for name, pattern in spelt.items()
                    if re.search(pattern + r"\W*((in|is|are)\b|[:=(\[])", clause)
                ]
                about = sorted(about, key=len)[-1:]
                if about and about[0] not in names and re.search(_OF_TIMES + "|date", about[0]):
                    continue  # another column's clock
                if about and about[0] in names and named[0] and named[2] and not re.search(r"\d{4}", clause):
                    own = own or Clock(named[0], f"as {place} says {named[1]}")
                elif not (named[0] and _same_clock(named[0], run_zone)):
                    hints[place] = named[1]
    return own, hints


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

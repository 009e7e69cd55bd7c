"""When each session of a file begins and ends."""

from datetime import tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.file_keys import SessionKeys

from ..table.names import rank, says
from ..table.reader import Table
from ..table.sheet import NO_VALUE, Cells, Mask, matching
from ..table.units import read_durations_s
from ..times.dates import spelt_out
from ..times.file_zone import Clock, clock_of, iana, zone_columns_of
from ..times.kinds import PAIR, as_clocks, joined, kind_of
from ..times.parser import Times, read_clocks, read_times
from ..times.zones import DAY_US, Micros, instants_us
from .columns import TIMES

_LONGEST_S = 3650 * 86_400
_ZERO_DAYS = (-25_567, -1, 0)
"""Where clocks count from: the start of 1900, and of 1970 in any zone."""
_HAS_ZONE = r":\d\d(\.\d+)?\s*(z$|[+-]\d|\(?[a-z]{3,4}\)?$)|^\d{9,}"


def read_stays(table: Table, keys: SessionKeys, zone: tzinfo, native: bool) -> tuple[dict[str, Micros], Mask, str]:
    """Each of `TIMES`, which stays are sound, and the clock that they were read by."""
    if "duration" in table.columns:
        table.columns.pop("departure", None)
        table.sources.pop("departure", None)
    clocks = {}
    for part in TIMES:
        sources = table.sources.get(part, ())
        if len(sources) == 2:
            table.columns[part] = joined(sources[0].text, as_clocks(sources[1].text))
        elif (
            sources
            and part != "arrival"
            and read_clocks(as_clocks(sources[0].sample))[1].sum() > len(sources[0].sample) / 2
        ):
            clocks[part] = read_clocks(as_clocks(sources[0].text))
        elif sources and not native and kind_of(sources[0], numbers_too=True) == "date" and len(sources[0].sample) > 3:
            raise InputError(
                f"{table.path}: column {table.label(part)} has dates with no time of day; "
                f"{table.setting(f'columns.{part}', PAIR)}"
            )
    dated = [part for part in TIMES if part in table.columns and part not in clocks]
    clock = clock_of(table, dated, zone)
    if not clock.stated and not native:
        clock = _by_zone_columns(table, dated) or clock
    times = read_times(table, dated, clock)
    arrival = times["arrival"]
    for part, (clock_us, valid) in clocks.items():
        times[part] = _next(arrival, clock_us, valid, clock)
        table.assume(f"{table.label(part)} has no dates, so each is the first such time after the arrival")
        table.refuse(
            part, ~valid & ~_blank(table[part]), "{cell} is not a clock time like the others; write it as 18:30"
        )
    for part in TIMES[:2]:
        if part in times:
            missing = ~times[part].valid
            missing[missing] = _blank(table[part][missing])
            table.refuse(part, missing, "the time is empty; write it as 2026-01-14 18:30")
    if not native:
        unset = arrival.valid & np.isin(arrival.wall_us // DAY_US, _ZERO_DAYS)
        table.refuse("arrival", unset, "{cell} stands for a missing time; write it as 2026-01-14 18:30")
    for part, time in times.items():
        table.note(
            part, time.skipped, f"the clocks of {clock.zone} skip this time; read with the offset before the change"
        )
        table.note(
            part,
            time.repeated,
            f"this time comes twice in {clock.zone}; read as the first, or as the second where the stay would "
            "otherwise end before it starts. Add an offset to choose",
        )

    if "departure" in times:
        departure_us, sound = _end(table, "departure", times["departure"], arrival, refuse=True)
    else:
        departure_us, sound = _after_duration(table, keys, arrival)
    stated_us = departure_us
    if "stated_departure" in times:
        stated_us, given = _end(table, "stated_departure", times["stated_departure"], arrival, table.faults is None)
        stated_us = np.where(given, stated_us, departure_us)
    by = str(clock) if any(time.local.any() for time in times.values()) else "as written in each time"
    return dict(zip(TIMES, (arrival.first_us, departure_us, stated_us), strict=True)), sound, by


def _blank(cells: Cells) -> Mask:
    return np.array([cell.lower() in NO_VALUE for cell in cells], bool)


def _by_zone_columns(table: Table, parts: list[str]) -> Clock | None:
    """A column of zones counts only for times that name none themselves."""
    columns = zone_columns_of(table)
    if not columns:
        return None
    if matching(table.sources["arrival"][-1].sample, _HAS_ZONE).all():
        table.assume(f"the times name their own offset, so {table.listing(columns)} is not applied to them")
        return None
    names = pc.unique(columns[0].text.filter(columns[0].filled)).to_pylist()
    if len(names) == 1 and (zone := iana(names[0])):
        table.use("zone", columns[0])
        return Clock(zone, f"by the column {columns[0].name}")
    for part in parts:
        column = ([column for column in columns if says(column.name, "end") == (part != "arrival")] or columns)[0]
        if not matching(column.sample, r"^([a-z]{3,4})?([+-]\d\d?(:?\d\d)?)?$").all():
            fix = f"{table.setting('zone')}, with {table.key}.where if the rows are in several"
            raise InputError(f"{table.path}: column {column.name} has no single IANA zone or known offsets; {fix}")
        cells = spelt_out(pa.array(table[part], pa.large_string()))[0].to_numpy(zero_copy_only=False)
        table.columns[part] = np.where(column.filled & ~_blank(cells), cells + " " + column.cells, cells)
        table.use(f"zone of {part}", column)
    return None


def _next(arrival: Times, clock_us: Micros, valid: Mask, clock: Clock) -> Times:
    wall_us = arrival.wall_us + (clock_us - arrival.wall_us) % DAY_US
    written_us = arrival.first_us + wall_us - arrival.wall_us
    first_us, second_us = (np.where(arrival.local, us, written_us) for us in instants_us(wall_us, clock.zone))
    return Times(valid & arrival.valid, first_us, second_us, wall_us, arrival.local)


def _after_duration(table: Table, keys: SessionKeys, arrival: Times) -> tuple[Micros, Mask]:
    seconds, unit = read_durations_s(table, "duration", keys.duration_unit)
    sound = (seconds >= 1e-3) & (seconds < _LONGEST_S)
    table.refuse("duration", ~sound, "{cell} is not the length of a stay; give one above 0")
    charging = "; it seems to count only the charging, which leaves no time to wait" * (
        rank(table.label("duration"), "duration") == 2
    )
    table.assume(f"each stay lasts {table.label('duration')}, read as {unit}{charging}")
    return arrival.first_us + np.rint(np.where(sound, seconds, 0) * 1e6).astype(np.int64), sound & arrival.valid


def _end(table: Table, column: str, end: Times, arrival: Times, refuse: bool) -> tuple[Micros, Mask]:
    """The end of each stay, and whether it is sound."""
    end_us = np.where(end.repeated & (end.first_us <= arrival.first_us), end.second_us, end.first_us)
    read = arrival.valid & end.valid
    early = read & (end_us <= arrival.first_us)
    message = "{cell} is not after the arrival, {arrival}"
    if refuse:
        for rows, fix in (
            (~arrival.skipped, "; correct the date or time"),
            (arrival.skipped, ", which the clocks skip; add offsets"),
        ):
            table.refuse(column, early & rows, message + fix, arrival=table["arrival"])
    else:
        table.note(column, early, "not after the arrival, so the real departure is used instead")
    return end_us, read & ~early


def overlapped(ev: Cells, arrival_us: Micros, departure_us: Micros, stays: Mask) -> Micros:
    """For each of `stays`, the row of an earlier stay of its EV that has not ended when it begins, or -1."""
    codes, _ = pd.factorize(ev)
    order = np.lexsort((arrival_us, codes))
    order = order[stays[order]]
    car = codes[order]
    # Against the latest departure so far, since one long stay can span several short ones.
    latest_us = pd.Series(departure_us[order]).groupby(car).cummax().to_numpy()
    holder = order[np.maximum.accumulate(np.where(latest_us == departure_us[order], np.arange(len(order)), 0))]
    overlaps = (car[1:] == car[:-1]) & (arrival_us[order[1:]] < latest_us[:-1])
    other = np.full(len(ev), -1)
    other[order[1:][overlaps]] = holder[:-1][overlaps]
    return other

"""When each row of a price or load file starts: from stamps, ranges, end times, or numbered hours and periods."""

import re
from dataclasses import dataclass, replace
from datetime import UTC

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from evcoord.agents.physics.timeline import HOUR_US
from evcoord.experiments.errors import InputError, Problems
from evcoord.experiments.scenario.file_keys import SeriesKeys

from ..table.names import says
from ..table.reader import Table
from ..table.sheet import ANY_SITE, Mask, matching, squashed
from ..times.file_zone import Clock
from ..times.kinds import NUMBERED, as_clocks, joined, parted
from ..times.parser import Times, read_clocks, read_times, tidy
from ..times.zones import DAY_US, MINUTE_US, Micros, as_times, instants_us, weekdays
from .spacing import intervals_us

_SPAN = r"(?:hour|interval|period|half.hour)s?"
_HOUR = r"(hours?|hr|stunde|heure|hora)(of\w+)?"
_BY_DAY = "add a column of dates, and count from the start of each day"
_ENDING = rf"(?i){_SPAN}[ -]end(ing)?\b|end of (the |each )?(\S+ ){{0,2}}{_SPAN}|intervallende|ende des intervalls"
_BEGINNING = rf"(?i){_SPAN}[ -](beginning|start(ing)?)\b|(start|beginning) of (the |each )?(\S+ ){{0,2}}{_SPAN}"


@dataclass(frozen=True)
class Starts:
    times: Times
    """For a day that repeats, only `wall_us` counts, as the time since midnight."""
    dated: bool
    length_us: Micros
    """(rows,) how long each value holds; 0 where the file does not say."""
    meaning: str = "each value starts at its time"
    typical: bool = False
    """Whether the dates stand for the same days of any year."""


def read_starts(table: Table, keys: SeriesKeys, clock: Clock, blank: Mask, native: bool) -> Starts:
    text = tidy(table["time"])
    table.refuse("time", table["time"] == "", "the time is empty; give the time at which the value starts")
    if matching(text, NUMBERED).mean() > 0.5 and not (native and matching(text, r"[.,]").any()):
        if not matching(text, r"^\d{4}$").any():
            return _numbered(table, keys, clock, text, blank)
        if "date" not in table.columns:
            fix = "write each row's date and time in its place"
            raise InputError(f"{table.path}: column {table.label('time')} only counts the rows; {fix}")
    text, ends = parted(text) or (text, tidy(table["end"]) if "end" in table.columns else None)
    text = as_clocks(text) if "date" in table.columns else text
    clock_us, is_clock = read_clocks(text)
    dated = "date" in table.columns or is_clock.mean() <= 0.5
    if dated:
        apart = "date" in table.columns
        if apart or ends is not None:
            table.columns["time"] = (
                joined(table.sources["date"][0].text, text) if apart else text.to_numpy(zero_copy_only=False)
            )
        times = read_times(table, ["time"], clock)["time"]
        table.refuse("time", ~times.valid & (not table.problems), "{cell} is not a time; give the date and the time")
    else:
        table.refuse(
            "time",
            ~is_clock & (table["time"] != ""),
            "{cell} is not a clock time like the others; write one from 00:00 to 24:00",
        )
        times = Times(is_clock, clock_us, clock_us, clock_us, is_clock)
    table.problems.raise_any()
    if ends is not None:
        return Starts(
            times, dated, _lengths_us(table, times, ends, clock), "each value holds from its start to its end"
        )
    if why := _why_ends(table, keys, times, text, native):
        return _from_ends(times, dated, clock, blank, f"each value ends at its time, {why}")
    if (convention := table.sheet.convention) and convention.stamps == "middle" and not keys.stamps:
        first_us, second_us, wall_us = (us - HOUR_US // 2 for us in (times.first_us, times.second_us, times.wall_us))
        hours = replace(times, first_us=first_us, second_us=second_us, wall_us=wall_us)
        return Starts(hours, dated, np.full_like(wall_us, HOUR_US), "each value holds for the hour around its time")
    return Starts(times, dated, np.zeros_like(times.wall_us))


def refuse_other_clock(table: Table, times: Times, clock: Clock) -> None:
    """An hour that goes missing or comes twice early on a Sunday of spring or autumn betrays a clock change."""
    rows = np.flatnonzero(times.valid & times.local & ~times.repeated & ~times.skipped)
    rows = rows[np.argsort(times.first_us[rows], kind="stable")]
    wall_us, spans_us = times.wall_us[rows][1:], np.diff(times.first_us[rows])
    if len(spans_us) < 12 or not 0 < (usual_us := np.median(spans_us)) <= HOUR_US:
        return
    month = as_times(wall_us).month
    skips = (spans_us == usual_us + HOUR_US) & (np.diff(times.wall_us[rows]) == spans_us) & np.isin(month, (3, 9, 10))
    odd = (skips | (spans_us == 0) & np.isin(month, (4, 10, 11))) & (weekdays(wall_us) == 6)
    # Rows that are all there twice are another fault.
    odd &= (wall_us % DAY_US <= 4 * HOUR_US) & ((spans_us == 0).mean() < 0.25)
    message = (
        f"the file's clock seems to change at {{cell}}, and that of {clock.zone} does not; {table.setting('zone')}"
    )
    table.refuse("time", np.isin(np.arange(len(times.valid)), rows[1:][odd]), message, always=True)
    table.problems.raise_any()


def _lengths_us(table: Table, starts: Times, ends: pa.Array, clock: Clock) -> Micros:
    """Publishers get ends at a clock change wrong in many ways, so one that makes no sense is ignored."""
    end_us, is_clock = read_clocks(ends)
    if is_clock.mean() > 0.5:
        by_wall_us = np.where(is_clock, (end_us - starts.wall_us - 1) % DAY_US + 1, 0)
        zone = clock.zone if starts.wall_us.max() > DAY_US else UTC
        until_us = instants_us(starts.wall_us + by_wall_us, zone)[0]
        elapsed_us = np.where(starts.local & is_clock, until_us - starts.first_us, by_wall_us)
        # As the clocks go back, 02:00 to 02:00 is an hour, and 02:45 to 02:00 a quarter.
        by_wall_us = np.where(
            starts.repeated & (by_wall_us > DAY_US - HOUR_US), by_wall_us + HOUR_US - DAY_US, by_wall_us
        )
    else:
        # With the starts, whose dates may be what settles the order of day and month.
        aside = replace(
            table,
            columns={"time": table["time"], "end": ends.to_numpy(zero_copy_only=False)},
            notes=[],
            warnings=[],
            problems=Problems(),
        )
        end = read_times(aside, ["time", "end"], clock)["end"]
        by_wall_us, elapsed_us = (
            np.where(end.valid, us, 0) for us in (end.wall_us - starts.wall_us, end.first_us - starts.first_us)
        )
    short = (by_wall_us > 0) & (by_wall_us <= HOUR_US)
    length_us = np.maximum(np.where(short, by_wall_us, elapsed_us), 0)
    # 00:00 to 00:59, and 00:00:00 to 00:59:59, are whole hours.
    five_us = 5 * MINUTE_US
    nearly = (length_us % five_us >= five_us - MINUTE_US) & (starts.wall_us % five_us == 0)
    return length_us + nearly * (-length_us % five_us)


def _why_ends(table: Table, keys: SeriesKeys, times: Times, text: pa.Array, native: bool) -> str:
    if keys.stamps:
        table.heeded.add("stamps")
        return f"by {table.key}.stamps" * (keys.stamps == "end")
    if (convention := table.sheet.convention) and convention.form != ANY_SITE:
        return f"as is usual for {convention.form}" * (convention.stamps == "end")
    wall_us, fix = times.wall_us, table.setting("stamps", "end", "start")
    distinct_us = np.unique(wall_us)
    step_us = np.median(np.diff(distinct_us)) if len(distinct_us) > 1 else DAY_US
    late = step_us <= HOUR_US and distinct_us[0] % DAY_US == step_us
    # An export of whole days in UTC begins at 01:00 in much of Europe.
    telling = late and (step_us < HOUR_US or times.first_us.min() % DAY_US != 0)
    after = "the times begin one interval after midnight, so each"
    doubt = f"{after} may be the end of its interval, but is read as the start; {fix}"
    # "Period end: 2026-01-31" is about the whole file.
    remarks = re.sub(r"(?im)^.*(start|end)\w*\W+\d.*$", "", f"{table.sheet.title}\n{table.sheet.footer}")
    ending, beginning = (re.search(words, remarks) for words in (_ENDING, _BEGINNING))
    if ending and not beginning and not says(table.label("time"), "start"):
        return f"as the file says {ending[0]!r}"
    if beginning and not ending and not says(table.label("time"), "end"):
        return ""
    if native:
        if telling and (step_us < HOUR_US or distinct_us[-1] % DAY_US == 0):
            table.warn(doubt)
        return ""
    if says(table.label("time"), "start"):
        return ""
    if says(table.label("time"), "end"):
        return "as the header says"
    if squashed(table.label("time")) == "settlementdate" and (wall_us % DAY_US).any():
        raise InputError(
            f"{table.path}: a settlement time is the end of its interval in some markets, such as Australia's; "
            f"{table.setting('stamps', 'end', 'start')}"
        )
    if not late:
        if len(distinct_us) > 1 and step_us >= 5 * MINUTE_US and ((-distinct_us % step_us - 1) // MINUTE_US == 0).all():
            table.warn(f"times such as {table['time'][0]} may end their intervals, but are read as the start; {fix}")
        return ""
    if matching(text, r"(^|[ t])24:00").any():
        return "as the days run to 24:00 and not from 00:00"
    if distinct_us[-1] % DAY_US == 0:
        raise InputError(
            f"{table.path}: the times begin one interval after midnight and end at midnight, so each may be the end of "
            f"its interval; {table.setting('stamps', 'end', 'start')}"
        )
    if telling and step_us < HOUR_US:
        table.warn(f"{after} is read as the end of its interval; {fix}")
        return "as the first is one interval after midnight"
    if telling:
        table.warn(doubt)
    return ""


def _from_ends(ends: Times, dated: bool, clock: Clock, blank: Mask, meaning: str) -> Starts:
    wall_us = ends.wall_us if dated else (ends.wall_us - 1) % DAY_US + 1
    distinct_us, place = np.unique(np.where(ends.local, wall_us, ends.first_us), return_inverse=True)
    spans_us = np.diff(distinct_us)
    step_us = np.full_like(wall_us, spans_us.min() if len(spans_us) else DAY_US)
    # Real-time markets put extra runs between the regular ones.
    if len(spans_us) and (usual_us := intervals_us(spans_us, share=0.5)) is not None and usual_us.max() <= HOUR_US:
        step_us = np.append(usual_us[0], np.minimum(spans_us, usual_us))[place]
    length_us, wall_us = step_us, wall_us - step_us
    if not dated:
        return Starts(replace(ends, wall_us=wall_us % DAY_US), dated, length_us, meaning)
    # At a clock change, an end is either a true time, or the start's clock time plus the interval. The rows tell which.
    true = replace(ends, first_us=ends.first_us - step_us, second_us=ends.second_us - step_us, wall_us=wall_us)
    first_us, second_us = (np.where(ends.local, us, true.first_us) for us in instants_us(wall_us, clock.zone))
    labelled = replace(true, first_us=first_us, second_us=second_us)

    def faults(times: Times) -> int:
        return int((times.skipped & ~blank).sum() + (pd.Index(times.first_us).duplicated() & ~times.repeated).sum())

    return Starts(min(labelled, true, key=faults), dated, length_us, meaning)


def _numbered(table: Table, keys: SeriesKeys, clock: Clock, text: pa.Array, blank: Mask) -> Starts:
    """Hours 1 to 25, or settlement periods."""
    digits = pc.struct_field(pc.extract_regex(text, NUMBERED), "number")
    table.refuse(
        "time",
        ~matching(text, NUMBERED) & (table["time"] != ""),
        "{cell} is not a number of an hour or period like the others",
    )
    dated = "date" in table.columns
    day_us = np.zeros(len(text), np.int64)
    if dated:
        table.columns["date"] = joined(table.sources["date"][0].text, pa.array(["00:00"] * len(text)))
        dates = read_times(table, ["date"], clock)["date"]
        table.refuse("date", table["date"] == "", "the date is empty; write it as 2026-01-14")
        day_us = dates.wall_us
    table.problems.raise_any()
    number = digits.cast(pa.int64()).to_numpy()
    base = int(number.min() > 0)
    count = int(np.median(pd.Series(number).groupby(day_us).max())) + 1 - base
    fitting = [minutes for minutes in (60, 30, 15, 10, 5) if abs(count * minutes - 1440) <= 60]
    if not (minutes := keys.period_minutes or next(iter(fitting), 0)):
        fix = table.setting("period_minutes")
        raise InputError(
            f"{table.path}: {table.label('time')} counts to {number.max()}, which is not a full day; {fix}"
        )
    short = number.max() * minutes < 1440 - 60 * dated
    if base and short and keys.stamps is None:
        fix = table.setting("stamps", "end if 1 is the first of the day", "start if 0 is")
        raise InputError(f"{table.path}: {table.label('time')} could count from 0 or from 1; {fix}")
    if keys.stamps == "start" and (short or number.max() < 24):
        base = 0
    if keys is table.keys:  # or else the layout has settled both
        table.heeded |= {"period_minutes", "stamps"} if (keys.stamps == "end") == base else {"period_minutes"}
    if not dated and not keys.period_minutes and minutes != 60 and re.fullmatch(_HOUR, squashed(table.label("time"))):
        table.warn(
            f"column {table.label('time')} is read as one day in periods of {minutes} minutes; if so "
            f"{table.setting('period_minutes')} = {minutes}, and if they are hours {_BY_DAY}"
        )
    step_us = round(minutes * MINUTE_US)
    since_us, length_us = (number - base) * step_us, np.full(len(text), step_us)
    meaning = f"periods of {minutes:g} minutes, of which number {base} starts at 00:00"
    if not dated:
        table.refuse("time", since_us >= DAY_US, f"{{cell}} is beyond the end of a day; {_BY_DAY}")
        table.problems.raise_any()
        return Starts(Times(since_us >= 0, since_us, since_us, since_us, since_us >= 0), False, length_us, meaning)

    # On the day of a clock change, numbers either run on (to 23 or 25) or follow the clock (one is missing or twice).
    midnight_us = instants_us(day_us, clock.zone)[0]
    day_length_us = instants_us(day_us + DAY_US, clock.zone)[0] - midnight_us
    last_us = pd.Series(np.where(blank, 0, since_us + step_us)).groupby(day_us).transform("max").to_numpy()
    # Some markets call the repeated hour 25, and list it in its place.
    inserted = (
        (since_us == DAY_US)
        & (np.roll(day_us, 1) == day_us)
        & (np.roll(day_us, -1) == day_us)
        & (np.roll(number, -1) == np.roll(number, 1) + 1)
        & (day_length_us > DAY_US)
    )
    since_us = np.where(inserted, np.roll(since_us, 1), since_us)
    # Where the rows are of several zones or nodes, all periods come more than once.
    copies = pd.Series(~blank).groupby([day_us, since_us]).transform("sum")
    twice = (copies > copies.groupby(day_us).transform("median").clip(lower=1)).to_numpy()
    by_clock = (last_us == DAY_US) | np.isin(day_us, day_us[twice])
    beyond = since_us >= np.where(by_clock, DAY_US, day_length_us)
    message = f"that day has no period {{cell}} in {clock.zone}; {table.setting('zone')} to the zone of the file"
    table.refuse("time", beyond & ~blank, message, always=True)
    table.problems.raise_any()
    first_us, second_us = (
        np.where(by_clock, us, midnight_us + since_us) for us in instants_us(day_us + since_us, clock.zone)
    )
    if (~by_clock & (day_length_us != DAY_US)).any():
        meaning += "; on the day of a clock change they count the time elapsed"
    table.columns["time"] = table["date"] + " number " + table["time"]
    valid = ~beyond & ~(blank & pd.DataFrame({"day": day_us, "since": since_us}).duplicated().to_numpy())
    return Starts(Times(valid, first_us, second_us, day_us + since_us, valid), True, length_us, meaning)

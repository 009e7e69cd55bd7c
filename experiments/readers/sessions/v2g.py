"""The columns of a sessions file that let a car discharge, or ask for a SoC by a time."""

import re
from datetime import UTC, date, datetime, time, timedelta, tzinfo

import numpy as np
import pandas as pd

from evcoord.agents.physics.session import SOC_DUST

from ..table.decimals import read_numbers
from ..table.reader import Table

_NUMBERS = ("discharge_kw", "soc_min", "soc_max")
COLUMNS = (*_NUMBERS, "waypoints")
Waypoints = tuple[tuple[datetime, float], ...]


def clock_time(text: str) -> timedelta | None:
    """The time since midnight, from 00:00 to 24:00."""
    found = re.fullmatch(r"(\d\d?):([0-5]\d)(?::([0-5]\d))?", text, re.ASCII)
    since = found and timedelta(hours=int(found[1]), minutes=int(found[2]), seconds=int(found[3] or 0))
    return since if since is not None and since <= timedelta(days=1) else None


def daily(clock: timedelta, after: datetime, until: datetime, zone: tzinfo) -> list[datetime]:
    """Each instant at which the clock shows this, `until` included. A repeated time is the first."""
    days = range(after.astimezone(zone).toordinal() - 1, until.astimezone(zone).toordinal() + 1)
    instants = [(datetime.combine(date.fromordinal(day), time(), zone) + clock).astimezone(UTC) for day in days]
    return [instant for instant in instants if after < instant <= until]


def with_v2g_columns(frame: pd.DataFrame, table: Table, zone: tzinfo, efficiency: float) -> pd.DataFrame:
    """Adds `COLUMNS` if the file has any of them. An empty number is NaN, and way-points are times with a SoC."""
    if table.columns.keys().isdisjoint(COLUMNS):
        return frame
    values, _ = read_numbers(table, _NUMBERS)
    unknown = (frame.battery_kwh.isna() | frame.soc_arrival.isna()).to_numpy()
    requested = (frame.soc_arrival + frame.energy_kwh * efficiency / frame.battery_kwh).to_numpy()
    lowest = requested - (frame.surplus_soc.to_numpy() if "surplus_soc" in frame else 0.0)
    needs = "{cell} needs the battery; give battery_kwh and soc_arrival on this line"
    table.refuse("discharge_kw", values["discharge_kw"] < 0, "{cell} is negative; give the rating, or 0 for none")
    table.refuse("discharge_kw", (values["discharge_kw"] > 0) & unknown, needs)
    table.refuse("waypoints", (table["waypoints"] != "") & unknown, needs)
    for column, side, sign, soc in (("soc_min", "above", 1, requested), ("soc_max", "below", -1, lowest)):
        outside = (values[column] < 0) | (values[column] > 1)
        table.refuse(column, outside, "{cell} is not a share from 0 to 1; for 80 % write 0.8")
        beyond = ~outside & (sign * (values[column] - soc) > SOC_DUST)
        table.refuse(column, beyond, f"{{cell}} is {side} the SoC requested, {{soc:.4g}}; change one", soc=soc)

    waypoints: list[Waypoints] = [()] * len(frame)
    faults = np.full(len(frame), "", dtype=object)
    # A stay that could not be read has no times to set way-points in.
    usable = True if table.faults is None else table.faults == ""
    for row in np.flatnonzero((table["waypoints"] != "") & usable) if not table.problems else ():
        stay = frame.arrival.iloc[row].to_pydatetime(), frame.stated_departure.iloc[row].to_pydatetime()
        try:
            waypoints[row] = _waypoints(table["waypoints"][row], stay[0], stay[1], zone)
        except ValueError as error:
            faults[row] = str(error)
    table.refuse("waypoints", faults != "", "{cell} {fault}", fault=faults)
    return frame.assign(**values, waypoints=pd.Series(waypoints, frame.index, object))


def _waypoints(cell: str, arrival: datetime, departure: datetime, zone: tzinfo) -> Waypoints:
    found = []
    for part in filter(str.strip, cell.split(";")):
        when, _, level = map(str.strip, part.partition("="))
        try:
            soc, clock = float(level.replace(",", ".")), clock_time(when)
            if clock is None:
                given = datetime.fromisoformat(when)
                instants = [(given if given.tzinfo else given.replace(tzinfo=zone)).astimezone(UTC)]
            else:
                instants = daily(clock, arrival, departure, zone)
        except (ValueError, OverflowError):
            raise ValueError("cannot be read; write it as 16:00=0.58;24:00=0.82, or with ISO times") from None
        if not 0 <= soc <= 1:
            raise ValueError("has a SoC that is not a share from 0 to 1; for 80 % write 0.8")
        if not instants or not arrival < instants[0] <= departure:
            raise ValueError(f"has the time {when}, outside the stay; it must follow the arrival, up to the departure")
        found += [(instant, soc) for instant in instants]
    return tuple(found)

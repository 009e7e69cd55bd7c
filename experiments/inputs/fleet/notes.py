"""What was done with the sessions of a file, in words."""

from datetime import UTC, timedelta

import numpy as np
import pandas as pd

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments.readers.sessions.reader import SessionFile
from evcoord.experiments.readers.times.zones import DAY_US, Micros, to_us
from evcoord.experiments.scenario.file_keys import USUAL_KW, SessionKeys
from evcoord.network.arrays import Bools


def nothing_in_run(name: str, wall_us: Micros, chosen: Bools, own: SessionKeys, timeline: Timeline) -> str:
    start, end = timeline.start, timeline.time(timeline.end_us)
    arrivals = (wall_us[chosen] if chosen.any() else wall_us).astype("datetime64[us]")
    span = f"the arrivals span {arrivals.min().item():%Y-%m-%d} to {arrivals.max().item():%Y-%m-%d}"
    if not chosen.any():
        return f"{name}: no session is on the days chosen; {span}. Change sessions.first_day, last_day or days"
    opening = f"{name}: no session falls in the run, {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}; "
    if own.fold:
        return opening + "none is there at these hours of the day. Change time.start or time.hours"
    # Days begin at the run's clock time, so that a run from noon finds the next morning's cars.
    day, since_us = np.divmod(wall_us[chosen] - to_us(start.replace(tzinfo=UTC)), DAY_US)
    days, counts = np.unique(day[since_us < timeline.end_us], return_counts=True)
    unshifted = " with no shift" * bool(own.shift_days)
    if not len(days):
        first = f"{arrivals.min().item():%Y-%m-%dT%H:%M}"
        return f'{opening}{span}, none at these hours. To begin with the first, set time.start = "{first}"{unshifted}'
    shift = -int(days[counts == counts.max()][-1])
    busiest = start.date() - timedelta(shift)
    return (
        f"{opening}{span}, most of them ({counts.max():,}) in the day from {busiest} {start:%H:%M}. To run that day, "
        f'set time.start = "{busiest}T{start:%H:%M}"{unshifted}, or move it to the run with '
        f"sessions.shift_days = {shift}. To lay all the days over the run, set sessions.fold = true{unshifted}"
    )


def remarks(
    table: pd.DataFrame, outside: pd.DataFrame, unusable: pd.DataFrame, split: int, own: SessionKeys, timeline: Timeline
) -> list[str]:
    said = []
    if len(unusable):
        lines = ", ".join(map(str, unusable.line[:20])) + f" and {len(unusable) - 20:,} more" * (len(unusable) > 20)
        first = unusable.reason.iloc[0]
        said.append(f"{len(unusable):,} rows cannot be used, and go to left_out.csv: lines {lines}. The first: {first}")
    kept = "arrivals keep their clock time, and stays their length"
    if own.fold:
        said.append(
            f"{table.moved_days.nunique():,} dates are laid over the run's first, each with its own EVs; {kept}"
        )
        if late := int((table.departure > timeline.time(timeline.end_us)).sum()):
            said.append(
                f"{late:,} stays outlast the run; hours past its last whole day bring no cars, and let them end"
            )
    elif own.shift_days:
        weekday = ", to other days of the week" * bool(own.shift_days % 7)
        said.append(f"dates are moved by {own.shift_days:+} days{weekday}; {kept}")

    choices = " or ".join(f"{kw:g}" for kw in own.max_kw or [USUAL_KW])
    assumed, raised, reasons = table.rating_assumed, table.rating_raised, outside.reason.value_counts()
    listed, rule = "they are listed in left_out.csv", "see sessions.low_rating"
    counts = [
        *((count, f"lie {why}; {listed}") for why, count in reasons.items() if why.startswith("outside")),
        *((count, f"are {why}; {listed}") for why, count in reasons.items() if why.startswith("not drawn")),
        ((table.arrival < timeline.start).sum(), "began before the run; they plug in at its start, asking in full"),
        (split, "overlap another of the same EV, so each is given an EV of its own"),
        (assumed.sum(), f"have no rating, and get {choices} kW; sessions.max_kw changes that"),
        ((raised & assumed).sum(), f"took too much for that, and get the lowest standard rating that fits; {rule}"),
        ((raised & ~assumed).sum(), f"took more than their rating allows, so it is raised to their mean power; {rule}"),
        ((table.rating_low & assumed).sum(), f"ask for more than that rating can give in their stay; {rule}"),
    ]
    return said + [f"{count:,} sessions {text}" for count, text in counts if count]


def totals(file: SessionFile, table: pd.DataFrame, outside: pd.DataFrame, unusable: pd.DataFrame) -> str:
    def part(*frames: pd.DataFrame) -> str:
        kwh, rows = sum(frame.energy_kwh.clip(lower=0).sum() for frame in frames), sum(map(len, frames))
        return f"{kwh:,.2f} kWh ({rows:,} row{'s' * (rows != 1)})"

    return (
        f"{part(file.frame, file.unusable)} in the file = {part(table)} in the run + {part(outside)} outside it + "
        f"{part(unusable)} left out"
    )

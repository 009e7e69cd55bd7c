"""The generated fleet: cars that charge at home, at work or at both, day after day."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np
import pandas as pd

from evcoord.agents.physics.timeline import Timeline
from evcoord.agents.streams import stream
from evcoord.experiments.scenario.keys import Fleet, Spread
from evcoord.network.arrays import Floats, Ints

from .draws import cars_of, cut_normal, in_utc, local_times, shuffled, spread_over, uniform

_HOME, _WORK = 0, 1
_TRIP_H = 0.25


def generate(
    fleet: Fleet, timeline: Timeline, seed: int, homes: Sequence[str], works: Sequence[str], first_day: int = 0
) -> pd.DataFrame:
    """The sessions that overlap the timeline, in the columns of a sessions file. It begins on the run's `first_day`.

    Each day has its own random stream, so a longer run begins with the same days.
    """
    rng = stream(seed, "fleet")
    kind = shuffled([car.share for car in fleet.cars], fleet, rng)
    both_share = max(1 - fleet.home_share - fleet.work_share, 0.0)
    habit = shuffled([fleet.home_share, fleet.work_share, both_share], fleet, rng)
    cars = cars_of(fleet, kind, seed)
    at = {"work": habit != _HOME, "home": habit != _WORK}
    sites = {"work": works, "home": homes}
    buses = {
        place: np.array(spread_over(own, at[place].sum(), rng, fleet.nested), object) for place, own in sites.items()
    }
    twice = at["work"] & at["home"]

    first, end = timeline.start.date(), timeline.time(timeline.end_us)
    stays = []
    for day in range(-1, (end.date() - first).days + 1):
        daily = stream(seed, "fleet", first_day + day)
        draws = daily.random((fleet.size, 6)).T if fleet.nested else daily.random((6, fleet.size))
        soc = _after_trip(fleet, kind, draws[0]) if fleet.soc_from == "trip" else uniform(fleet.soc_arrival, draws[0])
        soc_requested = uniform(fleet.soc_requested, draws[1])
        gain = np.maximum(soc_requested - soc, 0.0) / (1 + twice)
        work_h = _normal(fleet.work_arrival, draws[2]), _normal(fleet.work_departure, draws[3])
        home_h = (
            _normal(fleet.home_arrival, draws[4], np.where(twice, work_h[1] + _TRIP_H, 0.0)),
            _normal(fleet.home_departure, draws[5]) + 24,
        )
        midnight = pd.Timestamp(first + timedelta(days=day))
        for place, hours, start_soc in (("work", work_h, soc), ("home", home_h, soc + twice * gain)):
            own = at[place]
            columns = (np.flatnonzero(own), buses[place], start_soc[own], gain[own], (soc - soc_requested)[own])
            times = (local_times(midnight, clock_h[own]) for clock_h in hours)
            stays.append((*columns, *times, np.full(own.sum(), f"-{place}-{day + 1}", object)))
    car, bus, soc, gain, beyond, arrival, departure, suffix = map(np.concatenate, zip(*stays, strict=True))
    sessions = cars.iloc[car].reset_index(drop=True)
    sessions = sessions.assign(
        arrival=in_utc(arrival, timeline),
        departure=in_utc(departure, timeline),
        soc_arrival=soc,
        surplus_soc=beyond.clip(0.0),
        gain=gain,
        bus=bus,
        session=sessions.ev + suffix,
    )
    # Habits that overlap would put a car in two places, so it leaves one before it reaches the next.
    left = sessions.groupby("ev").departure.cummax().groupby(sessions.ev).shift()
    sessions["arrival"] = sessions.arrival.mask(left > sessions.arrival, left)
    during = (sessions.departure > timeline.start) & (sessions.arrival < end)
    sessions = sessions[during & (sessions.departure > sessions.arrival)]
    stay_h = (sessions.departure - sessions.arrival).dt.total_seconds() / 3600
    energy_kwh = np.minimum(sessions.gain * sessions.battery_kwh / fleet.efficiency, sessions.max_kw * stay_h)
    return sessions.drop(columns="gain").assign(
        energy_kwh=energy_kwh, stated_departure=sessions.departure, preference=""
    )


def _after_trip(fleet: Fleet, kind: Ints, draws: Floats) -> Floats:
    """Eq. 16 of Hajforoosh et al., Electric Power Systems Research 141 (2016): SoC falls with distance, to a floor."""
    start, least, range_km = np.array([(car.soc_start, car.soc_least, car.range_km) for car in fleet.cars])[kind].T
    trip_km = cut_normal(fleet.trip.mean_km, fleet.trip.sd_km, 0.0, np.inf, draws)
    return start - (start - least) * np.minimum(trip_km / range_km, 1.0)


def _normal(spread: Spread, draws: Floats, not_before_h: Floats | float = 0.0) -> Floats:
    earliest_h = np.maximum(spread.earliest_h, not_before_h)
    return cut_normal(spread.mean_h, spread.sd_h, earliest_h, np.maximum(spread.latest_h, earliest_h), draws)

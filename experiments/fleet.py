"""The generated fleet: cars that charge at home, at work or at both, day after day."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from evcoord.agents.policies.views import stream
from evcoord.agents.timeline import Timeline
from evcoord.network.arrays import Floats, Ints

from .keys import Fleet, Spread

_HOME, _WORK = 0, 1
_TRIP_H = 0.25


def generate(fleet: Fleet, timeline: Timeline, seed: int, homes: Sequence[str], works: Sequence[str]) -> pd.DataFrame:
    """The sessions that overlap the run, in the columns of a sessions file.

    Each day has its own random stream, so a longer run begins with the same days.
    """
    rng = stream(seed, "fleet")
    kind = rng.permutation(_dealt([car.share for car in fleet.cars], fleet.size))
    both_share = max(1 - fleet.home_share - fleet.work_share, 0.0)
    habit = rng.permutation(_dealt([fleet.home_share, fleet.work_share, both_share], fleet.size))
    battery_kwh = np.array([car.battery_kwh for car in fleet.cars])[kind]
    cars = pd.DataFrame(
        {
            "ev": [f"ev{number:0{max(4, len(str(fleet.size)))}}" for number in range(1, fleet.size + 1)],
            "battery_kwh": battery_kwh,
            "max_kw": _ratings_kw(fleet, kind, battery_kwh, seed),
        }
    ).astype({"ev": object})
    at = {"work": habit != _HOME, "home": habit != _WORK}
    buses = {"work": _spread(works, at["work"].sum(), rng), "home": _spread(homes, at["home"].sum(), rng)}
    twice = at["work"] & at["home"]

    first, end = timeline.start.date(), timeline.time(timeline.end_us)
    stays = []
    for day in range(-1, (end.date() - first).days + 1):
        draws = stream(seed, "fleet", day).random((6, fleet.size))
        soc = _after_trip(fleet, kind, draws[0]) if fleet.soc_from == "trip" else _uniform(fleet.soc_arrival, draws[0])
        soc_requested = _uniform(fleet.soc_requested, draws[1])
        gain = np.maximum(soc_requested - soc, 0.0) / (1 + twice)
        work_h = _normal(fleet.work_arrival, draws[2]), _normal(fleet.work_departure, draws[3])
        home_h = (
            _normal(fleet.home_arrival, draws[4], np.where(twice, work_h[1] + _TRIP_H, 0.0)),
            _normal(fleet.home_departure, draws[5]) + 24,
        )
        midnight = pd.Timestamp(first + timedelta(days=day))
        for place, hours, start_soc in (("work", work_h, soc), ("home", home_h, soc + twice * gain)):
            arrival, departure = (_instants(midnight, clock_h, timeline) for clock_h in hours)
            stay = cars.assign(arrival=arrival, departure=departure, soc_arrival=start_soc, gain=gain)[at[place]]
            stays.append(stay.assign(bus=buses[place], session=stay.ev + f"-{place}-{day + 1}"))
    sessions = pd.concat(stays, ignore_index=True)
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


def _ratings_kw(fleet: Fleet, kind: Ints, battery_kwh: Floats, seed: int) -> Floats:
    usual_kw = fleet.c_rate * battery_kwh if fleet.c_rate else np.array([car.max_kw for car in fleet.cars])[kind]
    # A stream of its own, so that the share of fast cars changes nothing else about the fleet.
    fast = stream(seed, "fast cars").permutation(_dealt([1 - fleet.fast_share, fleet.fast_share], fleet.size))
    return np.where(fast, fleet.fast_c_rate * battery_kwh, usual_kw)


def _after_trip(fleet: Fleet, kind: Ints, draws: Floats) -> Floats:
    """Eq. 16 of Hajforoosh et al., Electric Power Systems Research 141 (2016): SoC falls with distance, to a floor."""
    start, least, range_km = np.array([(car.soc_start, car.soc_least, car.range_km) for car in fleet.cars])[kind].T
    trip_km = _cut_normal(fleet.trip.mean_km, fleet.trip.sd_km, 0.0, np.inf, draws)
    return start - (start - least) * np.minimum(trip_km / range_km, 1.0)


def _uniform(ends: tuple[float, float], draws: Floats) -> Floats:
    return ends[0] + (ends[1] - ends[0]) * draws


def _dealt(shares: Sequence[float], size: int) -> Ints:
    """(size,) indices in these proportions, by largest remainder."""
    exact = np.array(shares) / sum(shares) * size
    counts = np.floor(exact + 1e-9).astype(int)
    counts[np.argsort(counts - exact, kind="stable")[: size - counts.sum()]] += 1
    return np.repeat(np.arange(len(shares)), counts)


def _spread(buses: Sequence[str], cars: int, rng: np.random.Generator) -> list[str]:
    return rng.permutation(np.resize(rng.permutation(list(buses)), cars)).tolist()


def _normal(spread: Spread, draws: Floats, not_before_h: Floats | float = 0.0) -> Floats:
    earliest_h = np.maximum(spread.earliest_h, not_before_h)
    return _cut_normal(spread.mean_h, spread.sd_h, earliest_h, np.maximum(spread.latest_h, earliest_h), draws)


def _cut_normal(mean: float, sd: float, least: Floats | float, most: Floats | float, draws: Floats) -> Floats:
    sd = max(sd, 1e-9)
    low, high = ndtr((least - mean) / sd), ndtr((most - mean) / sd)
    quantile = np.clip(low + draws * (high - low), 1e-15, 1 - 1e-15)
    return np.clip(mean + sd * ndtri(quantile), least, most)


def _instants(midnight: pd.Timestamp, clock_h: Floats, timeline: Timeline) -> pd.DatetimeIndex:
    """Wall-clock hours as UTC. A skipped time moves forward; a repeated one is the first."""
    local = midnight + pd.to_timedelta(np.round(clock_h * 3600), unit="s")
    first = np.ones(len(local), bool)
    return local.tz_localize(timeline.start.tzinfo, ambiguous=first, nonexistent="shift_forward").tz_convert("UTC")

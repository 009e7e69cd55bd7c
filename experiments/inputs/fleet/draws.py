"""The draws that generated fleets share."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from evcoord.agents.physics.timeline import Timeline
from evcoord.agents.streams import stream
from evcoord.experiments.scenario.keys import Fleet
from evcoord.network.arrays import Floats, Ints


def cars_of(fleet: Fleet, kind: Ints, seed: int) -> pd.DataFrame:
    """The name, battery and rating of each car, from its index into `fleet.cars`."""
    battery_kwh = np.array([car.battery_kwh for car in fleet.cars])[kind]
    usual_kw = fleet.c_rate * battery_kwh if fleet.c_rate else np.array([car.max_kw for car in fleet.cars])[kind]
    # A stream of its own, so that the share of fast cars changes nothing else about the fleet.
    fast = shuffled([1 - fleet.fast_share, fleet.fast_share], fleet, stream(seed, "fast cars"))
    digits = 4 if fleet.nested else max(4, len(str(fleet.size)))  # A car's name seeds its driver's draws.
    names = [f"ev{number:0{digits}}" for number in range(1, fleet.size + 1)]
    max_kw = np.where(fast, fleet.fast_c_rate * battery_kwh, usual_kw)
    return pd.DataFrame({"ev": names, "battery_kwh": battery_kwh, "max_kw": max_kw}).astype({"ev": object})


def uniform(ends: tuple[float, float], draws: Floats) -> Floats:
    return ends[0] + (ends[1] - ends[0]) * draws


def dealt(shares: Sequence[float], size: int) -> Ints:
    """(size,) indices in these proportions, by largest remainder."""
    exact = np.array(shares) / sum(shares) * size
    counts = np.floor(exact + 1e-9).astype(int)
    counts[np.argsort(counts - exact, kind="stable")[: size - counts.sum()]] += 1
    return np.repeat(np.arange(len(shares)), counts)


def shuffled(shares: Sequence[float], fleet: Fleet, rng: np.random.Generator) -> Ints:
    """(cars,) indices in these proportions, in random order."""
    return _in_turn(shares, fleet.size, rng) if fleet.nested else rng.permutation(dealt(shares, fleet.size))


def _in_turn(shares: Sequence[float], size: int, rng: np.random.Generator) -> Ints:
    """The first `size` of one endless random sequence, every start of which is close to these proportions.

    An index with the share p comes once, at a random place, in each stretch of 1 / p.
    """
    parts = np.array(shares) / sum(shares)
    counts = np.where(parts > 0, np.ceil(parts * (size + len(parts))) + 1, 0).astype(int)
    places = [
        (np.arange(count) + own.random(count)) / (part or 1)
        for count, part, own in zip(counts, parts, rng.spawn(len(parts)), strict=True)
    ]
    return np.repeat(np.arange(len(parts)), counts)[np.argsort(np.concatenate(places), kind="stable")[:size]]


def spread_over(buses: Sequence[str], cars: int, rng: np.random.Generator, nested: bool = False) -> list[str]:
    """A bus that is listed twice gets twice the cars."""
    if nested:
        listed = Counter(buses)
        return np.array(list(listed), object)[_in_turn(list(listed.values()), cars, rng)].tolist()
    return rng.permutation(np.resize(rng.permutation(list(buses)), cars)).tolist()


def cut_normal(mean: float, sd: float, least: Floats | float, most: Floats | float, draws: Floats) -> Floats:
    sd = max(sd, 1e-9)
    low, high = ndtr((least - mean) / sd), ndtr((most - mean) / sd)
    quantile = np.clip(low + draws * (high - low), 1e-15, 1 - 1e-15)
    return np.clip(mean + sd * ndtri(quantile), least, most)


def local_times(midnight: pd.Timestamp, clock_h: Floats) -> NDArray[np.datetime64]:
    return midnight.to_datetime64().astype("datetime64[ns]") + np.round(clock_h * 3600).astype("timedelta64[s]")


def in_utc(local: NDArray[np.datetime64], timeline: Timeline) -> pd.DatetimeIndex:
    """From the wall clock. A skipped time moves forward; a repeated one is the first."""
    first, times = np.ones(len(local), bool), pd.DatetimeIndex(local)
    return times.tz_localize(timeline.start.tzinfo, ambiguous=first, nonexistent="shift_forward").tz_convert("UTC")

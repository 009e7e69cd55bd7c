"""The cars at sites: those that the fleet sends there, and those that come at random."""

from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import partial

import numpy as np
import pandas as pd

from evcoord.agents.forecast import EARLIER_DAYS
from evcoord.agents.physics.timeline import Timeline
from evcoord.agents.streams import stream
from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.keys import MAX_SESSIONS, Keys
from evcoord.experiments.scenario.site_keys import Arrivals, Gamma
from evcoord.network.arrays import Floats

from .from_file import Past, Taken

_SHORTEST_H = 1 / 60
_UNSTATED = {"phase": "", "charger": "", "preference": ""}


def at_sites(taken: Taken, keys: Keys, timeline: Timeline) -> Taken:
    """With each session's `site_index`, and with the sites' own arrivals."""
    if not keys.sites:
        return taken
    expected = sum(sum(site.arrivals.per_h) for site in keys.sites.values() if site.arrivals) * keys.time.hours / 24
    if expected > MAX_SESSIONS:
        raise InputError(f"the sites' arrivals.per_h and time.hours give over {MAX_SESSIONS:,} sessions; lower one")
    own = _arrivals(keys, timeline.start, timeline.time(timeline.end_us))
    table = with_site_index(_joined(taken.table, own), keys)
    taken_names = table.ev[table.ev.isin([f"{name}-battery" for name in keys.sites])]
    if len(taken_names) or table.session.duplicated().any():
        name = next(iter([*taken_names, *table.session[table.session.duplicated()]]))
        raise InputError(f"{name} is also the name of a site's battery or arrival; rename it in the sessions file")
    buses = taken.buses | {site.bus for site in keys.sites.values()}
    return replace(taken, table=table, buses=buses, past=partial(_past, taken, keys, timeline))


def _past(taken: Taken, keys: Keys, timeline: Timeline) -> Past | None:
    past = taken.past()
    if past is None and len(taken.table):
        return None
    since = past.since if past else timeline.start - timedelta(days=EARLIER_DAYS)
    own = _arrivals(keys, since, timeline.start)
    table = _joined(past.table if past else taken.table, own)
    return Past(with_site_index(table, keys), since) if len(table) else None


def _joined(table: pd.DataFrame, own: pd.DataFrame) -> pd.DataFrame:
    if not len(own) or not len(table):
        return own if len(own) else table
    both = pd.concat([table, own], ignore_index=True)
    if "waypoints" in both:
        both["waypoints"] = pd.Series([*table.waypoints, *[()] * len(own)], dtype=object)
    return both.fillna({name: value for name, value in _UNSTATED.items() if name in both})


def with_site_index(table: pd.DataFrame, keys: Keys) -> pd.DataFrame:
    names = table.site.fillna("") if "site" in table else pd.Series("", table.index, object)
    names = names.mask(names == "", keys.fleet.site or "")
    return table.assign(site_index=pd.Index(list(keys.sites)).get_indexer(pd.Index(names)))


def _arrivals(keys: Keys, start: datetime, end: datetime) -> pd.DataFrame:
    """Each site's day has draws of its own, so a longer run contains a shorter one."""
    days = [start.date() + timedelta(days) for days in range((end.date() - start.date()).days + 1)]
    parts = [
        _day(site.arrivals, name, day, start, keys.seed).assign(site=name, bus=site.bus)
        for name, site in keys.sites.items()
        if site.arrivals
        for day in days
    ]
    if not parts:
        return pd.DataFrame()
    table = pd.concat(parts, ignore_index=True)
    table = table.assign(ev=table.session, stated_departure=table.departure, preference="")
    return table.assign(battery_kwh=np.nan, soc_arrival=np.nan)[(table.arrival >= start) & (table.arrival < end)]


def _day(given: Arrivals, site: str, day: date, like: datetime, seed: int) -> pd.DataFrame:
    midnights = [datetime.combine(day + timedelta(days), datetime.min.time(), like.tzinfo) for days in (0, 1)]
    first, last = (pd.Timestamp(midnight.timestamp(), unit="s", tz="UTC") for midnight in midnights)
    hours = pd.date_range(first, last, freq="h", inclusive="left")
    rates = np.array(given.per_h)[hours.tz_convert(like.tzinfo).hour] * (
        given.weekend_share if day.weekday() > 4 else 1
    )
    rng = stream(seed, "arrivals", site, day.isoformat())
    hour = np.repeat(np.arange(len(hours)), rng.poisson(rates))
    arrival = first + _to_seconds(np.sort(hour + rng.random(len(hour))))
    stay = _to_seconds(np.maximum(_drawn(given.stay_h, len(hour), rng), _SHORTEST_H))
    most_kwh = given.max_kw * stay.total_seconds().to_numpy() / 3600
    table = {
        "session": pd.Series([f"{site}-{day:%y%m%d}-{number + 1:02}" for number in range(len(hour))], dtype=object),
        "arrival": arrival,
        "departure": arrival + stay,
        "energy_kwh": np.minimum(_drawn(given.energy_kwh, len(hour), rng), most_kwh),
        "max_kw": given.max_kw,
    }
    return pd.DataFrame(table)


def _to_seconds(hours: Floats) -> pd.TimedeltaIndex:
    return pd.to_timedelta(np.floor(hours * 3600).astype(np.int64), unit="s")


def _drawn(given: Gamma, count: int, rng: np.random.Generator) -> Floats:
    if not given.sd:
        return np.full(count, given.mean)
    return rng.gamma((given.mean / given.sd) ** 2, given.sd**2 / given.mean, count)

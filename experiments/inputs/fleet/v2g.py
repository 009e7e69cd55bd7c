"""Which cars can discharge, their way-points, and the forecast of cars that schedulers may see."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC

import numpy as np
import pandas as pd

from evcoord.agents.physics.session import SOC_DUST, Session
from evcoord.agents.physics.timeline import Timeline
from evcoord.agents.streams import stream
from evcoord.experiments.errors import InputError
from evcoord.experiments.readers.sessions.v2g import clock_time, daily
from evcoord.experiments.scenario.keys import Keys
from evcoord.network.arrays import Bools


def with_v2g(table: pd.DataFrame, keys: Keys, timeline: Timeline, notes: list[str]) -> pd.DataFrame:
    """The columns of `Session` for discharge and way-points. A file's own values come before the scenario's."""
    v2g = keys.v2g
    if not len(table) or not (v2g.share or keys.fleet.waypoints or "discharge_kw" in table):
        return table
    known = table.battery_kwh.notna() & table.soc_arrival.notna()
    if not known.all() and (v2g.share or keys.fleet.waypoints):
        lacking = f"{(~known).sum():,} sessions have no battery_kwh or no soc_arrival"
        if not known.any():
            raise InputError(f"v2g.share and fleet.waypoints need batteries, but all {lacking}; add those columns")
        notes.append(f"{lacking}, so v2g.share and fleet.waypoints pass them over")
    own, table = table.reindex(columns=["soc_min", "soc_max"]), with_discharge(table, keys)
    gives = table.discharge_kw > 0
    if idle := int((~gives & (own.soc_min.notna() | own.soc_max.notna())).sum()):
        notes.append(f"{idle:,} sessions cannot discharge, so their soc_min and soc_max have no effect")
    requested = table.soc_arrival + (table.energy_kwh - table.surplus_kwh) * table.efficiency / table.battery_kwh
    for key, side, sign in (("soc_min", "above", 1), ("soc_max", "below", -1)):
        beyond = (sign * (table[key] - requested)).where(gives, 0.0)
        if count := int((beyond > SOC_DUST).sum()):
            worst = int(np.argmax(beyond))
            raise InputError(
                f"v2g.{key} = {table[key].iloc[worst]:g} is {side} the SoC requested in {count:,} sessions, such as "
                f"{requested.iloc[worst]:.4g} in {table.session.iloc[worst]}; change it, or the requests"
            )
    waypoints = _waypoints(table, known.tolist(), keys, timeline)
    tops = table.soc_max.where(gives, requested)
    if high := sum(soc > top + SOC_DUST for each, top in zip(waypoints, tops, strict=True) for _, soc in each):
        notes.append(f"{high:,} way-points lie above the SoC at which their car stops charging, and will be missed")
    return table.assign(waypoints=pd.Series(waypoints, table.index, object))


def with_discharge(table: pd.DataFrame, keys: Keys) -> pd.DataFrame:
    """Each car's rating for discharge and its bounds. Only a car that can discharge has use for a surplus."""
    v2g, known = keys.v2g, table.battery_kwh.notna() & table.soc_arrival.notna()
    own = table.reindex(columns=["discharge_kw", "soc_min", "soc_max", "surplus_soc"])
    chosen = known.to_numpy(copy=True) & bool(v2g.share)
    if chosen.any():
        chosen[known] = _chosen(table[known], keys)
    discharge_kw = own.discharge_kw.fillna(table.max_kw * v2g.rating_share * chosen)
    gives = discharge_kw > 0
    soc_min = own.soc_min.fillna(v2g.soc_min)
    if keys.fleet.habits and not keys.fleet.sessions:  # A short stay may not reach the reserve.
        soc_min = np.minimum(soc_min, table.soc_arrival + table.energy_kwh * table.efficiency / table.battery_kwh)
    surplus_soc = np.minimum(own.surplus_soc.fillna(0.0), (table.soc_arrival - soc_min).clip(lower=0.0))
    return table.assign(
        discharge_kw=discharge_kw,
        discharge_efficiency=np.where(gives, v2g.efficiency, 1.0),
        soc_min=soc_min.where(gives, 0.0),
        soc_max=own.soc_max.fillna(v2g.soc_max).where(gives, 1.0),
        surplus_kwh=(surplus_soc * table.battery_kwh / table.efficiency).where(gives, 0.0),
    )


def _chosen(table: pd.DataFrame, keys: Keys) -> Bools:
    """A larger share keeps the cars of a smaller one."""
    share, size = keys.v2g.share, keys.fleet.size
    if keys.fleet.sessions or keys.fleet.nested:
        draws = {ev: stream(keys.seed, "v2g", ev).random() for ev in table.ev.unique()}
        return np.array([draws[ev] < share for ev in table.ev])
    rank = stream(keys.seed, "v2g").permutation(size)
    return rank[[int(ev.removeprefix("ev")) - 1 for ev in table.ev]] < round(share * size)


def _waypoints(
    table: pd.DataFrame, known: list[bool], keys: Keys, timeline: Timeline
) -> list[tuple[tuple[int, float], ...]]:
    span = timeline.start.astimezone(UTC), timeline.time(timeline.end_us).astimezone(UTC), timeline.start.tzinfo or UTC
    clocks = [(clock, point.soc) for point in keys.fleet.waypoints if (clock := clock_time(point.time)) is not None]
    shared = [(instant, soc) for clock, soc in clocks for instant in daily(clock, *span)]
    owns = table.waypoints if "waypoints" in table else [()] * len(table)
    found = []
    for own, has_battery, arrival, departure in zip(owns, known, table.arrival, table.stated_departure, strict=True):
        after, until = max(arrival, span[0]), min(departure, span[1])
        points = sorted((own or shared) if has_battery else ())
        # Of two at one time the higher comes last, and is kept.
        found.append(tuple({timeline.offset_us(time): soc for time, soc in points if after < time <= until}.items()))
    return found


def as_forecast(sessions: Sequence[Session], keys: Keys) -> list[Session]:
    """The sessions as their drivers state them, of which `fleet.expected_wrong_share` are mistaken for another."""
    stated = [replace(session, departure_us=session.stated_departure_us) for session in sessions]
    forecast, rng = list(stated), stream(keys.seed, "expected")
    for index in rng.permutation(len(stated))[: round(keys.fleet.expected_wrong_share * len(stated))]:
        own, other = stated[index], stated[(index + rng.integers(1, max(len(stated), 2))) % len(stated)]
        # The SoC requested stays, so the energy is at most what an empty battery would take.
        soc_per_kwh = own.efficiency / own.battery_kwh
        energy_kwh = float(np.fmin(other.energy_kwh, own.balance_kwh + own.soc_arrival / soc_per_kwh))
        forecast[index] = replace(
            own,
            arrival_us=other.arrival_us,
            departure_us=other.departure_us,
            stated_departure_us=other.departure_us,
            energy_kwh=energy_kwh,
            soc_arrival=own.soc_arrival + (own.balance_kwh - energy_kwh) * soc_per_kwh,
            waypoints=(),
            surplus_kwh=0.0,
        )
    return sorted(forecast, key=lambda session: session.arrival_us)

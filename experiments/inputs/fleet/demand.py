"""What a fleet asks of the feeder for each car, in the figures that trials report, and whether that is plausible."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evcoord.agents.physics.timeline import HOUR_US, Timeline
from evcoord.experiments.peaks import Loads
from evcoord.experiments.scenario.keys import Car, Keys

from .habits.living import kwh_per_km
from .habits.preset import is_preset, read_preset

_SHORTEST_DAY_H, _LONGEST_DAY_H = 23, 25
_BUT = "where about 7 is measured at homes"
"""For each car at private chargers in Trondheim, in winter (Sørensen et al.)."""
_MOST_KWH_PER_DAY = 25
"""Over 100 km for every car, every day."""
_LARGEST_CAR_KWH = 150
"""A larger battery is that of a bus or a lorry, of which home charging says nothing."""


@dataclass(frozen=True)
class Demand:
    evs: int
    """All of a generated fleet, whether or not they plug in. Of a file, those with a stay in the run. It is 0 where
    one car cannot be told from the next, as with a site's visitors."""
    plug_ins: int
    """Those that begin in the run."""
    hours: float

    def figures(self, loads: Loads) -> dict[str, float | None]:
        """None with no cars, and for the rates of a run shorter than a day."""
        kw = loads.quarter_hours_kw(self.hours)
        kwh = float(loads.kw @ (loads.end_h.clip(max=self.hours) - loads.start_h))
        ev_days = self.evs * self.hours / 24 if self.hours >= _SHORTEST_DAY_H else 0
        return {
            "kwh_per_ev_day": kwh / ev_days if ev_days else None,
            "plug_ins_per_ev_week": 7 * self.plug_ins / ev_days if ev_days else None,
            "peak_kw_per_ev": float(kw.max()) / self.evs if self.evs else None,
        }


def demand_of(table: pd.DataFrame, keys: Keys, timeline: Timeline) -> Demand:
    evs = table.ev.nunique() if keys.fleet.sessions else keys.fleet.size
    # Over several days, a car with no name would be counted once for each of its stays.
    nameless = keys.time.hours > _LONGEST_DAY_H and keys.fleet.sessions and (table.ev == table.session).all()
    if nameless or any(site.arrivals for site in keys.sites.values()):
        evs = 0
    return Demand(evs, int((table.arrival >= timeline.start).sum()), timeline.end_us / HOUR_US)


def implausible(table: pd.DataFrame, keys: Keys, timeline: Timeline) -> list[str]:
    """Warnings, each with its cause. A file's sessions are what happened, so their amount is not judged."""
    fleet = keys.fleet
    if fleet.sessions:
        forgets = "trip_kwh" in table and not fleet.carry_over
        return ["the sessions have trip_kwh, but no failed trip is counted; set fleet.carry_over = true"] * forgets
    if fleet.habits:
        return _too_far(keys)
    by_trip = fleet.pattern == "commute" and fleet.soc_from == "trip"
    causes = [cause for car in fleet.cars if by_trip and (cause := _thirsty(car))]
    # Whole days, since a part of one may hold all of a day's arrivals. One night says nothing of a daily amount.
    days = int((timeline.end_us / HOUR_US + 24 - _SHORTEST_DAY_H) // 24)
    counted = table[table.arrival.between(timeline.start, timeline.time(days * 24 * HOUR_US))]
    if not days or not len(counted) or counted.battery_kwh.mean() > _LARGEST_CAR_KWH:
        return causes[:1]
    kwh_per_day = counted.energy_kwh.sum() / fleet.size / days
    drawn = f"each car asks for {kwh_per_day:.0f} kWh a day, {_BUT}"
    if causes:
        return [f"{drawn}: {causes[0]}"]
    if kwh_per_day <= _MOST_KWH_PER_DAY:
        return []
    gap_soc = (counted.energy_kwh * fleet.efficiency / counted.battery_kwh).sum() / fleet.size / days
    cause = "fleet.trip, soc_start in fleet.cars," if by_trip else "fleet.soc_arrival"
    return [
        f"{drawn}: {cause} and fleet.soc_requested refill {gap_soc:.0%} of a {counted.battery_kwh.mean():.0f} kWh "
        'battery every day. Narrow that gap, or set fleet.habits = "gb"'
    ]


def _thirsty(car: Car) -> str:
    """Why the car uses over twice the usual energy for each km, if it does."""
    usable_kwh = car.battery_kwh * (car.soc_start - car.soc_least)
    usual_kwh_per_km = float(kwh_per_km(read_preset("gb"), np.array(car.battery_kwh)))
    if car.battery_kwh > _LARGEST_CAR_KWH or usable_kwh / car.range_km <= 2 * usual_kwh_per_km:
        return ""
    return (
        f"in fleet.cars, range_km = {car.range_km:g} has the {car.battery_kwh:g} kWh car use "
        f"{usable_kwh / car.range_km:.2f} kWh a km, where about {usual_kwh_per_km:.2f} is usual. Set its range_km = "
        f'{usable_kwh / usual_kwh_per_km:.0f}, or set fleet.habits = "gb"'
    )


def _too_far(keys: Keys) -> list[str]:
    """By the preset's mean, since a few drivers on a few days may well ask for much more."""
    if not keys.fleet.habits or not is_preset(keys.fleet.habits):
        return []
    preset, cars = read_preset(keys.fleet.habits), keys.fleet.cars
    battery_kwh = np.average([car.battery_kwh for car in cars], weights=[car.share for car in cars])
    use_kwh_per_km, km = float(kwh_per_km(preset, battery_kwh)), preset.km_per_day.value
    return [
        f"each car uses {km * use_kwh_per_km:.0f} kWh a day, {_BUT}: "
        f"fleet.habits gives {km:g} km a day at {use_kwh_per_km:.2f} kWh a km. Check its km_per_day and use"
    ] * (km * use_kwh_per_km > _MOST_KWH_PER_DAY)

"""From the keys and series of sites to what the simulation is given."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from evcoord.agents.economics import DemandCharge, Tariff
from evcoord.agents.physics.battery import Circuit
from evcoord.agents.physics.session import Session
from evcoord.agents.physics.timeline import Timeline
from evcoord.agents.sites.site import Site, import_room_kw
from evcoord.agents.world import Setup
from evcoord.network import Feeder
from evcoord.network.arrays import Floats, frozen
from evcoord.network.listing import some

from ..errors import Problems, suggest
from ..readers.series.stepping import Series
from ..scenario.keys import Keys
from .grid.build import known_buses

_BATTERY_C_RATE = 0.5
_DEAREST_PER_KWH, _CLEANEST_G = 2.0, 3.0


def check_sites(keys: Keys, feeder: Feeder, problems: Problems) -> None:
    for name, site in keys.sites.items():
        known_buses(f"sites.{name}.bus", [site.bus], feeder, problems)
    if keys.fleet.site and keys.fleet.site not in keys.sites:
        fix = suggest(keys.fleet.site, keys.sites) if keys.sites else f"add a table [sites.{keys.fleet.site}]"
        problems.append(f"fleet.site: there is no site {keys.fleet.site}; {fix}")


def months_of(timeline: Timeline) -> dict[str, int]:
    """The first step of each calendar month of the run, by its name."""
    starts = [timeline.time(at) for at in range(0, timeline.end_us, timeline.step_us)]
    months = groupby(enumerate(starts), lambda step: f"{step[1]:%Y-%m}")
    return {name: next(steps)[0] for name, steps in months}


def tariff_of(keys: Keys, timeline: Timeline, series: Mapping[str, Floats]) -> Tariff:
    """That of the feeder, and of the cars at no site."""
    given, carbon = keys.tariff, series.get("tariff.carbon", keys.tariff.carbon)
    return Tariff(
        timeline,
        series["tariff.prices"],
        series.get("tariff.export_prices"),
        given.demand_charge_per_kw,
        tuple(months_of(timeline).values()) if given.demand_period == "month" else (0,),
        co2_kg_per_kwh=None if carbon is None else frozen(np.full(timeline.steps, carbon, float) / 1000),
        carbon_price_per_kg=keys.policy.carbon_price_per_kg,
    )


def sites_from(keys: Keys, feeder: Feeder, tariff: Tariff, found: Mapping[str, Series]) -> list[Site]:
    steps, sites = tariff.timeline.steps, []
    periods = {"the run": 0} if keys.tariff.demand_period == "run" or not keys.sites else months_of(tariff.timeline)
    spans = dict(zip(periods, np.split(np.arange(steps), list(periods.values())[1:]), strict=True))
    for name, given in keys.sites.items():

        def values(part: str, name: str = name) -> Floats | None:
            key, value = f"sites.{name}.{part}", getattr(keys.sites[name], part)
            if key in found:
                return frozen(np.array(found[key].values, float))
            return frozen(np.full(steps, value)) if isinstance(value, float) else None

        price, export_price, pv = values("prices"), values("export_prices"), values("pv")
        priced = found.get("tariff.prices" if price is None else f"sites.{name}.prices")
        rates = priced.demand_rates if priced else {}
        if given.demand_charge_per_kw is not None:
            rates = {"Peak": np.full(steps, given.demand_charge_per_kw)}
        own = replace(
            tariff,
            price=tariff.price if price is None else price,
            export_price=tariff.export_price if export_price is None else export_price,
            demand_charge_per_kw=0.0,
            demand_charges=_charges(rates, spans),
            export_saves_co2=False,
        )
        load_kw, limit_kw = values("load"), values("limit_kw")
        assert load_kw is not None
        assert limit_kw is not None
        pv_kw = frozen(np.zeros(steps) if pv is None else given.pv_kw * pv)
        patience_us = None if given.patience_minutes is None else round(given.patience_minutes * 60e6)
        nodes = frozen(np.array(feeder.sockets[given.bus]))
        sites.append(
            Site(name, nodes, load_kw, pv_kw, limit_kw, own, given.plugs, patience_us, given.leave_when_charged)
        )
    return sites


def _charges(rates: Mapping[str, Floats], spans: Mapping[str, np.ndarray]) -> tuple[DemandCharge, ...]:
    """`rates` have each charge's price in the steps that it covers, and 0 in the others."""
    return tuple(
        DemandCharge(f"{name} of {period}", price, steps[rate[steps] == price])
        for period, steps in spans.items()
        for name, rate in rates.items()
        for price in np.unique(rate[steps]).tolist()
        if price > 0
    )


def batteries_of(keys: Keys, feeder: Feeder, timeline: Timeline, circuit: Circuit | None) -> list[Session]:
    batteries = []
    for index, (name, site) in enumerate(keys.sites.items()):
        if site.battery_kwh:
            kw, never_us = site.battery_kw or _BATTERY_C_RATE * site.battery_kwh, 2 * timeline.end_us
            battery = Session(
                id=f"{name}-battery",
                ev=f"{name}-battery",
                node=feeder.node_of.get(f"{site.bus}.abc", feeder.sockets[site.bus][0]),
                arrival_us=0,
                departure_us=never_us,
                stated_departure_us=never_us,
                energy_kwh=0.0,
                max_kw=kw,
                efficiency=float(circuit.stored_kw(kw, site.battery_kwh)) / kw if circuit else site.battery_efficiency,
                battery_kwh=site.battery_kwh,
                soc_arrival=0.0,
                discharge_kw=kw,
                discharge_efficiency=site.battery_efficiency,
                site_index=index,
                stationary=True,
            )
            batteries.append(battery)
    return batteries


def site_notes(keys: Keys, sites: Sequence[Site]) -> list[str]:
    notes = []
    selling = [site.name for site in sites if site.tariff.export_price is None and site.own_kw.min() < 0]
    if selling:
        notes.append(
            f"what {some(selling)} exports is paid for at its buying price, so using its own PV gains nothing; "
            f"sites.{selling[0]}.export_prices sets another"
        )
    step_h = sites[0].tariff.timeline.step_h if sites else 0.0
    charged = [site for site in sites if site.tariff.demand_charges]
    if charged and keys.tariff.demand_period != "run" and keys.time.hours < 28 * 24:
        notes.append("a site pays a month's demand charge in full, though the run is shorter and pays less for energy")
    if charged and not math.isclose(step_h, 0.25):
        notes.append(
            f"demand charges fall on means over {keys.time.step_minutes:g} minutes, while most tariffs take 15; "
            "time.step_minutes sets that"
        )
    return notes


def site_warnings(keys: Keys, setup: Setup, blind: Collection[str]) -> list[str]:
    """`blind` are the schedulers that follow prices, and know nothing of sites."""
    warnings, cars = [], defaultdict[int, list[Session]](list)
    for car in setup.sessions[: setup.cars]:
        cars[car.site_index].append(car)
    for index, site in enumerate(setup.sites):
        given, said = keys.sites[site.name], []
        if (over := site.own_kw > site.limit_kw + 1e-9).any():
            said.append(
                f"its own load alone is over its limit in {over.sum():,} steps, by up to "
                f"{(site.own_kw - site.limit_kw).max():,.1f} kW; its cars get nothing then, unless a battery makes room"
            )
        room_kw = import_room_kw(site.own_kw, site.limit_kw).max()
        if not given.battery_kwh and (stuck := [car for car in cars[index] if car.min_kw > room_kw + 1e-9]):
            said.append(
                f"its limit leaves at most {room_kw:.3g} kW, so {len(stuck):,} sessions can never charge, such as "
                f"{stuck[0].id}, whose charger needs {stuck[0].min_kw:.3g} kW"
            )
        if site.plugs and not cars[index]:
            said.append("it has plugs and no cars; name it in the sessions' column `site`, or in fleet.site")
        if site.load_kw.min() < 0 >= site.load_kw.max():
            said.append("its load is never above zero, so it counts as generation; give generation as pv")
        dear = isinstance(given.prices, float) and given.prices > _DEAREST_PER_KWH
        if dear and keys.tariff.currency in ("USD", "EUR", "GBP"):
            said.append(f"its price of {given.prices:g} is unlikely; give it per kWh in {keys.tariff.currency}")
        warnings += [f"site {site.name}: {text}" for text in said]
    billed = [
        site.name
        for site in setup.sites
        if site.pv_kw.any() or site.tariff.demand_charges or site.tariff.price is not setup.tariff.price
    ]
    if billed and blind:
        warnings.append(
            f"the scheduler {some(blind)} follows the feeder's prices, and not the bill of {some(billed)}, which it "
            "may raise; ga plans for that bill"
        )
    if isinstance(keys.tariff.carbon, float) and 0 < keys.tariff.carbon < _CLEANEST_G:
        warnings.append(f"tariff.carbon = {keys.tariff.carbon:g} is unlikely; give it in g/kWh, such as 400")
    return warnings

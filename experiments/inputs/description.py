"""How the inputs of a run were understood, in words."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from evcoord.agents.physics.timeline import HOUR_US

from ..peaks import at_once
from ..scenario.bundled import bundled
from .grid.notes import feeder_rows
from .preparation import Inputs

_MOST_SITES = 10


def describe(inputs: Inputs) -> list[tuple[str, str]]:
    keys, setup = inputs.keys, inputs.setup
    grid, timeline, price, sessions = (
        setup.grid,
        setup.tariff.timeline,
        setup.tariff.price,
        setup.sessions[: setup.cars],
    )
    end, base_kw = timeline.time(timeline.end_us), grid.base_kw.sum(axis=1)
    policy = keys.policy
    stays_h = [(min(session.departure_us, timeline.end_us) - session.arrival_us) / HOUR_US for session in sessions]
    impossible = sum(s.energy_kwh > s.max_kw * stay_h + 0.01 for s, stay_h in zip(sessions, stays_h, strict=True))
    unsolved = int((~grid.base_flow.solved).sum())
    voltage = f"no solution in {unsolved} steps" if unsolved else f"lowest voltage {grid.base_flow.vm_pu.min():.4f} pu"
    limits = [
        f"{name} {_span(grid.limits_by_step_kw.get(name, bound))}"
        for name, bound in keys.limits
        if name in grid.limits_by_step_kw or (isinstance(bound, int | float) and math.isfinite(bound))
    ]
    origin = Path(keys.fleet.sessions).name if keys.fleet.sessions else f"generated with seed {keys.seed}"
    origin += f" from the habits of {Path(keys.fleet.habits).name}" if keys.fleet.habits else ""
    evs = inputs.demand.evs if keys.fleet.habits and inputs.demand.evs else len({session.ev for session in sessions})
    prices = "blocks" if keys.prices.blocks else Path(keys.tariff.prices).name
    allocator, scheduler, driver = (Path(name).name for name in (policy.allocator, policy.scheduler, policy.driver))
    return [
        ("Time", f"{timeline.start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} {keys.time.zone}"),
        ("Steps", f"{timeline.steps:,} of {keys.time.step_minutes:g} minutes"),
        (
            "Feeder",
            f"{grid.feeder.name}, {len(set(grid.feeder.buses)):,} buses, {len(setup.aggregators):,} aggregators",
        ),
        *feeder_rows(grid.feeder),
        ("Homes", f"{len(inputs.homes.nodes):,}, as found from the residential loads; see homes.kw_each and homes.at"),
        ("Base load", f"{base_kw.min():,.0f} to {base_kw.max():,.0f} kW, {voltage}"),
        ("Limits", f"{', '.join(limits)}; the base load alone breaks them {int(grid.base_broken.sum()):,} times"),
        ("Fleet", f"{evs:,} EVs, {len(sessions):,} sessions, {origin}"),
        ("Energy", f"{sum(session.energy_kwh for session in sessions):,.2f} kWh asked, at the meter"),
        *_demand(inputs),
        ("Out of reach", f"{impossible:,} sessions ask for more than their charger can give in their stay"),
        ("Prices", f"{prices}, {price.min():g} to {price.max():g} {keys.tariff.currency}/kWh"),
        ("Policies", f"{allocator}, {scheduler} ({policy.objective}), {driver}"),
        *_options(inputs),
        *_files(inputs),
    ]


def _span(values: ArrayLike) -> str:
    return " to ".join(dict.fromkeys(f"{value:g}" for value in (np.min(values), np.max(values))))


def _demand(inputs: Inputs) -> Iterator[tuple[str, str]]:
    sessions = inputs.setup.sessions[: inputs.setup.cars]
    stays = [(s.arrival_us / HOUR_US, s.departure_us / HOUR_US, s.energy_kwh, s.max_kw) for s in sessions]
    if not stays or not inputs.demand.evs:
        return
    figures = inputs.demand.figures(at_once(*np.array(stays).T))
    said = [f"a peak of {figures['peak_kw_per_ev']:,.2f} kW at full power on arrival"]
    if figures["kwh_per_ev_day"] is not None:
        said[:0] = (
            f"{figures['kwh_per_ev_day']:,.1f} kWh a day",
            f"{figures['plug_ins_per_ev_week']:.1f} plug-ins a week",
        )
    yield "Each car", ", ".join(said)


def _options(inputs: Inputs) -> Iterator[tuple[str, str]]:
    setup, given = inputs.setup, inputs.keys.links
    for index, site in enumerate(setup.sites[:_MOST_SITES]):
        own, cars = inputs.keys.sites[site.name], sum(car.site_index == index for car in setup.sessions[: setup.cars])
        peak_prices = [charge.price_per_kw for charge in site.tariff.demand_charges]
        parts = {
            f"{site.plugs} plugs": site.plugs,
            f"limit {_span(site.limit_kw)} kW": np.isfinite(site.limit_kw).any(),
            f"load {_span(site.load_kw)} kW": site.load_kw.any(),
            f"PV up to {site.pv_kw.max():.4g} kW": own.pv_kw,
            f"battery {own.battery_kwh:g} kWh": own.battery_kwh,
            f"prices {_span(site.tariff.price)}": True,
            f"demand charges of {_span(peak_prices or 0)} a kW": peak_prices,
        }
        yield f"Site {site.name}", ", ".join([f"bus {own.bus}", f"{cars:,} sessions", *filter(parts.get, parts)])
    if len(setup.sites) > _MOST_SITES:
        yield "Sites", f"{len(setup.sites):,} in all"
    if setup.tariff.co2_kg_per_kwh is not None:
        yield "Carbon", f"{_span(1000 * setup.tariff.co2_kg_per_kwh)} g/kWh"
    if two_way := sum(session.discharge_kw > 0 for session in setup.sessions[: setup.cars]):
        yield "V2G", f"{two_way:,} sessions can discharge"
    if setup.links:
        delay = f"{given.delay_s:g} to {given.delay_s + given.jitter_s:g} s of delay"
        yield "Links", f"{delay}, {100 * given.loss_share:g} % lost, {100 * given.duplicate_share:g} % repeated"
        for outage in setup.links.outages:
            span = (f"{setup.tariff.timeline.time(at):%Y-%m-%d %H:%M}" for at in (outage.start_us, outage.end_us))
            yield "Outage", f"{outage.agent}, {' to '.join(span)}"


def _files(inputs: Inputs) -> list[tuple[str, str]]:
    keys, rows = inputs.keys, []
    values = {f"load.shapes.{name}": value for name, value in keys.load.shapes.items()}
    values |= {f"tariff.{name}": value for name, value in keys.tariff}
    values |= {f"sites.{name}.{part}": value for name, site in keys.sites.items() for part, value in site}
    ours, told = {name for folder in ("shapes", "prices", "signals") for name in bundled(folder, ".csv")}, set()
    for key, account in inputs.accounts.items():
        if id(account) not in told and (values.get(key) not in ours or account.name.endswith(".blocks")):
            told.add(id(account))
            rows += [("", ""), (key, account.name), *((f"  {topic}", fact) for topic, fact in account.facts.items())]
    return rows

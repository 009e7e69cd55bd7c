"""Seeded scenarios that are unlike the paper's day: homes, workplaces and depots, on loose and tight limits."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from evcoord.experiments import Scenario, inputs
from evcoord.experiments.optimum.goal import Goal
from evcoord.experiments.optimum.search import solve

START = pd.Timestamp("2026-01-13")
DAYS = 2
LOOSE = 1.5
"""A feeder that could take so many times the cars is loose."""
STREET = "kb_extrem_landnetz_freileitung_trafo"
CARS = [
    {"battery_kwh": 40, "max_kw": 7.36, "share": 2},
    {"battery_kwh": 60, "max_kw": 11.04, "share": 2},
    {"battery_kwh": 20, "max_kw": 3.68, "share": 1},
]


class Drawn(NamedTuple):
    scenario: Scenario
    traits: list[str]
    loose: bool


def draw(number: int, folder: Path) -> Drawn:
    """Each has earlier days or a timetable. Its files go into the folder."""
    rng = np.random.default_rng([2026, number])
    site = ("homes", "workplace", "depot")[number % 3]
    keys = {"homes": _homes, "workplace": _workplace, "depot": _depot}[site](rng, folder)
    keys |= {"seed": number, "time.hours": 24 * DAYS, "policy.objective": "cost", "output.baseline": False}
    keys["time.step_minutes"] = int(rng.choice([15, 30, 30, 60]))
    keys["network.aggregators"] = str(rng.choice(["single", "per-bus"]))
    prices = str(rng.choice(["tou", "rtp", "dawn", "falling"]))
    keys["tariff.prices"] = _falling(folder, keys["time.start"]) if prices == "falling" else prices
    options = {
        "V2G": {"v2g.share": round(rng.uniform(0.1, 0.5), 2)},
        "real chargers": {"charger": {"min_a": 6, "step_a": 1, "min_switch_s": 60}, "battery.taper_soc": 0.8},
        "forecast error": {"forecast.base_error_share": round(rng.uniform(0.05, 0.15), 2)},
        "delays": {"links": {"delay_s": round(rng.uniform(0.1, 5), 1), "jitter_s": float(rng.choice([0, 2, 10]))}},
    }
    chosen = [name for name in options if rng.random() < 0.3]
    for name in chosen:
        keys |= options[name]
    times = rng.uniform(1.05, 1.35) if rng.random() < 0.5 else rng.uniform(LOOSE, 3)
    keys["limits.grid_kw"] = _limit_kw(keys, times)
    scenario = Scenario("two-stage", keys)
    loose = _unmet_kwh(scenario, LOOSE) < 0.01
    return Drawn(scenario, [site, prices, keys["network.aggregators"], *chosen], loose)


def winter_weeks(log: Path) -> Scenario:
    """A charging log that covers January 2020, on a street whose limit would serve a tenth more cars at most."""
    keys = {"network.feeder": STREET, "load.household_kwh": 4000, "fleet.sessions": log, "sessions.max_kw": 7.36}
    keys |= {"time.start": "2020-01-13T12:00", "time.zone": "Europe/Oslo", "time.hours": 14 * 24}
    keys |= {"tariff.prices": "rtp", "policy.objective": "cost", "output.baseline": False}
    return Scenario("two-stage", keys | {"limits.grid_kw": _limit_kw(keys, 1.1)})


def _homes(rng, folder):
    keys = {"time.start": START.replace(hour=12).isoformat(), "fleet.home_share": 1, "fleet.work_share": 0}
    keys |= {"fleet.cars": CARS, "fleet.soc_arrival": [0.4, 0.8], "fleet.soc_requested": [0.8, 0.9]}
    keys["fleet.home_arrival"] = {"mean_h": rng.uniform(17, 20), "sd_h": rng.uniform(1, 2.5), "latest_h": 24}
    if rng.random() < 0.5:
        return keys | {"network.feeder": STREET, "load.household_kwh": 4000, "fleet.size": int(rng.integers(10, 36))}
    return keys | {"load.scale": round(rng.uniform(0.02, 0.2), 2), "fleet.size": int(rng.integers(40, 250))}


def _workplace(rng, folder):
    keys = {"time.start": START.replace(hour=5).isoformat(), "fleet.home_share": 0, "fleet.work_share": 1}
    keys |= {"fleet.cars": CARS, "fleet.soc_arrival": [0.4, 0.8], "fleet.soc_requested": [0.8, 0.9]}
    keys["fleet.work_arrival"] = {"mean_h": rng.uniform(7.5, 9.5), "sd_h": rng.uniform(0.5, 1.5), "earliest_h": 6}
    return keys | {"load.scale": round(rng.uniform(0.005, 0.05), 3), "fleet.size": int(rng.integers(20, 150))}


def _depot(rng, folder):
    """Vans or buses that come back in one or two shifts, each a little earlier or later from day to day."""
    battery_kwh, max_kw = [(80, 22.08), (200, 50), (350, 150)][rng.integers(3)]
    size, shifts_h = int(rng.integers(8, 41)), rng.uniform([16, 21], [19, 23.5])[: rng.integers(1, 3)]
    back_h, out_h = rng.choice(shifts_h, size) + rng.uniform(0, 1.5, size), rng.uniform(29, 31, size)
    timetabled = rng.random() < 0.4
    days = []
    for day in range(0 if timetabled else -int(rng.integers(2, 15)), DAYS):
        midnight = START + pd.Timedelta(days=day)
        times = {
            name: (midnight + pd.to_timedelta(hours + rng.normal(0, 0.2, size), unit="h")).round("min")
            for name, hours in (("arrival", back_h), ("departure", out_h))
        }
        cars = {"ev": [f"v{n}" for n in range(size)], "bus": 2 + np.arange(size) % 3, "battery_kwh": battery_kwh}
        socs = {"soc_arrival": rng.uniform(0.3, 0.6, size).round(2), "soc_requested": 0.9, "max_kw": max_kw}
        days.append(pd.DataFrame(cars | times | socs))
    pd.concat(days).to_csv(folder / "depot.csv", index=False)
    keys = {"time.start": START.replace(hour=12).isoformat(), "fleet.sessions": folder / "depot.csv"}
    return keys | {
        "load.scale": round(rng.uniform(0.005, 0.05), 3),
        "fleet.expected": "fleet" if timetabled else "none",
    }


def _falling(folder, start):
    """From the start of each day of the run, so that the last hour of every stay is its cheapest."""
    first = pd.Timestamp(start).hour
    rows = sorted(f"{(first + hour) % 24:02}:00,{0.6 - 0.02 * hour:.2f}" for hour in range(24))
    (folder / "falling.csv").write_text("\n".join(["time,price_per_kwh", *rows]))
    return folder / "falling.csv"


def _scaled(setup, times):
    """Each car stands for so many, and does not discharge."""
    sizes = ("energy_kwh", "max_kw", "battery_kwh")
    return [
        replace(car, discharge_kw=0, surplus_kwh=0, **{name: times * getattr(car, name) for name in sizes})
        for car in setup.sessions
    ]


def _limit_kw(keys, times):
    """The least limit on all load under which so many times the cars could be served, as far as the feeder allows."""
    setup = inputs.prepare(Scenario("two-stage", keys).given).setup
    peak_only = replace(setup.tariff, price=0 * setup.tariff.price + 1e-3, demand_charge_per_kw=1.0)
    cars = _scaled(setup, times)
    best = solve(setup.grid, peak_only, cars, goal=Goal(np.ones(len(cars)), np.zeros(len(cars))))
    return round(float((best.ev_kw + setup.grid.base_kw).sum(axis=1).max()), 1)


def _unmet_kwh(scenario, times):
    """What the limits would withhold from so many times the cars."""
    setup = inputs.prepare(scenario.given).setup
    free = replace(setup.tariff, price=0 * setup.tariff.price)
    return (
        solve(setup.grid, free, _scaled(setup, times)).unmet_kwh
        - times * solve(setup.grid, free, setup.sessions).unmet_kwh
    )

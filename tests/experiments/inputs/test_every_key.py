"""Every scenario key is changed in turn. Where it applies the run changes; where it does not, the run says so."""

import json
import re
from datetime import datetime, timedelta
from hashlib import sha1
from typing import Any, NamedTuple

import openpyxl
import pytest
from conftest import prepare

from evcoord.agents.policies.catalogue import BUILT_IN, built_in
from evcoord.experiments import InputError, Scenario, run
from evcoord.experiments.scenario.keys import Keys
from evcoord.experiments.scenario.validation import dotted_keys

pytestmark = pytest.mark.slow


class Case(NamedTuple):
    value: Any
    applies: dict
    idle: tuple[dict, ...]


CASES: dict[str, Case] = {}
FILES: dict[str, Any] = {}


def under(table, **values):
    return {f"{table}.{name}": value for name, value in values.items()} if table else values


def cases(table, applies, *idle, **values):
    """These keys count in `applies`, and no longer once any one of `idle` is laid over it."""
    for key, value in under(table, **values).items():
        assert key not in CASES
        CASES[key] = Case(value, applies, idle)


def file(name, *lines, encoding="utf-8"):
    FILES[name] = ("\n".join(lines) + "\n").encode(encoding)
    return name


def workbook(name, **sheets):
    FILES[name] = sheets
    return name


def evening(mean_h, sd_h=0.3):
    return {"mean_h": mean_h, "sd_h": sd_h, "earliest_h": mean_h - 0.5, "latest_h": mean_h + 0.5}


STREET = file(
    "street.dss",
    "New Circuit.street basekv=11 pu=1 bus1=source mvasc3=5000 mvasc1=5000",
    "New Transformer.t phases=3 windings=2 buses=[source a] conns=[delta wye] kvs=[11 0.4] kvas=[200 200] xhl=4",
    "New Line.ab bus1=a bus2=b r1=0.2 x1=0.1 r0=0.4 x0=0.2 c1=0 c0=0 length=0.2 units=km normamps=300",
    "New Line.bc bus1=b bus2=c r1=0.2 x1=0.1 r0=0.4 x0=0.2 c1=0 c0=0 length=0.2 units=km normamps=300",
    *(f"New Load.{bus} bus1={bus} kv=0.4 kw={kw} pf=1 vminpu=0.7" for bus, kw in (("a", 30), ("b", 6), ("c", 4))),
    "Set VoltageBases=[11 0.4]",
    "CalcVoltageBases",
)
REGULATED = file(
    "regulated.dss",
    *FILES[STREET].decode().splitlines()[:-2],
    "New RegControl.r transformer=t winding=2 vreg=120 band=2 ptratio=2",
    *FILES[STREET].decode().splitlines()[-2:],
)
FLAT = file("flat.csv", "time,load_pu", "00:00,1")
PRICES = file("day.csv", "time,price_per_kwh", "00:00,0.1", "18:00,0.5", "19:00,0.1", "20:00,0.9", "21:00,0.2")
HEADER = "session,ev,bus,arrival,departure,energy_kwh,max_kw"


def stays(day="2026-01-02", extra="", count=4):
    return [f"s{n},e{n},{'abc'[n % 3]},{day} 18:{n:02},{day} 21:{50 - n},{6 + n},7{extra}" for n in range(count)]


# A Friday evening on a street with 40 kW of its own load, and four cars that come home in the first hour.
BASE = {
    **under("time", start="2026-01-02T18:00", hours=4, step_minutes=60),
    **under("network", feeder=STREET, aggregators="single"),
    **under("fleet", size=4, home_share=1, work_share=0, by_load=False, home_arrival=evening(18.5)),
    **under("policy", allocator="proportional", scheduler="immediate"),
    **under("output", baseline=False, optimum=False, report=False),
    "load.shapes": {"residential": FLAT},
    "tariff.prices": PRICES,
}
FILED = {"fleet.sessions": file("cars.csv", HEADER, *stays())}
BALANCED = {"network.feeder": "region"}
TIGHT = {"limits.grid_kw": 50}
GA = {"policy.scheduler": "ga"}
AT_ONCE = {"policy.scheduler": "immediate"}
UNLIMITED = {"policy.allocator": "unlimited"}
LOSSY = {"links.loss_share": 0.3}
NIGHT = {"time.hours": 15, "time.step_minutes": 180}
OVERNIGHT = NIGHT | {"fleet.pattern": "overnight"}
WORK = under("fleet", home_share=0, work_share=1) | under("time", start="2026-01-02T08:00", hours=12, step_minutes=180)
TRIP = {"fleet.soc_from": "trip"}
CAR = {"fleet.cars": [{"battery_kwh": 20, "max_kw": 7}, {"battery_kwh": 30, "max_kw": 4}]}
CIRCUIT = {"battery.model": "circuit"}
V2G = GA | {"v2g.share": 1, "policy.objective": "cost", "fleet.soc_arrival": [0.5, 0.6], "fleet.soc_requested": 0.6}
V2G |= {"wear.battery_cost_per_kwh": 50}
NO_V2G = {"v2g.share": 0}
MILP = {"policy.allocator": "delegated", "policy.scheduler": "milp"}
LOW = {"limits.v_min_pu": 0.995}

cases("", {}, seed=1)
cases("time", {}, start="2026-01-02T17:00", zone="Europe/Berlin", hours=3, step_minutes=120)

cases("network", {}, feeder="region", aggregators="per-bus")
cases("network", {"network.feeder": REGULATED}, {"network.feeder": STREET}, controls="frozen")
cases("network", LOW, UNLIMITED, capacitors_kvar={"c": 10}, tap_positions=5)
cases("network", LOW | {"network.tap_positions": 5}, UNLIMITED, {"network.tap_positions": 1}, tap_range_pu=0.03)
GENERATOR = {"network.generators": [{"bus": "c", "max_kw": 5, "max_kvar": 1, "price_per_kwh": 0.01}]}
cases("network.generators", MILP | FILED | GENERATOR, GA, bus="b", max_kw=3, max_kvar=0, min_power_factor=1)
cases("network.generators", MILP | FILED | GENERATOR, GA, price_per_kwh=0.3)

LARGER = {"network.upgrades": [{"transformer": "t", "kva": 400}]}
TWICE = {"network.upgrades": [{"line": "ab", "parallel": 2}]}
cases("network.upgrades", LARGER, kva=630)
cases(
    "network.upgrades",
    {"network.feeder": "houses449", "network.upgrades": [{"transformer": "11/f2a", "kva": 400}]},
    transformer="10/f1a",
)
cases("network.upgrades", TWICE, line="bc", parallel=3, rating_a=100, r_ohm_per_km=0.1, x_ohm_per_km=0.2)

cases("load", {}, scale=0.5, classes={"commercial": ["a"]}, household_kwh=3000)
BATTERY = file(
    "battery.dss",
    *FILES[STREET].decode().splitlines()[:-2],
    "New Storage.s bus1=b kv=0.4 kwrated=5 kwhrated=50 state=discharging",
    *FILES[STREET].decode().splitlines()[-2:],
)
cases("load", {"network.feeder": BATTERY}, {"network.feeder": STREET}, leave_out=["storage"])
cases("load", {}, meters=file("meter.csv", "time,meter,kw", "00:00,b,2"))
cases("load", {}, {"load.household_kwh": 3000}, shapes={"residential": "commercial"})

cases("limits", {}, v_min_pu=0.99, v_max_pu=1.05, grid_kw=50, substation_kw=50)
cases("limits", {}, BALANCED, current_a=30, loading_pct=25)
cases("limits", {}, {"load.classes": {"commercial": ["source", "a", "b", "c"]}}, residential_kw=50)
for kind in ("commercial", "industrial"):
    cases("limits", {"load.classes": {kind: ["a", "b"]}}, {"load.classes": {}}, **{f"{kind}_kw": 40})

cases("thermal", {}, BALANCED, ambient_c=30, oil_rise_k=60, gradient_k=30, loss_ratio=6, oil_exponent=0.9)
cases("thermal", {}, BALANCED, winding_exponent=2, oil_minutes=90, winding_minutes=30, k11=2, k21=2)
cases("thermal", {}, BALANCED, ageing="ieee")
HOMES, HEATED, SUNLIT = {"homes.ev_share": 0.3}, {"homes.heat_pump_share": 1}, {"homes.pv_share": 1, "time.hours": 20}
cases("homes", {}, ev_share=1, heat_pump_share=0.5)
cases("homes", {"time.hours": 20}, pv_share=0.5)
cases("homes", HOMES, {"homes.ev_share": ""}, kw_each=2, at={"c": 20})
cases("homes", HEATED, {"homes.heat_pump_share": 0}, heat_pump_kw=3, january_c=-9, july_c=40)
cases("homes", SUNLIT, {"homes.pv_share": 0}, pv_kw=2, pv="clear-day", latitude=0)
cases("thermal", {"thermal.k21": 2}, BALANCED, k22=3)

cases("fleet", {}, sessions=FILED["fleet.sessions"], power_factor=0.9)
cases("fleet", {}, CIRCUIT, efficiency=0.8)
cases("fleet", {}, FILED, size=3, nested=True, c_rate=1, fast_share=0.5, phase_shares=[1, 0, 0], soc_requested=0.85)
cases("fleet", {"fleet.by_load": True}, FILED, under("fleet", home_buses=["a"], work_buses=["a"]), by_load=False)
cases("fleet", {}, FILED, WORK, home_buses=["c"])
cases("fleet", {}, FILED, TRIP, soc_arrival=0.4)
cases("fleet", {}, BALANCED, three_phase_kw=5)
cases("fleet", FILED, {"fleet.sessions": ""}, share=0.5)
cases("fleet", {"policy.scheduler": "capso"}, GA, bid=[1, 3])
cases("fleet", {"fleet.fast_share": 0.5}, FILED, {"fleet.fast_share": 0}, fast_c_rate=1)
cases("fleet", NIGHT, FILED, pattern="overnight")
cases("fleet", OVERNIGHT, FILED, {"fleet.pattern": "commute"}, overnight_soc_mean=0.5, overnight_soc_sd=0.1)
cases("fleet", {}, FILED, OVERNIGHT, soc_from="trip")
cases("fleet", WORK | {"fleet.work_share": 0}, FILED, OVERNIGHT, home_share=0.75, work_share=0.75)
cases("fleet", WORK, FILED, under("fleet", home_share=1, work_share=0), work_buses=["c"])
cases("fleet.trip", TRIP, FILED, {"fleet.soc_from": "uniform"}, mean_km=20, sd_km=5)
cases("fleet.cars", CAR, FILED, battery_kwh=25, max_kw=5, share=3)
cases("fleet.cars", CAR | TRIP, FILED, soc_start=0.7, soc_least=0.3, range_km=100)
cases("fleet.home_arrival", {}, FILED, WORK, mean_h=18.7, sd_h=0.1, earliest_h=18.4, latest_h=18.6)
cases("fleet.home_departure", NIGHT, FILED, WORK, mean_h=6, sd_h=0.2, earliest_h=6.8, latest_h=7.1)
AT_HOME = under("fleet", home_share=1, work_share=0)
cases("fleet.work_arrival", WORK, FILED, AT_HOME, mean_h=10, sd_h=0.2, earliest_h=8.9, latest_h=9.1)
cases("fleet.work_departure", WORK, FILED, AT_HOME, mean_h=16, sd_h=0.2, earliest_h=16.9, latest_h=17.1)
cases("fleet.waypoints", GA | {"fleet.waypoints": [{"time": "20:00", "soc": 0.7}]}, time="21:00", soc=0.6)
cases("fleet", MILP | FILED | TIGHT, GA, expected="fleet")
cases("fleet", TIGHT, carry_over=True)
HABITS = {"fleet.habits": "gb", "time.hours": 48, "time.step_minutes": 360}
cases("fleet", HABITS, habits="de")
cases("fleet", HABITS, {"fleet.habits": ""}, air_c=-15)
EXPECTED = MILP | FILED | TIGHT | {"fleet.expected": "fleet"}
cases("fleet", EXPECTED, GA, {"fleet.expected": "none"}, expected_wrong_share=1)

cases("battery", {}, FILED, model="circuit", taper_soc=0.6)
cases("battery", CIRCUIT, FILED, {"battery.model": "constant"}, volts=300, ohm_at_10_kwh=0.5)
cases("battery", CIRCUIT, {"battery.model": "constant"}, c_rates=list(range(8)), charger_efficiencies=[0.9] * 8)
cases("charger", TIGHT, min_a=10, step_a=5)
cases("charger", TIGHT | {"charger.min_a": 10, "policy.scheduler": "llf", "time.step_minutes": 30}, min_switch_s=3600)
cases("charger", TIGHT | {"charger.step_a": 5}, {"charger.step_a": 0}, volts=120)
THREE_PHASES = {"fleet.cars": [{"battery_kwh": 40, "max_kw": 11.04}], "charger.min_a": 6, "limits.grid_kw": 6003}
cases("charger", BALANCED | THREE_PHASES, {"charger.min_a": 0}, CAR, phase_switching=True)

cases("v2g", V2G | NO_V2G, AT_ONCE, share=0.5)
cases("v2g", V2G, AT_ONCE, NO_V2G, rating_share=0.3, efficiency=0.8, soc_min=0.45, soc_max=0.65)
cases("wear", V2G, AT_ONCE, NO_V2G, battery_cost_per_kwh=100, depths=[0.5, 0.8], cycles=[3000, 2000])
cases("tariff", {}, prices="rtp", demand_charge_per_kw=10, currency="EUR")
cases("tariff", V2G, AT_ONCE, NO_V2G, export_prices="rtp")
cases("forecast", GA | TIGHT, AT_ONCE, base_error_share=0.2, shapes={"residential": "commercial"})
FALLING = file("falling.csv", "time,price_per_kwh", *(f"2026-01-0{n} 00:00,{1 / n**3:.3f}" for n in range(1, 5)))
cases(
    "forecast", GA | NIGHT | {"tariff.prices": FALLING, "policy.objective": "cost"}, AT_ONCE, prices_published="23:00"
)

cases("links", {}, delay_s=5, jitter_s=5, loss_share=0.3, duplicate_share=0.5)
OUTAGE = TIGHT | {"links.outages": [{"agent": "agg", "start": "18:00", "hours": 2}]}
cases("links.outages", OUTAGE, agent="dno", start="19:00", hours=1)
cases("links", OUTAGE, {"links.outages": []}, fallback_share=0.1)

cases("output", {}, baseline=True, optimum=True, report=True)
cases("output", FILED | TIGHT | {"output.optimum": True}, {"output.optimum": False}, optimum_effort=1e-9)
cases("output", {"output.baseline": True}, {"output.baseline": False}, beside={"Other": {"policy.scheduler": "llf"}})

# Policies. In a crowd, cars that differ compete for too little power, so that searches have something to find.
CROWD = {
    "fleet.sessions": file(
        "crowd.csv",
        HEADER + ",battery_kwh,soc_arrival,bid",
        *(
            f"s{n},e{n},{'abc'[n % 3]},2026-01-02 18:00,2026-01-02 {20 + n % 2}:{59 - 7 * n % 50},"
            f"{3 + 5 * n % 7},{(3.3, 7, 11)[n * n % 7 % 3]},{20 + 3 * n},0.{1 + n % 5},{1 + n % 4}"
            for n in range(12)
        ),
    ),
    "limits.grid_kw": 70,
}
MIXED = GA | {"policy.driver": "mixed"}
PUNCTUAL = {"policy.driver": "punctual"}
COST = {"policy.objective": "cost"}
cases("policy", TIGHT, allocator="unlimited", scheduler="llf", schedulers={"agg": "llf"}, batch_seconds=600)
cases("policy", GA, driver="stay")
cases("policy", GA | FILED, early_margin_h=2)
cases("policy", GA, AT_ONCE, objective="cost", horizon_hours=1)
cases("policy", GA | FILED, AT_ONCE, COST, cost_weight=0, wait_weight=0, wait_value_per_h=50)
cases("policy", GA | TIGHT | COST, AT_ONCE, UNLIMITED, reserve_share=0.9)
cases("policy", GA | CROWD, AT_ONCE, {"policy.allocator": "pso"}, rounds=1)
cases("policy", GA | CROWD, AT_ONCE, round_minutes=240)
cases("policy.stay", GA | {"policy.driver": "stay"}, PUNCTUAL, AT_ONCE, threshold_h=20)
cases("policy.mixed", MIXED, PUNCTUAL, AT_ONCE, wait_share=1, cost_share=1)
cases("policy.mixed", MIXED | FILED, PUNCTUAL, early_share=1, ignore_share=1)
EARLY = MIXED | FILED | {"policy.mixed.early_share": 1}
cases("policy.mixed", EARLY, PUNCTUAL, {"policy.mixed.early_share": 0}, early_h=1)

SHARED = {"policy.allocator": "proportional"}
PSO = CROWD | {"policy.allocator": "pso", "network.aggregators": "per-bus"}
cases("policy.pso", PSO, SHARED, method="paper", particles=5, iterations=1)
cases("policy.pso", PSO, SHARED, {"policy.pso.iterations": 0}, {"policy.pso.method": "paper"}, patience=1)
cases("policy.pso", PSO, SHARED, {"policy.pso.iterations": 0}, inertia=0.1, cognitive=0.1, social=0.1)
cases("policy.pso", PSO, SHARED, GA, fair_share=0.1)
cases("policy.pso", PSO | GA, SHARED, AT_ONCE, loss_weight=100)
EARLY = {"time.start": "2026-01-02T17:00", "time.step_minutes": 15, "limits.grid_kw": 90, "fleet.size": 6}
cases("policy", PSO | GA | COST | EARLY, SHARED, AT_ONCE, arrivals_margin_sd=100)
BY_PRICES = CROWD | GA | {"policy.allocator": "prices"}
cases("policy.prices", BY_PRICES, SHARED, iterations=1, tolerance=0.5)
cases("policy", CROWD | {"policy.allocator": "delegated"}, UNLIMITED, curtailment=False)
cases("policy.dimming", CROWD | {"policy.allocator": "dimming"}, SHARED, floor_kw=6, energy_manager=False)

PUBLISHED = {"policy.ga.method": "paper"}
UNSEARCHED = {"policy.ga.generations": 0}
cases("policy.ga", CROWD | GA, AT_ONCE, method="paper", generations=1)
cases("policy.ga", CROWD | GA, AT_ONCE, UNSEARCHED, PUBLISHED, patience=1, every_minutes=240, elite=10, tournament=1)
cases("policy.ga", CROWD | GA, AT_ONCE, UNSEARCHED, population=5, crossover_rate=0, mutation_rate=0.9)
cases("policy.timer", FILED | {"policy.scheduler": "timer"}, AT_ONCE, cheap_share=0.9)
cases("policy.gb-smart", NIGHT | {"policy.scheduler": "gb-smart"}, AT_ONCE, delay_s=60)
CAPSO = CROWD | {"policy.scheduler": "capso"}
cases("policy.capso", CAPSO, AT_ONCE, rates="fixed", emptiness_weight=9, urgency_weight=0, bid_weight=9)
cases("policy.capso", CAPSO, AT_ONCE, particles=4, iterations=1)
cases("policy.capso", CAPSO, AT_ONCE, {"policy.capso.iterations": 0}, patience=1, inertia=0, cognitive=0, social=0)
LEVELLING = {"policy.scheduler": "levelling", "policy.levelling.iterations": 5}
QP, PLAIN = {"policy.levelling.method": "qp"}, {"policy.levelling.method": "plain"}
cases("policy.levelling", LEVELLING, AT_ONCE, method="qp", scope="bus", passes=2, replan_hours=0)
cases("policy.levelling", LEVELLING, AT_ONCE, QP, particles=5, iterations=3)
cases("policy.levelling", LEVELLING, AT_ONCE, QP, PLAIN, inertia="quadratic")
cases("policy.levelling", LEVELLING | CROWD | QP, AT_ONCE, PLAIN, qp_pools=1)
FLEXIBLE = NIGHT | {"policy.scheduler": "flexibility", "time.step_minutes": 60}
cases("policy.flexibility", FLEXIBLE | {"policy.flexibility.very_low_start": "07:30"}, AT_ONCE, off_peak_start="23:00")
cases("policy.flexibility", FLEXIBLE, AT_ONCE, very_low_start="02:00", off_peak_end="19:00")
cases("policy.milp", MILP | CROWD, AT_ONCE, paper_rules=True, losses=False, headroom=0.5, iterations=1)
cases("policy.milp", MILP | FILED | {"policy.milp.car_steps": 1}, AT_ONCE, car_steps=1000)
DEAR = {"network.generators": [{"bus": "c", "max_kw": 5, "price_per_kwh": 50}], "limits.grid_kw": 42}
cases("policy.milp", MILP | FILED | DEAR, AT_ONCE, shortfall_price_per_kwh=1000)
WHOLE = MILP | CROWD | {"policy.milp.paper_rules": True}
cases("policy.milp", WHOLE, AT_ONCE, {"policy.milp.paper_rules": False}, binary_steps=1, gap=1, nodes=0, search_cars=1)


# How files are read. Each key has a file that it decides the reading of.
def any_file(table, named, idle, header, rows):
    """`rows(day, variant)` are lines under `header`; `named(file)` is a scenario that reads the file."""

    def whole(header, *lines):
        more = (",meter", ",b") if table == "meters" else ("", "")
        return [header + more[0], *(line + more[1] for line in lines)]

    def reading(name, *lines, encoding="utf-8", commas=False, **keys):
        lines = [line.replace(",", ";").replace(".", ",") if commas else line for line in whole(*lines)]
        return named(file(f"{table}-{name}.csv", *lines, encoding=encoding)) | under(at(table), **keys)

    def at_site(site, variant):
        return [f"{row},{site}" for row in rows("2026-01-02", variant)]

    plain = reading("plain", header, *(row for day in range(1, 5) for row in rows(f"2026-01-0{day}", day)))
    # The first of `idle` is a bundled table where there are any, and its clock times have a zone too.
    cases(table, plain, *idle[table.endswith(("prices", "shapes")) :], zone="Europe/Berlin")
    cases(table, plain, *idle, shift_days=1)
    ambiguous = reading("dates", header, *rows("02/01/2026", 0), date_order="month-first")
    cases(table, ambiguous, *idle, date_order="day-first")
    commas = reading("commas", header, *rows("2026-01-02", 0), commas=True, decimal="point")
    cases(table, commas, *idle, decimal="comma")
    sites = (header + ",site", *at_site("Łódź", 0), *at_site("Opole", 1))
    cases(table, reading("sites", *sites, where={"site": "Łódź"}), *idle, where={"site": "Opole"})
    sheets = {name: whole(sites[0], *at_site("Łódź", variant)) for variant, name in enumerate(("one", "two"))}
    book = named(workbook(f"{table}.xlsx", **sheets)) | under(at(table), sheet="one")
    cases(table, book, *idle, plain, sheet="two")
    polish = reading("polish", *sites, encoding="cp1250", where={"site": "Łódź"})
    cases(table, polish, *idle, book, encoding="cp1250")
    cases(table, plain | under(at(table), missing=[0.439]), *idle, missing=[])
    return reading, plain


def at(table):
    return "shapes.residential" if table == "shapes" else table


def hourly(day, variant, minutes=60):
    """The value at 19:00 in variant 2 is 0.439."""
    times = (datetime.min + timedelta(minutes=minute) for minute in range(0, 1440, minutes))
    return [f"{day} {time:%H:%M},{0.201 + 0.1 * variant + 0.002 * time.hour * (time.hour % 2):.3f}" for time in times]


def series(table, column, named, *idle):
    reading, plain = any_file(table, named, idle, f"time,{column}", hourly)
    rows = hourly("2026-01-02", 0)
    cases(table, plain, *idle, stamps="end")
    two = reading("columns", f"time,{column},other_{column}", *(f"{row},0.7" for row in rows), column=column)
    cases(table, two, *idle, column=f"other_{column}")
    later = (f"{after.partition(',')[0]},{row}" for after, row in zip(rows[1:], rows, strict=False))
    two = reading("times", f"issued,time,{column}", *later, time_columns="time", column=column)
    cases(table, two, *idle, time_columns="issued")
    periods = (f"2026-01-02,{n + 1},{row.partition(',')[2]}" for n, row in enumerate(hourly("", 0, 30)[:45]))
    periods = reading("periods", f"date,period,{column}", *periods, period_minutes=15, stamps="end")
    cases(table, periods, *idle, period_minutes=30)
    if table in ("shapes", "meters"):
        rising = (f"{row.partition(',')[0]},{0.002 * n * n:.3f}" for n, row in enumerate(rows))
        cases(table, reading("register", f"time,{column}", *rising, cumulative=False), *idle, cumulative=True)
    return reading, plain


for table, more, idle in (("prices", {}, ()), ("export_prices", V2G, (NO_V2G,))):
    key = f"tariff.{table}"
    _, plain = series(table, "price_per_kwh", lambda name, key=key, more=more: more | {key: name}, {key: "rtp"}, *idle)
    bare = {key: file("bare.csv", "time,price", "00:00,5", "20:00,9"), f"{table}.unit": "per-kWh"}
    cases(table, plain | bare, {key: "rtp"}, *idle, unit="cents-per-kWh")
    blocks = [{"price_per_kwh": 0.1}, {"price_per_kwh": 0.9, "start": "20:00", "end": "22:00"}]
    blocks = more | {key: "tou", f"{table}.blocks": blocks}
    cases(f"{table}.blocks", blocks, *idle, price_per_kwh=0.8, start="21:00", end="20:30", days="weekends")
    cases(f"{table}.blocks", blocks, *idle, months="jun", dates=["06-01", "06-30"])

BUNDLED, HOUSES = {"load.shapes": {"residential": "residential"}}, {"load.household_kwh": 3000}
_, plain = series("shapes", "load_pu", lambda name: {"load.shapes": {"residential": name}}, BUNDLED, HOUSES)
cases("shapes", plain, BUNDLED, HOUSES, unit="peak")
cases("shapes", plain, HOUSES, scale=0.5)
ADDED = {"load.shapes": {"residential": FLAT, "pump": FLAT}, "shapes.pump.kw": {"b": 1}}
cases("shapes", ADDED, kw={"b": 2})

series("ambient", "ambient_c", lambda name: {"thermal.ambient_c": name}, {"thermal.ambient_c": 20})

NO_METERS = {"load.meters": ""}
reading, plain = series("meters", "kwh", lambda name: {"load.meters": name, "meters.id_column": "meter"}, NO_METERS)
cases("meters", {"load.meters": file("wide.csv", "time,b", "00:00,2"), "meters.unit": "kW"}, NO_METERS, unit="W")
moved = reading("moved", "time,kwh,new", *(f"{row},c" for row in hourly("2026-01-02", 0)))
cases("meters", moved, NO_METERS, id_column="new")
cases(
    "meters", {"load.meters": file("wide.csv", "time,b", "00:00,2"), "meters.unit": "kW"}, NO_METERS, buses={"b": "c"}
)

CARBON = {"tariff.carbon": file("co2.csv", "time,co2_g_per_kwh", "00:00,900", "19:00,100", "20:00,5", "21:00,800")}
cases("tariff", {}, carbon=300)
cases("policy", GA | COST | CARBON, AT_ONCE, {"tariff.carbon": ""}, carbon_price_per_kg=9)
MONTHS = {"time.start": "2026-01-31T22:00", "tariff.demand_charge_per_kw": 1}
cases("tariff", MONTHS, {"tariff.demand_charge_per_kw": 0}, demand_period="month")
series("carbon", "co2_g_per_kwh", lambda name: {"tariff.carbon": name})
cases("carbon", CARBON, unit="lb/MWh")

SITE = {"sites.s.bus": "b", "fleet.site": "s"}
SUNNY = SITE | {"sites.s.pv_kw": 50, "sites.s.pv": FLAT}
STORING = SITE | GA | {"sites.s.battery_kwh": 10}
cases("fleet", {"sites.s.bus": "b"}, site="s")
cases("sites", SITE, bus="c", plugs=1, leave_when_charged=True, limit_kw=5, load=3, prices=1, demand_charge_per_kw=1)
cases("sites", SITE | {"sites.s.plugs": 1}, {"sites.s.plugs": ""}, patience_minutes=1)
cases("sites", SUNNY, pv_kw=5, export_prices=0)
cases("sites", SUNNY, {"sites.s.pv_kw": 0}, pv="commercial")
cases("sites", STORING, AT_ONCE, battery_kwh=5)
cases("sites", STORING, AT_ONCE, {"sites.s.battery_kwh": 0}, battery_kw=1, battery_efficiency=0.8)
VISITED = SITE | {"sites.s.arrivals": {"per_h": 2, "stay_h": {"mean": 1}, "energy_kwh": {"mean": 3}}}
cases("sites.arrivals", VISITED, per_h=4, max_kw=5)
cases("sites.arrivals", VISITED | {"time.start": "2026-01-03T18:00"}, weekend_share=0.1)
cases("sites.arrivals.stay_h", VISITED, mean=2, sd=0.5)
cases("sites.arrivals.energy_kwh", VISITED, mean=2, sd=0.5)
# These tables are of the kinds above, so one key of each shows that it is the one in use.
TABLES_OF_A_KIND = ("limit_files.", "sites.files.", "homes.pv_file.")
POWER = file("power.csv", "time,kW,other kW", "00:00,3,45")
TWO = {"load": POWER, "limit_kw": POWER, "pv": file("two-suns.csv", "time,load_pu,other", "00:00,1,0.5")}
TWO |= dict.fromkeys(("prices", "export_prices"), file("two.csv", "time,price_per_kwh,other per kWh", "00:00,0.1,0.3"))
for part, name in TWO.items():
    first = {f"sites.s.files.{part}.column": FILES[name].decode().split(",")[1], f"sites.s.{part}": name}
    cases(f"sites.files.{part}", SUNNY | first, column="other")
cases("homes.pv_file", SUNLIT | {"homes.pv": TWO["pv"], "homes.pv_file.column": "load_pu"}, column="other")
cases("limit_files", {"limits.grid_kw": POWER, "limit_files.grid_kw.column": "kW"}, column="other")

GENERATED = {"fleet.sessions": ""}


def sessions(day, variant):
    return [
        f"s{variant}{n},e{variant}{n},b,{day} 19:0{n},{day} 21:00,{0.239 + 0.1 * variant + n:.3f},7" for n in (0, 1)
    ]


reading, plain = any_file("sessions", lambda name: {"fleet.sessions": name}, (GENERATED,), HEADER, sessions)
cases("sessions", plain, GENERATED, size=1, fold=True)
LONG = plain | under("time", hours=48, step_minutes=720)
cases("sessions", LONG, GENERATED, first_day="2026-01-03", last_day="2026-01-02", days="weekends")
other = reading("other", HEADER + ",metered", *stays(extra=",2"))
cases("sessions", other, GENERATED, columns={"energy_kwh": "metered"})
bad = reading("bad", HEADER, *stays(), "x,x,b,never,never,1,7")
cases("sessions", bad, GENERATED, bad_rows="leave-out")
slow = reading("slow", HEADER, *(row.removesuffix("7") + "1" for row in stays()), low_rating="keep")
cases("sessions", slow, GENERATED, low_rating="raise")
unrated = reading("unrated", HEADER.removesuffix(",max_kw"), *(row.removesuffix(",7") for row in stays()))
cases("sessions", unrated, GENERATED, max_kw=11)
units = {"energy_unit": "kWh", "power_unit": "kW", "duration_unit": "minutes"}
for name, unit in (("energy_unit", "Wh"), ("power_unit", "W"), ("duration_unit", "hours")):
    row = f"2026-01-02 18:00,100,{900 if unit == 'Wh' else 9},{7000 if unit == 'W' else 7}"
    cases("sessions", reading(name, "arrival,duration,energy,power", row, **units), GENERATED, **{name: unit})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name, content in FILES.items():
        if isinstance(content, bytes):
            (folder / name).write_bytes(content)
            continue
        book = openpyxl.Workbook(write_only=True)
        for title, lines in content.items():
            sheet = book.create_sheet(title)
            for line in lines:
                sheet.append(line.split(","))
        book.save(folder / name)
    return folder


@pytest.fixture(autouse=True)
def among_the_files(folder, monkeypatch):
    monkeypatch.chdir(folder)


def changed(key, settings):
    """The settings with the key's new value, and the name that a warning would use."""
    value, (parent, _, field) = CASES[key].value, key.rpartition(".")
    if isinstance(settings.get(parent), list):
        *rest, last = settings[parent]
        return settings | {parent: [*rest, last | {field: value}]}, parent
    if parent == "shapes":
        key = f"shapes.{'pump' if field == 'kw' else 'residential'}.{field}"
    key = re.sub(r"^limit_files\.", "limit_files.grid_kw.", re.sub(r"^sites\.", "sites.s.", key))
    return settings | {key: value}, key


def called_idle(name, warnings):
    named = (re.split(" ha(?:s|ve) no effect; ", text)[0].split(", ") for text in warnings if "no effect; " in text)
    return any(f"{one}.".startswith(f"{name}.") for group in named for one in group)


def stored(settings):
    """A digest of each stored file, without timings and without what only repeats the input; and the warnings."""
    result = run(Scenario("two-stage", settings), out="run", force=True)
    names = [name for name in result.files.names() if not name.startswith(("scenario.", "timings.", "inputs/"))]
    digests = {name: sha1(result.files.read(name)).hexdigest() for name in names}
    figures = {name: value for name, value in result.summary.items() if name not in _NO_RESULT}
    return digests | {"summary.json": json.dumps(figures)}, result.summary["warnings"]


_NO_RESULT = ("timings", "notes", "warnings", "seed")
_UNCHANGED: dict[str, Any] = {}


def unchanged(settings):
    if repr(settings) not in _UNCHANGED:
        try:
            _UNCHANGED[repr(settings)] = stored(settings)[0]
        except InputError as error:
            _UNCHANGED[repr(settings)] = error
    return _UNCHANGED[repr(settings)]


def test_every_key_has_a_case():
    keys = set(dotted_keys(Keys))
    for name in (name for names in BUILT_IN.values() for name in names):
        if settings := getattr(built_in(name), "Settings", None):
            keys |= set(dotted_keys(settings, f"policy.{name}."))
    keys.remove("policy.messages_per_minute")  # It only ever stops a run, as test_talk.py shows.
    keys = {key for key in keys if not key.startswith(TABLES_OF_A_KIND) or key.endswith(".column")}
    keys -= {"limit_files", "sites.files"}
    assert set(CASES) == keys - {key.rpartition(".")[0] for key in keys}


@pytest.mark.parametrize("more", [{}, PSO | GA, CAPSO, LEVELLING, WHOLE, V2G, OUTAGE, {"output.baseline": True}])
def test_the_same_scenario_stores_the_same(more):
    """Or every key would seem to change it."""
    assert stored(BASE | more)[0] == unchanged(BASE | more)


@pytest.mark.parametrize("key", CASES)
def test_a_key_that_applies_changes_the_run(key):
    settings = BASE | CASES[key].applies
    before, (after, name) = unchanged(settings), changed(key, settings)
    files, warnings = stored(after)
    assert files != before
    assert not called_idle(name, warnings)
    if isinstance(before, InputError):
        assert key.startswith(
            ("sessions", "prices", "export_prices", "shapes", "meters", "ambient", "carbon", "policy.milp.car")
        )


@pytest.mark.parametrize(("key", "number"), [(key, n) for key, case in CASES.items() for n in range(len(case.idle))])
def test_a_key_that_does_not_apply_says_so(key, number):
    settings, name = changed(key, BASE | CASES[key].applies | CASES[key].idle[number])
    assert called_idle(name, prepare(Scenario("two-stage", settings)).warnings)


def test_a_stored_scenario_that_spells_out_the_defaults_says_nothing():
    run(Scenario("two-stage", BASE | BUNDLED | {"shapes.residential.scale": 0.5}), out="stored")
    assert not prepare(Scenario("stored/scenario.toml")).idle

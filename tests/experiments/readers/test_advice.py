"""Each refusal's advice is followed to the letter, and the file must then give the values that were written in it.

The run is 14 January 2026 in UTC. At hour h the price is 40 + 3h per MWh and the load 200 + 25h kW. The one session
lasts from 08:00 to 10:00 and takes 5 kWh.
"""
# ruff: noqa: E501

import gzip
import json
import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from conftest import prepare

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments import InputError, Scenario
from evcoord.experiments.readers import read_prices, read_sessions, read_shape
from evcoord.experiments.readers.series.meters import read_meters
from evcoord.experiments.readers.series.reader import read_ambient
from evcoord.experiments.scenario.file_keys import MeterKeys, PriceKeys, SeriesKeys, SessionKeys, ShapeKeys

D, H = "2026-01-14", np.arange(24)
PRICE, LOAD = (40 + 3 * H) / 1000, 200 + 25 * H
STAY = [8, 10, 5]
RIGHT = {"prices": PRICE, "shape": LOAD / 775, "ambient": 5 * H - 50, "meters": LOAD, "sessions": STAY}


def rows(header, row, hours=range(24)):
    """In `row`, h is the hour, n its number from 1, t its start, p its price and kw its load."""
    lines = (row.format(h=h, n=h + 1, t=f"{D} {h:02}:00", p=40 + 3 * h, kw=200 + 25 * h, D=D) for h in hours)
    return "\n".join([header, *lines]) + "\n"


def read(kind, path, start=f"{D} 00:00", hours=24, run_zone="UTC", **keys):
    run = Timeline(datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(run_zone)), 3_600_000_000, hours)
    if kind == "sessions":
        found = read_sessions(path, zone=ZoneInfo(run_zone), buses=["1"], efficiency=1, keys=SessionKeys(**keys))
        first, midnight = found.frame.iloc[0], run.start.astimezone(UTC)
        return [
            *((first[end] - midnight) / timedelta(hours=1) for end in ("arrival", "departure")),
            first.energy_kwh,
        ], found
    if kind == "meters":
        found = read_meters(path, run, MeterKeys(**keys), known=("a", "b"))
        return found.kw["A"], found
    reader, own = {
        "prices": (read_prices, PriceKeys),
        "shape": (read_shape, ShapeKeys),
        "ambient": (read_ambient, SeriesKeys),
    }[kind]
    found = reader(path, run, own(**keys), kind)
    return found.values, found


def case(kind, text, *steps, right=None, **given):
    """A step is the advice, and then the settings that follow it, or an (old, new) to replace in the file."""
    return pytest.param(
        kind, text, steps, RIGHT[kind] if right is None else right, given, id=f"{kind}: {steps[0][:50]}"
    )


def rate(label, price):
    schedule = [[0] * 24] * 12
    return {
        "label": label,
        "name": "Home",
        "energyratestructure": [[{"rate": price}]],
        "energyweekdayschedule": schedule,
        "energyweekendschedule": schedule,
    }


PLAIN, KW = rows("Time,EUR/MWh", "{t},{p}"), rows("Time,Load (kW)", "{t},{kw}")
LONG_NAME = "Day-ahead price of the coupled auction, in original resolution (EUR/MWh), "
LOG, OURS = (
    f"Start,End,kWh\n{D} 08:00,{D} 10:00,5\n",
    f"bus,arrival,departure,energy_kwh,max_kw\n1,{D} 08:00,{D} 10:00,5,7\n",
)
SOC = f"bus,arrival,departure,max_kw,battery_kwh,soc_arrival,soc_requested\n1,{D} 08:00,{D} 10:00,7,50,0.7,0.8\n"
LATER = f"1,{D} 09:00,{D} 11:00,5,7"
SPRING = "Time,EUR/MWh\n" + "".join(f"2026-03-29 {h:02}:00,{40 + 3 * h}\n" for h in H)
AUTUMN = (
    "Time,EUR/MWh\n2026-10-25 03:00,4\n2026-10-25 02:00,2\n2026-10-25 01:00,1\n2026-10-25 02:00,3\n2026-10-25 04:00,5\n"
)
BERLIN = {"run_zone": "Europe/Berlin"}
ENDS = rows("Time,EUR/MWh", "{D} {n:02}:00,{p}").replace(f"{D} 24", "2026-01-15 00")
HALVES = "Date,Period,EUR/MWh\n" + "".join(f"{D},{n},{40 + 3 * (n // 2)}\n" for n in range(2, 40))
TWO_DAYS = "Hour,EUR/MWh\n" + "".join(f"{n + 1},{40 + 3 * n}\n" for n in range(30))
BY_DAY = "Date,Hour,EUR/MWh\n" + "".join(f"2026-01-{14 + n // 24},{n % 24 + 1},{40 + 3 * n}\n" for n in range(30))
COUNTED = "Hour,EUR/MWh\n" + "".join(f"{n + 1},50\n" for n in range(1200))
RISING = rows("Time,Register (kWh)", "{t},{kw}")
LONG = rows("Meter,Time,kW", "A,{t},{kw}\nB,{t},2")

# fmt: off
CASES = [
    # Files and columns
    case("prices", gzip.compress(PLAIN.encode()), "unpack it first", PLAIN),
    case("prices", PLAIN.replace("Time", "Час").encode("cp1251"), "name another", {"encoding": "cp1251"}, encoding="ascii"),
    case("prices", {"North": PLAIN, "South": PLAIN.replace(",4", ",9")}, "set prices.sheet to one of: North, South", {"sheet": "North"}),
    case("prices", PLAIN.partition("\n")[2], "add a first line such as time,price_per_kwh", "time,price_per_kwh\n" + PLAIN.partition("\n")[2], right=1000 * PRICE),
    case("prices", PLAIN.replace(",43", ",43,0"), "write decimals with a point", (",43,0", ",43.0")),
    case("prices", PLAIN.replace(",43", ',"43'), "check its quotes", ('"', "")),
    case("prices", PLAIN + "2026-01-15 00", "remove the row", ("2026-01-15 00", "")),
    case("prices", rows("time,time,EUR/MWh", "{t},{t},{p}"), "keep one", PLAIN),
    case("prices", rows("Time,North EUR/MWh,South EUR/MWh", "{t},{p},1.5"), "set prices.column to one of 'North EUR/MWh'", {"column": "North EUR/MWh"}),
    case("prices", rows("Time,EUR/MWh,EUR/MWh", "{t},1.5,{p}"), "set prices.column to one of 'EUR/MWh #1', 'EUR/MWh #2'", {"column": "EUR/MWh #2"}),
    case("prices", rows(f"Time;{LONG_NAME}A;{LONG_NAME}B", "{t};1.5;{p}"), f"'{LONG_NAME}B'", {"column": f"{LONG_NAME}B"}),
    case("prices", PLAIN, "choose from 'Time', 'EUR/MWh'", {"column": "EUR/MWh"}, column="Cost"),
    case("prices", rows("Time,Code", "{t},{p}"), "set prices.column to one of 'Code'", {"column": "Code"}, "set prices.unit", {"unit": "per-MWh"}),
    case("prices", rows("Time,Area,EUR/MWh", "{t},N,{p}\n{t},S,1"), "set prices.where = {'Area' = ...} with one of 'N', 'S'", {"where": {"Area": "N"}}),
    case("prices", rows("Key,Time,Area,EUR/MWh", "x{h}x,{t},N,{p}\ny{h}y,{t},S,1"), "set prices.where = {'Area' = ...}", {"where": {"Area": "N"}}),
    case("prices", rows("Date,Hour,Node,EUR/MWh", "{D},{n},7,{p}\n{D},{n},8,1"), "set prices.where = {'Node' = ...} with one of '7', '8'", {"where": {"Node": 7}}, column="EUR"),
    case("prices", rows("Time,Area,EUR/MWh", "{t},N,{p}"), "set prices.where to one of 'N'", {"where": {"Area": "N"}}, where={"Area": "X"}),
    case("prices", PLAIN + f"{D} 05:00,1\n", "keep one of them", (f"{D} 05:00,1\n", "")),
    case("prices", json.dumps({"items": [rate("a", 0.1), rate("b", 0.2)]}), "set prices.where.label to one of: a (Home), b", {"where": {"label": "b"}}, right=[0.2] * 24),
    case("prices", json.dumps(rate("a", 0.1)), "take prices.unit and prices.column out", {"unit": ""}, unit="per-MWh", right=[0.1] * 24),
    # Numbers and units
    case("prices", rows("Time,Price", "{t},{p}"), "set prices.unit to per-kWh or per-MWh", {"unit": "per-MWh"}),
    case("prices", rows("Time,EUR/kWh", "{t},{p}"), "which is unlikely; set prices.unit", {"unit": "per-MWh"}),
    case("prices", rows("Time;EUR/MWh", "{t};{p},000", range(6)) + f"{D} 06:00;58,0\n{D} 07:00;61.0\n", "set prices.decimal to point or comma", {"decimal": "comma"}, hours=7, right=PRICE[:7]),
    case("prices", rows("Time,Price", "{t},{p} EUR/MWh").replace("43 EUR/MWh", "4.3 ct/kWh"), "use one unit", ("4.3 ct/kWh", "43 EUR/MWh")),
    case("prices", PLAIN.replace(",43", ",9999"), "set prices.missing = []", {"missing": []}, hours=2, right=[0.04, 9.999]),
    case("prices", PLAIN.replace(",43", ",n/a"), "fill it in", ("n/a", "43")),
    case("shape", rows("Time,Value", "{t},{kw}"), "set shape.unit to peak", {"unit": "peak"}),
    case("shape", rows("Time,Solar (kW)", "{t},{kw}"), "set shape.scale to -1 for generation", {"scale": -1}, right=-LOAD / 775),
    case("shape", RISING, "set shape.cumulative = false", {"cumulative": False}),
    case("shape", RISING, "add the one that is missing", RISING + "2026-01-15 00:00,800\n", right=[1] * 24),
    case("ambient", "Time,air\n" + "".join(f"{h}:00,{9 * h - 58}\n" for h in H), "as in `air (°F)`", ("air", "air (°F)")),
    # Times
    case("prices", rows("Made,Valid,EUR/MWh", "2026-01-01 {h:02}:07,{t},{p}"), "set prices.time_columns to one", {"time_columns": "Valid"}),
    case("prices", rows("Date,Clock A,Clock B,EUR/MWh", "{D},{h}:00,{h}:07,{p}"), 'set prices.time_columns to ["date column", "time column"]', {"time_columns": ["Date", "Clock A"]}),
    case("prices", rows("Traded,Delivered,Hour,EUR/MWh", "2026-01-13,{D},{n},{p}"), 'set prices.time_columns to ["date column", "time column"]', {"time_columns": ["Delivered", "Hour"]}),
    case("prices", rows("Year,Month,Day,Clock A,Clock B,EUR/MWh", "2026,1,14,{h}:00,{h}:07,{p}"), "'Year + Month + Day'", {"time_columns": ["Year + Month + Day", "Clock A"]}),
    case("prices", rows("Nap,Idősáv,EUR/MWh", "{D},{n},{p}"), 'set prices.time_columns to ["date column", "time column"]', {"time_columns": ["Nap", "Idősáv"]}, column="EUR"),
    case("prices", rows("Slot,EUR/MWh", "{n},{p}"), "set prices.time_columns to one", {"time_columns": "Slot"}),
    case("prices", rows("Time,EUR/MWh", "02/01/2026 {h}:00,{p}"), "set prices.date_order to day-first", {"date_order": "day-first"}, start="2026-01-02"),
    case("prices", rows("Time,EUR/MWh", "26-01-14 {h}:00,{p}"), "or year-first", {"date_order": "year-first"}),
    case("prices", rows("Date,Hour,EUR/MWh", "14-01-26,{n},{p}"), "set prices.date_order to day-first", {"date_order": "day-first"}),
    case("prices", PLAIN.replace(f"{D} 05:00", f"{D} 5 o'clock"), "write it as 2026-01-14 18:30", ("5 o'clock", "05:00")),
    case("prices", rows("Time,EUR/MWh", "{h}:00,{p}").replace("\n5:00", "\n5:99"), "write one from 00:00 to 24:00", ("5:99", "5:00")),
    case("prices", ENDS, "set prices.stamps to end or start", {"stamps": "end"}),
    case("prices", ENDS.replace("Time", "SETTLEMENTDATE"), "such as Australia/Brisbane", {"zone": "Australia/Brisbane"}, "set prices.stamps to end", {"stamps": "end"}, run_zone="Australia/Sydney", start=f"{D} 01:00"),
    case("prices", rows("Date,Hour,EUR/MWh", "{D},{n},{p}", range(12)), "set prices.period_minutes", {"period_minutes": 60}, "end if 1 is the first of the day", {"stamps": "end"}, hours=12, right=PRICE[:12]),
    case("prices", HALVES, "set prices.period_minutes", {"period_minutes": 30}, "start if 0 is", {"stamps": "start"}, start=f"{D} 01:00", hours=12, right=PRICE[1:13]),
    case("prices", rows("Date,Hour,Interval,EUR/MWh", "{D},{h},1,{p}\n{D},{h},2,{p}", range(1, 9)), "start if 0 is", {"stamps": "start"}, start=f"{D} 01:00", hours=8, right=PRICE[1:9]),
    case("prices", rows("Date,Hour,Interval,EUR/MWh", "{D},{n},1,{p}\n{D},{n},2,{p}", range(8)), "end if 1 is the first of the day", {"stamps": "end"}, hours=8, right=PRICE[:8]),
    case("prices", TWO_DAYS, "set prices.period_minutes", {"period_minutes": 60}, "add a column of dates, and count from the start of each day", BY_DAY),
    case("prices", COUNTED, "write each row's date and time in its place", PLAIN),
    case("prices", f"Prices in EUR/MWh,13 January 2026,14 January 2026\n{','.join(map(str, H + 1))}\n{','.join(map(str, 40 + 3 * H))}\n", "leave only the day that the values are for", ("13 January 2026,", "")),
    case("prices", f"Time,EUR/MWh\n{D} 00:00,40\n", "add a row for the end", f"Time,EUR/MWh\n{D} 00:00,40\n2026-01-15 00:00,40\n", right=[0.04] * 24),
    case("prices", f"Time,EUR/MWh\n{D} 00:00,40\n", "write the time as 00:00", (f"{D} ", ""), right=[0.04] * 24),
    case("prices", PLAIN.replace(D, "2025-01-14"), "set prices.shift_days = 365", {"shift_days": 365}),
    case("prices", PLAIN.replace(D, "2026-01-20"), "set prices.shift_days = -6", {"shift_days": -6}, shift_days=3),
    case("prices", PLAIN.replace(D, "2025-07-14"), "set prices.shift_days = 184", {"shift_days": 184}, **BERLIN),
    case("prices", PLAIN.replace(f"{D} 05:00,55\n", ""), "add the missing rows", PLAIN),
    # Zones
    case("prices", PLAIN.replace("Time", "Time (EST)"), "Etc/GMT+5", {"zone": "Etc/GMT+5"}, start=f"{D} 05:00"),
    case("prices", "All times are in Central European Time\n" + PLAIN, "set prices.zone to the file's", {"zone": "Europe/Berlin"}, start="2026-01-13 23:00"),
    case("prices", rows("Time,Time zone,EUR/MWh", "{t},CET,{p}"), "set prices.zone to the file's", {"zone": "Europe/Berlin"}, start="2026-01-13 23:00"),
    case("prices", rows("Time,EUR/MWh", "{t} IST,{p}"), "set prices.zone", {"zone": "Asia/Kolkata"}, start="2026-01-13 18:30"),
    case("prices", rows("Time,EUR/MWh", "{t} CST,{p}"), "set prices.zone", {"zone": "Asia/Shanghai"}, start="2026-01-13 16:00"),
    case("prices", SPRING, "if the file is in another zone set prices.zone", {"zone": "UTC"}, start="2026-03-29 01:00", **BERLIN),
    case("prices", SPRING, "remove the row", ("2026-03-29 02:00,46\n", ""), start="2026-03-29", hours=3, right=[0.04, 0.043, 0.049], **BERLIN),
    case("prices", SPRING.replace("2026-03-29 02:00,46\n", ""), "set prices.zone", {"zone": "Europe/Berlin"}, start="2026-03-29", hours=2, right=[0.043, 0.049]),
    case("prices", rows("Date,Hour,EUR/MWh", "2026-10-25,{n},{p}", range(25)), "set prices.zone to the zone of the file", {"zone": "Europe/Berlin"}, start="2026-10-24 22:00"),
    case("prices", AUTUMN, "sort them", "\n".join(["Time,EUR/MWh", *sorted(AUTUMN.splitlines()[1:])]), start="2026-10-25 01:00", hours=4, right=[0.001, 0.002, 0.003, 0.004], **BERLIN),
    case("prices", AUTUMN, "add offsets", AUTUMN.replace(":00,2", ":00+02:00,2").replace(":00,3", ":00+01:00,3"), start="2026-10-25 01:00", hours=4, right=[0.001, 0.002, 0.003, 0.004], **BERLIN),
    # Meters
    case("meters", rows("Time,A,B", "{t},{kw},2"), "set meters.unit to kW", {"unit": "kW"}),
    case("meters", rows("Time,A (kW)", "{t},{h}000", range(25)).replace(f"{D} 24", "2026-01-15 00"), "set meters.unit to kWh", {"unit": "kWh"}, cumulative=True, right=[1000] * 24),
    case("meters", rows("Meter,Customer,Time,kW", "A,x,{t},{kw}\nB,y,{t},2"), "set meters.id_column to one of 'Meter'", {"id_column": "Meter"}),
    case("meters", rows("Meter,Time,Import kW,Export kW", "A,{t},{kw},0.5\nB,{t},2,0.5"), "set meters.column to one of 'Import kW'", {"column": "Import kW"}),
    case("meters", rows("Meter,Time,Flow,kW", "A,{t},in,{kw}\nA,{t},out,1\nB,{t},in,2\nB,{t},out,1"), "set meters.where = {'Flow' = ...}", {"where": {"Flow": "in"}}),
    case("meters", rows("Time,Flow,A (kW),B (kW)", "{t},in,{kw},2\n{t},out,1,1"), "set meters.where = {'Flow' = ...}", {"where": {"Flow": "in"}}),
    case("meters", LONG.replace(f"B,{D} 05", f",{D} 05"), "fill it in", LONG),
    case("meters", rows("Time,A (kW),A (W)", "{t},{kw},2"), "keep one, or rename it", ("A (W)", "B (W)")),
    case("meters", rows("", "{t},{kw}")[1:], "add a first line such as time,NAME (kW)", rows("time,A (kW)", "{t},{kw}")),
    case("meters", rows("Meter,Time,Value,Unit", "A,{t},{kw}000,W\nB,{t},2,kW"), "set meters.where = {'Unit' = ...}", {"where": {"Unit": "W"}}),
    case("prices", rows("Time,Price,Unit", "{t},{p},EUR/MWh").replace("43,EUR/MWh", "4.3,ct/kWh"), "use one unit", ("4.3,ct/kWh", "43,EUR/MWh")),
    # Sessions
    case("sessions", f"Start,Duration,kWh\n{D} 08:00,7200000,5\n", "or milliseconds", {"duration_unit": "milliseconds"}),
    case("sessions", LOG.replace("Start,End,kWh", "Be,Ki,Áram"), "set sessions.columns.arrival to one of 'Be'", {"columns": {"arrival": "Be", "departure": "Ki", "energy_kwh": "Áram"}}),
    case("sessions", f"Start,Hossz,kWh\n{D} 08:00,120,5\n", "or sessions.columns.duration to one of 'Hossz'", {"columns": {"duration": "Hossz"}}, "set sessions.duration_unit", {"duration_unit": "minutes"}),
    case("sessions", f"Start,End,Energy,Consumption\n{D} 08:00,{D} 10:00,5,6\n", "set sessions.columns.energy_kwh to one", {"columns": {"energy_kwh": "Energy"}}),
    case("sessions", f"Start,Begin,End,kWh\n{D} 08:00,{D} 08:05,{D} 10:00,5\n", "set sessions.columns.arrival to one", {"columns": {"arrival": "Start"}}),
    case("sessions", f"Date,Start,Begin,End,kWh\n{D},08:00,08:05,10:00,5\n", 'set sessions.columns.arrival to ["date column", "time column"]', {"columns": {"arrival": ["Date", "Start"]}}),
    case("sessions", f"Start date,Begin date,Start time,End,kWh\n{D},2026-01-13,08:00,10:00,5\n", 'set sessions.columns.arrival to ["date column", "time column"]', {"columns": {"arrival": ["Start date", "Start time"]}}),
    case("sessions", "Year,Month,Day,Óra,End,kWh\n2026,1,14,08:00,10:00,5\n", "'Year + Month + Day'", {"columns": {"arrival": ["Year + Month + Day", "Óra"]}}),
    case("sessions", "Start,End date,Óra,kWh\n" + f"{D} 08:00,{D},10:00,5\n" * 4, 'to ["date column", "time column"]', {"columns": {"departure": ["End date", "Óra"]}}),
    case("sessions", "arrival,Óra,End,kWh\n" + f"{D},08:00,{D} 10:00,5\n" * 4, 'to ["date column", "time column"]', {"columns": {"arrival": ["arrival", "Óra"]}}),
    case("sessions", OURS.replace("energy_kwh", "enrgy_kwh"), "did you mean energy_kwh?", ("enrgy", "energy")),
    case("sessions", f"Start UTC,End local,End UTC,kWh\n{D} 08:00,{D} 11:00,{D} 10:00,5\n", "name columns on one", {"columns": {"departure": "End UTC"}}, columns={"departure": "End local"}),
    case("sessions", f"Start,End,kWh,Time zone\n{D} 09:00,{D} 11:00,5,Europe/Oslo\n{D} 09:00,{D} 11:00,6,Europe/London\n", "set sessions.zone, with sessions.where", {"zone": "Europe/Oslo", "where": {"Time zone": "Europe/Oslo"}}),
    case("sessions", LOG.replace("kWh", "Energy").replace(",5\n", ",0.005\n"), "set sessions.energy_unit to kWh or MWh", {"energy_unit": "MWh"}),
    case("sessions", LOG.replace("kWh", "Wh").replace(",5\n", ",5.000\n"), "or sessions.decimal", {"decimal": "comma"}),
    case("sessions", LOG.replace("kWh", "kWh,Power").replace(",5\n", ",5,500\n"), "set sessions.power_unit to kW or W", {"power_unit": "W"}),
    case("sessions", LOG + f"{D} 09:00,,5\n" * 2, "set sessions.bad_rows to leave-out", {"bad_rows": "leave-out"}),
    case("sessions", LOG + f"{D} 09:00,{D} 10:00,999\n", "set sessions.missing = []", {"missing": []}, bad_rows="refuse"),
    case("sessions", LOG + "14/01/2026 09:00,14/01/2026 10:00,5\n01/14/2026 09:00,01/14/2026 10:00,5\n", "set sessions.date_order to day-first", {"date_order": "day-first"}),
    case("sessions", OURS.replace("10:00", "07:00"), "correct the date or time", ("07:00", "10:00")),
    case("sessions", OURS.replace(",5,7", ",5,"), "give the charger's kW", (",5,", ",5,7")),
    case("sessions", OURS.replace(",5,7", ",,7"), "give the kWh", (",,7", ",5,7")),
    case("sessions", SOC.replace("0.8", "80"), "for 80 % write 0.8", (",80", ",0.8")),
    case("sessions", SOC.replace("0.8", "0.6"), "make them equal", ("0.6", "0.7"), right=[8, 10, 0]),
    case("sessions", SOC.replace("0.8", ""), "add a column energy_kwh", SOC.replace("0.8", ",5").replace("requested", "requested,energy_kwh")),
    case("sessions", "session," + OURS.replace("\n1,", "\n,1,"), "leave the whole column out", OURS),
    case("sessions", "session," + OURS.replace("\n1,", "\na,1,") + f"a,{LATER}\n", "give each session its own id", (f"a,{LATER}", f"b,{LATER}")),
    case("sessions", "ev," + OURS.replace("\n1,", "\na,1,") + f"a,{LATER}\n", "name another EV", (f"a,{LATER}", f"b,{LATER}")),
    case("sessions", "phase," + OURS.replace("\n1,", "\nL1,1,"), "write a, b or c", ("L1", "a")),
    case("sessions", "discharge_kw," + OURS.replace("\n1,", "\n3,1,"), "give battery_kwh and soc_arrival", "discharge_kw,battery_kwh,soc_arrival," + OURS.replace("\n1,", "\n3,50,0.5,1,")),
    case("sessions", "waypoints," + SOC.replace("\n1,", "\nnine,1,"), "write it as 16:00=0.58", ("nine", "09:00=0.75")),
    case("sessions", OURS.replace(f"{D} 08:00", "2026-03-29 02:30").replace(f"{D} 10:00", "2026-03-29 03:15"), "add offsets", ("02:30", "02:30+02:00"), start="2026-03-29", right=[1.5, 2.25, 5], **BERLIN),
]
# fmt: on


def write(path, content):
    if isinstance(content, dict):
        book = openpyxl.Workbook(write_only=True)
        for title, text in content.items():
            sheet = book.create_sheet(title)
            for line in text.splitlines():
                sheet.append(line.split(","))
        book.save(path)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(("kind", "text", "steps", "right", "given"), CASES)
def test_a_readers_advice(tmp_path, kind, text, steps, right, given):
    path = write(tmp_path / "in.csv", text)
    for advice, change in zip(steps[::2], steps[1::2], strict=True):
        with pytest.raises(InputError, match=re.escape(advice)):
            read(kind, path, **given)
        if isinstance(change, dict):
            given = given | change
        else:
            write(path, text := text.replace(*change) if isinstance(change, tuple) else change)
    values, found = read(kind, path, **given)
    assert list(values) == pytest.approx(list(right))
    assert "no effect" not in str(found.account.warnings)


FILES = {
    "f.dss": "new circuit.c basekv=0.4 bus1=head\nnew line.l bus1=head bus2=end length=0.05 units=km\n"
    "new load.barn bus1=end.2.3 phases=1 kv=0.4 kw=6 kvar=0\nset voltagebases=[0.4]\ncalcvoltagebases\n",
    "old.csv": LOG.replace(D, "2026-01-04"),
    "two.csv": LOG + "2026-01-15 08:00,2026-01-15 10:00,5\n",
    "big.csv": LOG.replace(",5\n", ",900\n"),
    "eur.csv": "time,EUR/MWh\n00:00,40\n",
    "gbp.csv": "time,GBP/MWh\n00:00,40\n",
    "one.csv": "time,load_pu\n00:00,1\n",
    **{
        f"{names}.csv": f"time,{names}\n00:00{',4' * len(names.split(','))}\n"
        for names in ("barm", "barn", "end.b", "barn,end")
    },
}
BASE = {
    "network.feeder": "f.dss",
    "fleet.size": 0,
    "time.start": f"{D}T00:00",
    "time.hours": 24,
    "time.step_minutes": 60,
    "output.baseline": False,
}
OLD, NOON = {"fleet.sessions": "old.csv"}, {"time.start": f"{D}T12:00"}
ALL_DAY, PEAK = {"price_per_kwh": 0.04}, {"price_per_kwh": 0.3, "start": "23:00"}
METER = {"meters.unit": "kW"}
PUMP = {"load.shapes.pump": "one.csv", "shapes.pump.kw": {"end": 3}, "load.scale": 0}


def stays(setup):
    return [x for car in setup.sessions for x in (car.arrival_us / 3.6e9, car.departure_us / 3.6e9, car.energy_kwh)]


def prices(setup):
    return list(setup.tariff.price[[0, -1]])


def load(setup):
    return [setup.grid.base_kw[0].sum()]


# fmt: off
SCENARIOS = [
    (OLD, "sessions.shift_days = 10", {"sessions.shift_days": 10}, stays, STAY),
    (OLD, 'time.start = "2026-01-04T00:00"', {"time.start": "2026-01-04T00:00"}, stays, STAY),
    (OLD, "set sessions.fold = true", {"sessions.fold": True}, stays, STAY),
    (OLD | NOON, "sessions.shift_days = 11", {"sessions.shift_days": 11}, stays, [20, 22, 5]),
    (OLD | NOON, 'time.start = "2026-01-03T12:00"', {"time.start": "2026-01-03T12:00"}, stays, [20, 22, 5]),
    (OLD | NOON | {"time.hours": 4}, 'time.start = "2026-01-04T08:00"', {"time.start": "2026-01-04T08:00"}, stays, [0, 2, 5]),
    (OLD | {"sessions.shift_days": 3}, "sessions.fold = true with no shift", {"sessions.fold": True, "sessions.shift_days": 0}, stays, STAY),
    (OLD | NOON | {"time.hours": 4, "sessions.fold": True}, "Change time.start or time.hours", {"time.hours": 24}, stays, [20, 22, 5]),
    ({"fleet.sessions": "two.csv", "sessions.days": "weekends"}, "Change sessions.first_day, last_day or days", {"sessions.days": "wed"}, stays, STAY),
    ({"fleet.sessions": "two.csv", "sessions.size": 2}, "sessions.fold = true", {"sessions.fold": True}, stays, STAY * 2),
    ({"fleet.sessions": "two.csv", "fleet.share": 0.1}, "raise it", {"fleet.share": 1}, stays, STAY),
    ({"fleet.sessions": "big.csv"}, "set sessions.low_rating to keep", {"sessions.low_rating": "keep"}, stays, [8, 10, 900]),
    ({"prices.blocks": [PEAK, ALL_DAY]}, "put the general ones first", {"prices.blocks": [ALL_DAY, PEAK]}, prices, [0.04, 0.3]),
    ({"prices.blocks": [PEAK]}, "begin with a block for all times", {"prices.blocks": [ALL_DAY, PEAK]}, prices, [0.04, 0.3]),
    ({"prices.blocks": [ALL_DAY], "prices.unit": "per-MWh"}, "take it out", {"prices.unit": None}, prices, [0.04, 0.04]),
    ({"prices.blocks": [ALL_DAY, PEAK], "tariff.prices": "eur.csv"}, "take one out", {"tariff.prices": None}, prices, [0.04, 0.3]),
    ({"tariff.prices": "eur.csv", "export_prices.unit": "per-MWh"}, "name one", {"tariff.export_prices": "eur.csv"}, prices, [0.04, 0.04]),
    ({"tariff.prices": "eur.csv", "tariff.export_prices": "gbp.csv"}, "use files in one currency", {"tariff.prices": "gbp.csv"}, prices, [0.04, 0.04]),
    ({"shapes.pump.kw": {"end": 3}, "load.scale": 0}, "name its file there", PUMP, load, [3]),
    ({"shapes.residential.kw": {"end": 3}}, "choose another name", PUMP | {"shapes.residential.kw": None}, load, [3]),
    (METER | {"load.meters": "barm.csv"}, "did you mean barn", {"load.meters": "barn.csv"}, load, [4]),
    (METER | {"load.meters": "end.b.csv"}, "name the load or its bus", {"load.meters": "barn.csv"}, load, [4]),
    (METER | {"load.meters": "barn,end.csv"}, "keep one", {"load.meters": "barn.csv"}, load, [4]),
]
# fmt: on


@pytest.mark.parametrize(
    ("given", "advice", "change", "figures", "right"), SCENARIOS, ids=[one[1] for one in SCENARIOS]
)
def test_a_scenarios_advice(tmp_path, monkeypatch, given, advice, change, figures, right):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        write(tmp_path / name, text)
    with pytest.raises(InputError, match=re.escape(advice)):
        prepare(Scenario("two-stage", BASE | given))
    followed = {key: value for key, value in (BASE | given | change).items() if value is not None}
    assert figures(prepare(Scenario("two-stage", followed)).setup) == pytest.approx(right)

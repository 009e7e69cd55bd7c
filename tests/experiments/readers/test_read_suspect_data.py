"""Files that parse and mislead, and layouts that no setting could rescue.

In `data/`, at hour h of 14 January 2026 the price is 40 + 3h per MWh and the load 200 + 25h.
"""
# ruff: noqa: E501

import csv
import json
import random
from datetime import date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from conftest import prepare

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments import InputError, Scenario
from evcoord.experiments.readers import read_prices, read_sessions, read_shape
from evcoord.experiments.scenario.file_keys import PriceKeys, SessionKeys, ShapeKeys

DATA = Path(__file__).parent / "data"
H = np.arange(24)
PRICE, LOAD = (40 + 3 * H) / 1000, (200 + 25 * H) / 775
DAY = "2026-01-14"


def timeline(start=DAY, steps=24, minutes=60, zone="UTC"):
    return Timeline(datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone)), minutes * 60_000_000, steps)


def prices(path, run=None, **keys):
    return read_prices(path, run or timeline(), PriceKeys(**keys))


def shape(path, run=None, **keys):
    return read_shape(path, run or timeline(), ShapeKeys(**keys))


def sessions(path, **keys):
    return read_sessions(path, zone=ZoneInfo("UTC"), buses=["1"], efficiency=1, keys=SessionKeys(**keys))


def warned(found):
    return " ".join(found.account.warnings)


@pytest.fixture
def file(tmp_path):
    def file(*lines):
        (tmp_path / "in.csv").write_text("\n".join(lines) + "\n", "utf-8")
        return tmp_path / "in.csv"

    return file


def hourly(values, start=DAY):
    return [
        f"{datetime.fromisoformat(start) + timedelta(hours=n):%Y-%m-%d %H:%M},{value}" for n, value in enumerate(values)
    ]


def test_swapped_days():
    found = sessions(DATA / "swapped-days.csv")
    assert list(found.frame.arrival.dt.date) == [date(2026, 3, 8 + n // 2) for n in range(24)]
    assert list(found.frame.departure.dt.date) == list(found.frame.arrival.dt.date)
    assert "sessions.date_order" in warned(found)
    assert sessions(DATA / "swapped-days.csv", date_order="year-first").frame.arrival[0].month == 8


def log(days, spoilt, form="%Y-%m-%d", nights=0):
    def written(day):
        return (day.replace(month=day.day, day=day.month) if day.day <= 12 and spoilt(day) else day).strftime(form)

    return ["Start,End,kWh", *(f"{written(day)} 09:00,{written(day + timedelta(nights))} 11:00,5" for day in days)]


YEAR = [date(2026, 1, 1) + timedelta(n) for n in range(360)]
SHUFFLED = random.Random(1).sample(YEAR, 360)


@pytest.mark.parametrize(
    ("days", "spoilt", "form", "nights"),
    [
        (YEAR, lambda day: True, "%Y-%m-%d", 0),
        (YEAR[::-1], lambda day: True, "%d/%m/%Y", 1),
        (YEAR, lambda day: day.month > 8, "%Y-%m-%d", 0),
        (YEAR[50:100] * 3, lambda day: True, "%m/%d/%Y", 0),
        ([day for day in SHUFFLED if day.month in (5, 6)], lambda day: True, "%Y-%m-%d", 0),
        (SHUFFLED, lambda day: True, "%Y-%m-%d", 1),
    ],
)
def test_swaps_in_logs_of_any_order(file, days, spoilt, form, nights):
    assert list(sessions(file(*log(days, spoilt, form, nights))).frame.arrival.dt.date) == days


def test_swaps_in_a_price_file(file):
    days = [f"2026-{day:02}-03" if day <= 12 else f"2026-03-{day}" for day in range(1, 32)]
    path = file("Date,Hour,EUR/MWh", *(f"{day},{h + 1},{n + 50}" for n, day in enumerate(days) for h in H))
    assert prices(path, timeline("2026-03-05", 1)).values.tolist() == [0.054]


def test_standard_time_in_the_title(file):
    path = file("All in Eastern Standard Time", "When,Load (kW)", *hourly(200 + 25 * H))
    assert not warned(shape(path, timeline(zone="Etc/GMT+5")))
    assert "summer time" in warned(shape(path, timeline(zone="America/New_York")))


def test_a_short_year_that_seems_to_come_first(file):
    path = file(*log(YEAR[13:20], lambda day: False, "%y/%m/%d"))
    assert "year-first" in warned(sessions(path))
    found = sessions(path, date_order="year-first")
    assert (list(found.frame.arrival.dt.date), warned(found)) == (YEAR[13:20], "")


def test_sound_logs_are_left_alone(file):
    draw = random.Random(0)
    for count in (8, 12, 20, 60, 300):
        drawn = draw.sample(YEAR, count)
        for days in (drawn, sorted(drawn), sorted(drawn[::2]) + sorted(drawn[1::2])):
            found = sessions(file(*log(days, lambda day: False, nights=1)), date_order=None)
            assert (list(found.frame.arrival.dt.date), warned(found)) == (days, "")


def test_pence_under_our_header():
    def warnings(**settings):
        given = {"fleet.size": 0, "tariff.prices": DATA / "pence.csv"} | settings
        return " ".join(prepare(Scenario(settings=given)).accounts["tariff.prices"].warnings)

    assert "prices.unit" in warnings()
    assert warnings(**{"tariff.currency": "JPY"}) == warnings(**{"prices.unit": "cents-per-kWh"}) == ""
    assert prices(DATA / "pence.csv").values[8] == 16


@pytest.mark.parametrize(("header", "value"), [("EUR/MWh", 0.25), ("p/kWh", 0.25), ("NOK/kWh", 140)])
def test_unlikely_prices_run_with_a_warning(file, header, value):
    path = file(f"Time,Price ({header})", *hourly([value] * 24))
    assert "prices.unit" in warned(prices(path))
    assert not warned(prices(path, unit="per-kWh"))


def test_zone_in_title():
    assert shape(DATA / "zone-in-title.csv", timeline(f"{DAY}T01:00", 20, zone="Europe/Berlin")).values.argmax() == 12


@pytest.mark.parametrize(
    "remark",
    ["All times in utc", "Timestamps are Coordinated Universal Time", "Times are in Eastern Time", "From 2026-01-14 00:00, times in UTC", "Zone: Europe/Berlin, stamps: GMT"],
)  # fmt: skip
@pytest.mark.parametrize("above", [True, False])
def test_another_zone_in_a_remark_is_never_passed_over(file, remark, above):
    rows, run = ["When,Load (kW)", *hourly(200 + 25 * H)], timeline(f"{DAY}T06:00", 1, zone="Europe/Berlin")
    path = file(f'"# {remark}"', *rows) if above else file(*rows, f'"# {remark}"')
    with pytest.raises(InputError, match=r"shapes.NAME.zone"):
        shape(path, run)
    assert shape(path, run, zone="UTC").values == pytest.approx([LOAD[5]])


@pytest.mark.parametrize(
    "remark", ["Central European Time", "Time zone: Europe/Berlin, CET/CEST", "Made,2026-02-01 09:00,UTC"]
)
def test_remarks_that_agree_with_the_run(file, remark):
    assert shape(
        file(f"# {remark}", "When,Load (kW)", *hourly(200 + 25 * H)), timeline(zone="Europe/Berlin")
    ).values == pytest.approx(LOAD)


def test_a_time_beside_another_local_one(file):
    path = file("time,local_time,kW", *(f"{DAY} {h}:00,{DAY} {h + 1}:00,{h + 3}" for h in range(20)))
    with pytest.raises(InputError, match=r"local_time.*zone"):
        shape(path, timeline(f"{DAY}T06:00", 1, zone="Europe/Berlin"))


def test_missing_code():
    with pytest.raises(InputError, match=r"line 17.*-9999.*missing"):
        shape(DATA / "missing-code.csv")
    assert shape(DATA / "missing-code.csv", timeline(steps=15)).values == pytest.approx(LOAD[:15])
    assert shape(DATA / "missing-code.csv", missing=[]).values[15] == -1


@pytest.mark.parametrize("code", [-999, -999.9, -99, -1, 9999, 99999.9, -32768, 65535, 9.96921e36])
def test_other_codes(file, code):
    with pytest.raises(InputError, match=r"line 7.*missing"):
        shape(file("Time,kW", *hourly([code if h == 5 else 200 + 25 * h for h in H])))


def test_codes_that_the_file_or_the_user_names(file):
    rows = ["Time,kW", *hourly([-5 if h == 5 else h for h in H])]
    for lines, keys in ((["# Missing data: -5", *rows], {}), (rows, {"missing": -5})):
        with pytest.raises(InputError, match="missing"):
            shape(file(*lines), **keys)


def test_values_that_only_look_like_codes(file):
    assert shape(file("Time,kW", *hourly([999 if h == 5 else 800 for h in H]))).values[5] == 1
    spike = prices(file("Time,$/MWh", *hourly([999.99 if h == 5 else 60 for h in H])))
    assert (spike.values[5], "line 7" in warned(spike)) == (pytest.approx(0.99999), True)
    with pytest.raises(InputError, match="missing"):
        prices(file("Time,$/MWh", *hourly([-9999 if h == 5 else 60 for h in H])))


def test_codes_in_sessions(file):
    rows = [f"{DAY} 0{h}:00,2026-01-20 09:00,{9999 if h == 2 else 10}" for h in range(5)]
    found = sessions(file("Start,End,kWh", *rows, "1970-01-01 00:00,2026-01-20 09:00,7"))
    assert (found.frame.energy_kwh.sum(), list(found.unusable.line)) == (40, [4, 7])


def test_register():
    assert shape(DATA / "register.csv").values == pytest.approx(LOAD)
    assert shape(DATA / "register.csv", cumulative=False).values[0] == pytest.approx(84_000 / 107_400)


@pytest.mark.parametrize("header", ["Energy (kWh)", "Zählerstand", "Value"])
@pytest.mark.parametrize("start", [0, 84_000, 995_000])
def test_registers_under_any_name_and_rolling_over(file, header, start):
    readings = (start + np.cumsum([0, *np.tile(200 + 25 * H, 2)])) % 1_000_000
    found = shape(file(f"Time,{header}", *hourly(readings)[::-1]))
    assert (found.values, warned(found)) == (pytest.approx(LOAD), "")


def test_a_register_that_is_reset_drops_out_or_ends_early(file):
    readings = 84_000 + np.cumsum([0, *np.tile(200 + 25 * H, 2)])
    found = shape(file("Time,kWh", *hourly(np.where(np.arange(49) > 9, readings - readings[10] + 3, readings))))
    assert (found.values, "line 11" in warned(found)) == (pytest.approx(LOAD), True)
    for broken in (np.where(np.arange(49) == 9, 0, readings), readings[:24]):
        with pytest.raises(InputError, match="needs a reading"):
            shape(file("Time,Meter reading (kWh)", *hourly(broken)))


@pytest.mark.parametrize(
    ("header", "days"), [("kW", 1), ("Energy (kWh)", 1), ("Energy (kWh)", 3), ("Total (kWh)", 1), ("Reading (kWh)", 2)]
)
def test_a_load_that_rises_all_day_is_no_register(file, header, days):
    assert shape(file(f"Time,{header}", *hourly(np.tile(200 + 25 * H, days)))).values == pytest.approx(LOAD)


def test_price_named_mw():
    with pytest.raises(InputError, match=r"prices.column to one of 'MW'$"):
        prices(DATA / "price-named-mw.csv")
    assert prices(DATA / "price-named-mw.csv", column="MW", unit="per-MWh").values == pytest.approx(PRICE + 0.00025)


def test_counters_are_not_taken_for_values(file):
    path = file("Time,Seq,MW", *hourly(f"{h + 1},{40 + 3 * h}" for h in H))
    with pytest.raises(InputError, match=r"one of 'MW'$"):
        prices(path, unit="per-MWh")
    assert shape(path).values == pytest.approx(PRICE / PRICE[-1])
    with pytest.raises(InputError, match="ids or counters"):
        shape(file("Time,Record no,Load", *hourly(f"{h + 1},high" for h in H)), unit="peak")


def test_end_stamps():
    run = timeline(f"{DAY}T01:00", 2, 30)
    found = prices(DATA / "end-stamps.csv", run)
    assert (found.values.tolist(), "prices.stamps" in warned(found)) == ([0.043, 0.043], True)
    assert prices(DATA / "end-stamps.csv", run, stamps="start").values[0] == pytest.approx(0.0425)


def test_end_stamps_with_extra_runs_or_by_the_title(file):
    rows = (DATA / "end-stamps.csv").read_text().splitlines()
    rows.insert(14, "01/14/2026 01:07:30,ZONE_A,43")
    assert prices(file(*rows), timeline(steps=3)).values == pytest.approx(PRICE[:3])
    path = file("Stamps mark the end of each hour", "Time,EUR/MWh", *hourly(40 + 3 * H[5:], f"{DAY} 06:00"))
    assert prices(path, timeline(f"{DAY}T05:00", 3)).values == pytest.approx(PRICE[5:8])


@pytest.mark.parametrize("name", ["hours-across.txt", "hour-and-interval.csv"])
def test_price_layouts(name):
    assert prices(DATA / name).values == pytest.approx(PRICE)


def test_the_date_in_the_title_counts(file):
    with pytest.raises(InputError, match="shift_days = 1"):
        prices(DATA / "hours-across.txt", timeline("2026-01-15"))
    labels = [f"H{h + 1}Q{q + 1}" for h in range(25) for q in range(4)]
    rows = [
        ";".join([f"Precio {zone} (EUR/MWh)", *(f"{n + add},5" for n in range(100))])
        for zone, add in (("norte", 0), ("sur", 7))
    ]
    path = file(
        "Mercado;Fecha Emisión :24/10/2026 - 13:20;;25/10/2026;Precio (EUR/MWh)", "", ";".join(["", *labels]), *rows
    )
    run = timeline("2026-10-25", 100, 15, "Europe/Madrid")
    with pytest.raises(InputError, match=r"where = \{'column 1'.*Precio sur"):
        prices(path, run)
    assert prices(path, run, where={"column 1": "Precio sur (EUR/MWh)"}).values * 1000 == pytest.approx(
        np.arange(100) + 7.5
    )


HALF_HOURS = {
    "ends": [f"{n // 2 % 24}:{n % 2 * 30:02}" for n in range(1, 49)],
    "starts": [f"{n // 2:02}:{n % 2 * 30:02}" for n in range(48)],
    "packed": [f"kWh_{n // 2:02}{n % 2 * 30:02}" for n in range(1, 49)],
    "numbers": [f"hh_{n}" for n in range(48)],
}


@pytest.mark.parametrize("labels", HALF_HOURS)
@pytest.mark.parametrize(("header", "dates"), [("Date", "2026-01-{}"), ("Year,Month,Day", "2026,1,{}")])
def test_half_hours_across(file, labels, header, dates):
    rows = [",".join([dates.format(day), *(str(day * 100 + n) for n in range(48)), "7"]) for day in (13, 14, 15)]
    found = prices(
        file(",".join([header, *HALF_HOURS[labels], "Zone 1"]), *rows), timeline(steps=48, minutes=30), unit="per-kWh"
    )
    assert found.values.tolist() == list(range(1400, 1448))


def test_clock_times_across_on_days_of_a_clock_change(file):
    hours = [0, 1, 2, *range(2, 24)]
    days = {"2026-03-29": (2, 3), "2026-10-24": (3,), "2026-10-25": ()}
    rows = [",".join([day, *("" if n in empty else str(n) for n in range(25))]) for day, empty in days.items()]
    path = file(",".join(["Date", *(f"{h:02}:00" for h in hours)]), *rows)
    for day, empty in days.items():
        found = prices(path, timeline(day, 25 - len(empty), zone="Europe/Oslo"), unit="per-kWh")
        assert found.values.tolist() == [n for n in range(25) if n not in empty]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Hour Ending,Interval", lambda h, q: f"{h + 1},{q + 1}"),
        ("Date,Hour,Interval", lambda h, q: f"{h + 1}.0,{q + 1}.0"),
        ("Date,Hour,Quarter", lambda h, q: f"{h},{q}"),
        ("Date,Hour,Minute", lambda h, q: f"{h},{15 * q}"),
        ("Date,HE,Minute", lambda h, q: f"{h + 1},{15 * q + 15}"),
        ("Date,OPR_HR,OPR_INTERVAL", lambda h, q: f"{h + 1},{4 * h + q + 1}"),
    ],
)
def test_hours_and_their_parts(file, header, row):
    path = file(f"{header},$/kWh", *(f"{DAY},{row(h, q)},{(4 * h + q) / 100}" for h in H for q in range(4)))
    assert prices(path, timeline(steps=96, minutes=15)).values * 100 == pytest.approx(range(96))


def test_hour_and_interval_as_the_clocks_go_back(file):
    rows = [f"11/01/2026,{h},{q + 1},{4 * n + q}" for n, h in enumerate([1, 2, *range(2, 25)]) for q in range(4)]
    path, run = (
        file("Delivery Date,Delivery Hour,Delivery Interval,$/MWh", *rows),
        timeline("2026-11-01", 100, 15, "America/Chicago"),
    )
    assert prices(path, run, date_order="month-first").values * 1000 == pytest.approx(range(100))


def test_urdb_exports(tmp_path):
    evening = [0.3 if 16 <= h < 21 else 0.1 for h in H]
    assert prices(DATA / "urdb-export.json").values.tolist() == evening
    (rate,) = json.loads((DATA / "urdb-export.json").read_text())
    (tmp_path / "two.json").write_text(json.dumps([rate, rate | {"rateName": "Other"}]))
    with pytest.raises(InputError, match=r"where\.name to one of: Evening peak, Other"):
        prices(tmp_path / "two.json")
    assert prices(tmp_path / "two.json", where={"name": "Other"}).values.tolist() == evening
    header = [
        "label",
        *(f"energyratestructure/period{n}/tier0rate" for n in (0, 1)),
        "energyweekdayschedule",
        "energyweekendschedule",
    ]
    with (tmp_path / "rates.csv").open("w", newline="") as out:
        csv.writer(out).writerows([header, ["a1", 0.1, 0.3, rate["energyWeekdaySched"], rate["energyWeekendSched"]]])
    assert prices(tmp_path / "rates.csv").values.tolist() == evening


@pytest.mark.parametrize("year", [2026, 2031])
def test_date_in_parts(year):
    assert shape(DATA / "date-in-parts.csv", timeline(f"{year}-01-14", 48)).values == pytest.approx([*LOAD, *LOAD / 2])


def test_a_typical_year_goes_round_new_year_and_drops_its_leap_day(file):
    days = [date(2024, 1, 1) + timedelta(n) for n in range(366)]
    path = file("MO,DY,HR,kW", *(f"{day.month},{day.day},{h + 1},{day.month}" for day in days for h in H))
    assert shape(path, timeline("2026-12-31T23:00", 2)).values * 12 == pytest.approx([12, 1])
    assert shape(path, timeline("2026-02-28T23:00", 2)).values * 12 == pytest.approx([2, 3])


def test_stamps_with_no_year(file):
    assert shape(
        file("Date/Time,kW", *(f" 01/14  {h + 1:02}:00:00,{200 + 25 * h}" for h in H))
    ).values == pytest.approx(LOAD)


def test_sessions_with_the_date_in_parts(file):
    found = sessions(file("Year,Month,Day,Start time,End time,kWh", "2026,1,14,18:30,07:00,12"))
    assert str(found.frame.departure[0]) == "2026-01-15 07:00:00+00:00"


def test_compact_stamps():
    assert shape(DATA / "compact-stamps.csv", timeline(f"{DAY}T08:00", 2, 10), unit="peak").values == pytest.approx(
        LOAD[7:9]
    )


@pytest.mark.parametrize(
    "form",
    ["%Y%m%d %H%M", "%Y%m%d_%H%M%S", "%Y%m%d-%H%M", "%Y-%m-%dT%H", "%Y-%m-%d:%H:%M", "%d%b%Y:%H:%M:%S", "%Y%m%d:%H"],
)
def test_other_compact_stamps(file, form):
    assert shape(
        file("Stamp,kW", *(f"{datetime(2026, 1, 14, h):{form}},{200 + 25 * h}" for h in H))
    ).values == pytest.approx(LOAD)


def test_two_header_rows():
    with pytest.raises(InputError, match="'Winter Samstag', 'Winter Sonntag', 'Winter Werktag'"):
        shape(DATA / "two-header-rows.csv")
    assert shape(DATA / "two-header-rows.csv", column="Winter Werktag", unit="peak").values == pytest.approx(LOAD)


@pytest.mark.parametrize("upper", [";Winter;;Sommer;", "Zeit;Winter;Winter;Sommer;Sommer"])
@pytest.mark.parametrize("corner", ["", "Uhrzeit"])
def test_two_header_rows_with_merged_cells(file, upper, corner):
    path = file(upper, f"{corner};Samstag;Werktag;Samstag;Werktag", *(f"{h}:00;1;2;3;{200 + 25 * h}" for h in H))
    assert shape(path, column="Sommer Werktag", unit="peak").values == pytest.approx(LOAD)


@pytest.mark.parametrize("name", ["padded-years.csv", "soc-percent.csv"])
def test_session_layouts(name):
    found = sessions(DATA / name)
    assert (found.frame.energy_kwh.sum(), str(found.frame.arrival[0])) == (30, "2026-01-14 09:10:00+00:00")
    assert any("0026" in note for note in found.notes) == (name == "padded-years.csv")


@pytest.mark.parametrize(
    ("header", "sign"),
    [
        ("battery_kwh,SOC arrival,SOC departure", ""),
        ("Battery capacity (kWh),Start SoC (%),End SoC (%)", ""),
        ("Battery size,Initial SOC,Final SOC", "%"),
    ],
)
def test_states_of_charge_in_percent(file, header, sign):
    found = sessions(file(f"Start,End,{header}", f"{DAY} 09:00,{DAY} 17:00,50,35{sign},60{sign}"))
    assert (found.frame.energy_kwh[0], found.frame.soc_arrival[0]) == pytest.approx((12.5, 0.35))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Year,DOY,Hour", "2026,{day},{h}"),
        ("Year,Day,Time", "2026,{day}.0,{h}:00"),
        ("Year,Month,Day of year,Hour", "2026,3,{day},{h}"),
        ("DoY,Hour", "{day},{h}"),
        ("Time", "2026-{day:03}T{h:02}:00Z"),
        ("Date,Hour", "2026-{day:03},{h}"),
        ("Date,Hour", "2026{day:03},{h}"),
    ],
)
def test_a_day_of_the_year(file, header, row):
    """Day 60 of 2026 is 1 March."""
    rows = (f"{row.format(day=day, h=h)},{40 + 3 * h + 100 * (day - 60)}" for day in (60, 61) for h in H)
    assert prices(file(f"{header},EUR/MWh", *rows), timeline("2026-03-01")).values == pytest.approx(PRICE)


def test_a_day_of_the_year_in_a_log(file):
    found = sessions(
        file("Year,DOY,Start,End,kWh", *(f"{day},08:00,10:00,5" for day in ("2024,366", "2026,14", "2026,366")))
    )
    assert list(found.frame.arrival.dt.date) == [date(2024, 12, 31), date(2026, 1, 14)]
    assert list(found.unusable.line) == [4]


def test_energy_over_intervals_that_change_in_length(file):
    rows = (f"{DAY} {h:02}:{m:02},{(200 + 25 * h) / (1 + h // 12)}" for h in H for m in (0, 30)[: 1 + h // 12])
    assert shape(file("Time,Energy (kWh)", *rows)).values == pytest.approx(LOAD)


def test_a_date_with_its_hour_ending(file):
    path = file("Date (HE),Price ($/MWh)", *(f"01/14/2026 {h + 1:02},{40 + 3 * h}" for h in H))
    assert prices(path).values == pytest.approx(PRICE)


def test_a_unit_column_that_contradicts_the_header(file):
    def read(cell, **keys):
        return prices(file("Time,Price (ct/kWh),Unit", *(f"{DAY} {h:02}:00,{40 + 3 * h},{cell}" for h in H)), **keys)

    assert "another column says per MWh" in warned(read("EUR/MWh"))
    assert not warned(read("ct/kWh")) and not warned(settled := read("EUR/MWh", unit="per-MWh"))
    assert settled.values == pytest.approx(PRICE)


@pytest.mark.parametrize(
    "label",
    [lambda n: f"{n / 2}", lambda n: f"{n / 2:g}h", lambda n: f"{n // 2}.{n % 2 * 30:02}", lambda n: f"{(n + 1) / 2}"],
)
def test_hours_across_may_have_fractions(file, label):
    path = file(
        "day," + ",".join(map(label, range(48))), *(f"2026-01-{day},{'0.2,0.8,' * 23}0.2,0.8" for day in (14, 15))
    )
    found = shape(path, timeline(steps=4, minutes=30), unit="pu")
    assert found.values == pytest.approx([0.2, 0.8, 0.2, 0.8])
    assert not warned(found)


@pytest.mark.parametrize(
    ("name", "doubted"), [("Total", False), ("Meter ID", False), ("half past 3", True), ("90 min", True)]
)
def test_numbers_that_are_passed_over_in_a_table_read_across_are_warned_of(file, name, doubted):
    across = file(f"day,{name}," + ",".join(f"{h:02}:00" for h in H), f"{DAY},7.5," + ",".join(map(str, LOAD)))
    found = shape(across, unit="pu")
    assert found.values == pytest.approx(LOAD)
    assert (f"{name!r} are ignored" in warned(found)) == doubted


def test_a_day_across_whose_date_is_mistyped_is_warned_of(file):
    path = file(f"hour,{DAY},2026-01-51", *(f"{h:02}:00,{LOAD[h]},0.5" for h in H))
    assert "'2026-01-51' are ignored" in warned(shape(path, unit="pu"))


@pytest.mark.parametrize(
    "top",
    [
        "Local time is Europe/Madrid; rows are stamped in UTC\ntime,kW",
        "time in Europe/Madrid (stamps are UTC)\ntime,kW",
        "Site zone Europe/Madrid but logged in UTC\ntime,kW",
        "time is CET/CEST\nlogged in Greenwich Mean Time\ntime,kW",
        "time (UTC; site in Europe/Madrid),kW",
    ],
)
def test_two_zones_are_refused_until_one_is_chosen(file, top):
    path, run = file(top, *hourly(200 + 25 * H)), timeline(f"{DAY}T06:00", 2, zone="Europe/Madrid")
    with pytest.raises(InputError, match=r"both .* and .*; set shapes.NAME.zone"):
        shape(path, run)
    assert 775 * shape(path, run, zone="UTC").values == pytest.approx([325, 350])


@pytest.mark.parametrize(
    "top", ["time CET (UTC+1),kW", "time (Etc/GMT-1),kW", "time in CET/CEST (Europe/Berlin)\ntime,kW"]
)
def test_two_names_for_one_clock_are_read(file, top):
    assert 775 * shape(file(top, *hourly(200 + 25 * H)), timeline(steps=2)).values == pytest.approx([225, 250])


@pytest.mark.parametrize("rows", [2, 3])
def test_a_few_end_stamps_are_read_as_many_are(file, rows):
    path = file("Stamp,Price ($/MWh)", *(f"01/14/2026 00:{15 * n}:00,{30 * n}" for n in range(1, rows + 1)))
    found = prices(path, timeline(f"{DAY}T00:15", rows - 1, 15))
    assert found.values == pytest.approx([0.06, 0.09][: rows - 1])
    assert "read as the end of its interval" in warned(found)


@pytest.mark.parametrize("order", [("Import", "Export"), ("Export", "Import")])
def test_of_tables_one_under_another_one_is_read(file, order):
    lines, values = [], {"Import": 200 + 25 * H, "Export": 24 - H}
    for day in (DAY, "2026-01-15"):
        for name in order:
            lines += [f"{name} period,{name} (kWh)", *hourly(values[name], day), ""]
    path, run = file(*lines), timeline(steps=48)
    found = shape(path, run)
    assert found.values == pytest.approx([*LOAD, *LOAD])
    assert "there are 2 tables" in warned(found)
    chosen = shape(path, run, column="Export (kWh)")
    assert chosen.values == pytest.approx([*(24 - H) / 24] * 2)
    assert not warned(chosen)


def test_among_tables_of_prices_the_choice_is_the_users(file):
    path = file("time,North (EUR/MWh)", *hourly(H), "time,South (EUR/MWh)", *hourly(40 + 3 * H))
    with pytest.raises(InputError, match=r"line 1: .*North.*line 26: .*South.*set prices\.column"):
        prices(path)
    assert prices(path, column="South").values == pytest.approx(PRICE)


def area(name, day=DAY, more=0):
    hours = [{"from": f"{day}T{h:02}:00:00Z", "price": 40 + 3 * h + more} for h in range(24)]
    return {"area": name, "unit": "EUR/MWh", "blocks": [{"name": "day", "mean": 80}], "prices": hours}


@pytest.mark.parametrize(
    ("document", "keys"),
    [
        ([area("N1") | {"mean": 74.5}], {"column": "prices.price", "time_columns": "prices.from"}),
        ({"days": [area("N1"), area("N1", "2026-01-15", 9)]}, {}),
        ([area("N2", more=9), area("N1")], {"where": {"area": "N1"}}),
        ([{"market": "spot", "areas": [area("N1")]}], {}),
    ],
)
def test_rows_are_found_inside_json_records(file, document, keys):
    assert prices(file(json.dumps(document)), **keys).values == pytest.approx(PRICE)


def test_sessions_inside_json_records_are_all_read(file):
    stays = [{"arrival": f"{DAY}T0{n}:00", "departure": f"{DAY}T09:00", "energy_kwh": n} for n in (1, 2, 3)]
    path = file(json.dumps([{"site": "a", "sessions": stays[:2]}, {"site": "b", "sessions": stays[2:]}]))
    assert list(sessions(path, columns={"energy_kwh": "energy_kwh"}).frame.energy_kwh) == [1, 2, 3]


def test_a_session_with_a_list_of_readings_is_one_session(file):
    readings = [{"timestamp": f"{DAY}T0{n}:00", "value": n} for n in (1, 2, 3)]
    path = file(json.dumps([{"arrival": f"{DAY}T01:00", "duration (h)": 3, "energy_kwh": 9, "readings": readings}]))
    assert list(sessions(path).frame.energy_kwh) == [9]

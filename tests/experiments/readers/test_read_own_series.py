"""Prices and load shapes in other people's layouts, and tariffs that follow the calendar."""
# ruff: noqa: E501

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from conftest import prepare

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments import InputError, Scenario
from evcoord.experiments.readers import read_prices, read_shape
from evcoord.experiments.readers.series.rates import read_blocks
from evcoord.experiments.scenario.file_keys import PriceKeys, ShapeKeys

DAYS = {"2026-01-14": range(24), "2026-03-29": [0, 1, *range(3, 24)], "2026-10-25": [0, 1, 2, *range(2, 24)]}
"""The hour on the clock at the start of each hour of an ordinary, a short and a long day in Oslo."""


def timeline(start, steps, minutes=60):
    return Timeline(datetime.fromisoformat(start).replace(tzinfo=ZoneInfo("Europe/Oslo")), minutes * 60_000_000, steps)


@pytest.fixture
def prices(tmp_path):
    def prices(lines, *run, **keys):
        (tmp_path / "in").write_text("\n".join(lines), "utf-8")
        return read_prices(tmp_path / "in", timeline(*run), PriceKeys(**keys))

    return prices


def dotted(day):
    return ".".join(day.split("-")[::-1])


def epoch(day, n):
    return int(timeline(day, 1).start.timestamp()) + 3600 * n


# A header, and the rows for the nth hour of a day, which starts at h o'clock and costs n - 5 per MWh.
LAYOUTS = {
    "ranges": ('"MTU (CET/CEST)","Price [EUR/MWh]","Currency","BZN"', lambda d, h, n: f'"{dotted(d)} {h:02}:00 - {dotted(d)} {h + 1:02}:00","{n - 5}","EUR"'),
    "start and end": ("Datum von;Datum bis;Preis [€/MWh]", lambda d, h, n: f"{dotted(d)} {h}:00;{dotted(d)} {h + 1}:00;{n - 5},00"),
    "date and clock range": ("Date,Hours,Volume (MWh),Price (EUR/MWh)", lambda d, h, n: f"{d},{h:02} - {h + 1:02},900,{n - 5}"),
    "a tight range": ("Period,EUR/MWh", lambda d, h, n: f"{d} {h:02}:00-{h + 1:02}:00,{n - 5}"),
    "ends a minute short": ("Datum;Von;Bis;ct/kWh", lambda d, h, n: f"{d};{h}:00;{h}:59;{(n - 5) / 10}"),
    "hour numbers": ("Fecha;Hora;Precio (EUR/MWh)", lambda d, h, n: f"{d.replace('-', '')};{n + 1};{n - 5}"),
    "hours from 0": ("Year,Month,Day,Hour,$/MWh", lambda d, h, n: f"{d.replace('-', ',')},{h},{n - 5}"),
    "hours ending on the clock": ("Date,HE,LMP ($/MWh)", lambda d, h, n: f"{d},{h + 1},{n - 5}"),
    "times ending": ("Delivery Date,Hour Ending,Price ($/MWh)", lambda d, h, n: f"{d},{h + 1:02}:00,{n - 5}"),
    "times to 24:00": ("Time,Price ($/MWh)", lambda d, h, n: f"{d} {h + 1:02}:00,{n - 5}"),
    "settlement periods": ("Settlement Date,Settlement Period,Price (p/kWh)", lambda d, h, n: f"{d},{2 * n + 1},{(n - 5) / 10}\n{d},{2 * n + 2},{(n - 5) / 10}"),
    "dates in merged cells": ("Date,Time,centsperkwh", lambda d, h, n: f"{d * (n == 0)},{h:02}00,{(n - 5) / 10}"),
    "AM and PM": ("Prices in USD per MWh\n\nDate,Time,Price", lambda d, h, n: f"{d},{(h - 1) % 12 + 1}:00 {'AP'[h // 12]}M,{n - 5}"),
    "epoch and a unit column": ("timestamp,value,unit", lambda d, h, n: f"{epoch(d, n)},{n - 5},Eur/MWh"),
    "two clocks": ("HourUTC;HourDK;SpotPrice (øre/kWh)", lambda d, h, n: f"{datetime.fromtimestamp(epoch(d, n), ZoneInfo('UTC')):%Y-%m-%d %H:%M};{d} {h}:00;{(n - 5) / 10}"),
    "money in the cells": (",Price per kWh", lambda d, h, n: f"{d} {h}:00,{'-' * (n < 5)}£{abs(n - 5) / 1000}"),
}  # fmt: skip


@pytest.mark.parametrize("day", DAYS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_on_days_of_23_24_and_25_hours(prices, layout, day):
    header, row = LAYOUTS[layout]
    found = prices([header, *(row(day, h, n) for n, h in enumerate(DAYS[day])), "Average"], day, len(DAYS[day]))
    assert found.values * 1000 == pytest.approx([n - 5 for n in range(len(DAYS[day]))])


@pytest.mark.parametrize("day", DAYS)
def test_a_row_for_each_day(prices, day):
    header = ",".join(["Date", *(f"Hour {n}" for n in range(1, 26)), "Average"])
    rows = [",".join([one, *(str(n) if n < len(hours) else "" for n in range(25)), "9"]) for one, hours in DAYS.items()]
    assert prices([header, *rows], day, len(DAYS[day]), unit="per-kWh").values.tolist() == list(range(len(DAYS[day])))


def test_a_wide_table_with_the_repeated_hour_in_its_place(prices):
    header = ",".join(["Date", "1", "2", "3A", "3B", *map(str, range(4, 25))])
    rows = [",".join(["2026-10-24", "0", "0", "7", "", *["8"] * 21]), ",".join(["2026-10-25", *map(str, range(25))])]
    assert prices([header, *rows], "2026-10-24T02:00", 27, unit="per-kWh").values.tolist() == [7, *[8] * 21, *range(5)]


def test_a_column_for_each_day(prices):
    rows = ["EUR/MWh,14/01/2026,15/01/2026", *(f"{h:02} - {h + 1:02},{h},{h + 100}" for h in range(24)), "Max,23,123"]
    assert prices(rows, "2026-01-14T23:00", 2).values.tolist() == [0.023, 0.1]


def test_true_end_times_over_a_clock_change(prices):
    rows = ["Interval end,EUR/kWh", *(f"2026-03-29 0{h}:00,{n}" for n, h in enumerate((1, 3, 4)))]
    assert prices(rows, "2026-03-29", 3).values.tolist() == [0, 1, 2]


def test_zones_named_in_the_cells(prices):
    stamps = ["01:00", "02:00 (CEST)", "02:00 (CET)", "03:00", "04:00"]
    rows = [f"25/10/2026 {stamps[n]} - 25/10/2026 {stamps[n + 1]},{n}" for n in (2, 0, 3, 1)]
    found = prices(["MTU (CET/CEST),EUR/kWh", *rows], "2026-10-25T01:00", 4, zone="Europe/Helsinki")
    assert found.values.tolist() == [0, 1, 2, 3]
    assert "prices.zone has no effect" in found.account.warnings[0]


LONG = [
    "Time,Node,EUR/MWh",
    *(f"2026-01-14 0{h}:00,{node},{h + add}" for h in range(3) for node, add in (("A", 0), ("B", 10))),
]
HOURS = [f"2026-01-14 {h:02}:00" for h in range(24)]


def test_choosing_rows_a_column_and_a_zone(prices):
    assert prices(LONG, "2026-01-14", 2, where={"node": "b"}, unit="per-kWh").values.tolist() == [10, 11]
    rows = ["Time;Belgien [€/MWh];Dänemark 1 [€/MWh]", *(f"{time};-;1.00{h % 10},5" for h, time in enumerate(HOURS))]
    found = prices(rows, "2026-01-14T03:00", 1, column="danemark", zone="UTC")
    assert (found.values.tolist(), found.currency) == ([1.0025], "EUR")


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (LONG, r"prices.where = \{'Node'"),
        (["Time,Time Zone,EUR/MWh", *(f"{time},EST,50" for time in HOURS)], "says EST.*prices.zone"),
        (["Time,EUR/MWh", *(f"2026-03-08 {h}:00,5" for h in range(24) if h != 2)], "seems to change.*prices.zone"),
        (["Time,EUR/MWh", *(f"2026-11-01 {h}:00,5" for h in (0, 1, *range(1, 24)))], "seems to change.*prices.zone"),
        (["Time,Rate ($/kWh)", *(f"{time},28" for time in HOURS)], "unlikely.*prices.unit"),
        (["Time,Price (mills/kWh)", *(f"{time},1" for time in HOURS)], "prices.unit"),
        (["Time,Consumption (kWh)", *(f"{time},1" for time in HOURS)], "prices.unit"),
        (["Time,Price", *(f"{time},50" for time in HOURS)], "prices.unit"),
        (["Time,DE (EUR/MWh),FR (EUR/MWh)", *(f"{time},50,60" for time in HOURS)], "prices.column"),
        (["Time,EUR/MWh", *(f"{time},50" for time in [*HOURS[1:], "2026-01-15 00:00"])], "prices.stamps"),
        (["Time,EUR/MWh", *(f"{time},n/e" if "01:" in time else f"{time},5" for time in HOURS)], "line 3.*no value"),
        (["From,To,EUR/MWh", f"{HOURS[0]},{HOURS[1]},5", f"{HOURS[2]},{HOURS[9]},5"], "no value from 2026-01-14 01:00"),
        (["From,To,EUR/MWh", f"{HOURS[0]},{HOURS[9]},5", f"{HOURS[1]},{HOURS[2]},6"], "overlap"),
        (["Time,EUR/MWh", *(f"{time.replace('-14', '-10')},50" for time in HOURS)], "prices.shift_days = 4"),
        (["Date,Hour,EUR/MWh", *(f"2026-01-14,{n},5" for n in range(1, 26))], "prices.zone"),
        (["Date,Period,EUR/MWh", *(f"2026-01-14,{n},5" for n in range(1, 9))], "prices.period_minutes"),
        ([f"{time},50" for time in HOURS], "no header"),
    ],
)
def test_doubt_names_the_setting(prices, rows, words):
    with pytest.raises(InputError, match=words):
        prices(rows, "2026-01-14", 3)


@pytest.mark.parametrize(
    ("file", "run", "values"),
    [
        ("2026-01-14", "2026-10-25", [0, 1, 2, 2, 3]),
        ("2026-01-14", "2026-03-29", [0, 1, 3, 4, 5]),
        ("2026-10-25", "2027-10-31", [0, 1, 2, 3, 4]),
        ("2026-10-25", "2026-07-01", [0, 1, 2, 4, 5]),
    ],
)
def test_shifted_prices_keep_their_clock_time(prices, file, run, values):
    rows = ["time,price_per_kwh", *(f"{file} {h}:00,{n}" for n, h in enumerate(DAYS[file]))]
    days = (datetime.fromisoformat(run) - datetime.fromisoformat(file)).days
    assert prices(rows, run, 5, shift_days=days).values.tolist() == values


BLOCKS = [
    {"price_per_kwh": 1},
    {"price_per_kwh": 2, "start": "22:00", "end": "02:30"},
    {"price_per_kwh": 3, "start": "16:00", "end": "21:00", "days": "weekdays", "months": "nov-feb"},
    {"price_per_kwh": 4, "dates": ["12-24", "01-01"]},
]


@pytest.mark.parametrize(
    ("start", "values"),
    [
        ("2026-01-16T20:00", [3, 1, 2]),
        ("2026-01-17T20:00", [1, 1, 2]),
        ("2026-07-17T20:00", [1, 1, 2]),
        ("2026-01-01T23:00", [4, 2]),
        ("2026-10-25T01:00", [2, 1.5, 1.5, 1]),
        ("2026-03-29T01:00", [2, 1]),
    ],
)
def test_blocks(start, values):
    assert read_blocks(timeline(start, len(values)), PriceKeys(blocks=BLOCKS), "prices").values.tolist() == values


@pytest.mark.parametrize(("blocks", "words"), [(BLOCKS[1:], "no price from 2026-01-14 02:30"), (BLOCKS[::-1], "never")])
def test_blocks_that_leave_a_gap_or_hide_others(blocks, words):
    with pytest.raises(InputError, match=words):
        read_blocks(timeline("2026-01-14", 24), PriceKeys(blocks=blocks), "prices")


def test_urdb(prices):
    rate = {
        "energyratestructure": [[{"rate": 0.125}], [{"rate": 0.25, "adj": 0.125, "max": 500}, {"rate": 9}]],
        "energyweekdayschedule": [[int(month == 6 and hour >= 13) for hour in range(24)] for month in range(12)],
        "energyweekendschedule": [[0] * 24] * 12,
        "flatdemandstructure": [[{"rate": 13}]],
    }
    text = [json.dumps({"items": [rate]})]
    found = prices(text, "2026-07-17T12:00", 2)
    assert found.values.tolist() == [0.125, 0.375]
    assert ["demand charges" in found.notes[0], "first tier" in found.notes[1]] == [True, True]
    assert [prices(text, day, 1).values[0] for day in ("2026-07-18T13:00", "2026-06-17T13:00")] == [0.125, 0.125]
    assert prices(text, "2026-07-17T21:00", 2, zone="America/Los_Angeles").values.tolist() == [0.125, 0.375]
    with pytest.raises(InputError, match="12 months of 24"):
        prices([json.dumps(rate | {"energyweekendschedule": [[2] * 24] * 12})], "2026-07-17", 1)


def test_shapes_in_other_units(tmp_path):
    def shape(header, **keys):
        (tmp_path / "in").write_text(f"Time,{header}\n00:00,20\n01:00,80")
        return read_shape(tmp_path / "in", timeline("2026-01-14", 2), ShapeKeys(**keys)).values.tolist()

    assert (shape("Load (MW)"), shape("Load %"), shape("PV kW", scale=-2)) == ([0.25, 1], [0.2, 0.8], [-0.5, -2])
    for header, setting in (("Load", "unit"), ("Solar (kW)", "scale")):
        with pytest.raises(InputError, match=f"shapes.NAME.{setting}"):
            shape(header)


def test_a_scenario_with_solar_blocks_and_export_prices(tmp_path):
    (tmp_path / "sun.csv").write_text("Time,Output (kW)\n00:00,0\n09:00,4\n15:00,0")
    (tmp_path / "spot.csv").write_text("\n".join(["Time,A (EUR/MWh),B (EUR/MWh)", *(f"{t},50,60" for t in HOURS)]))
    plain = {"fleet.size": 0, "time.hours": 2, "time.step_minutes": 60}
    own = {
        "load.shapes.solar": tmp_path / "sun.csv",
        "shapes.solar": {"scale": -1, "kw": {"18": 200}},
        "prices.blocks": BLOCKS,
        "tariff.export_prices": tmp_path / "spot.csv",
        "export_prices.column": "B",
    }
    inputs, before = prepare(Scenario(settings=plain | own)), prepare(Scenario(settings=plain)).setup.grid
    added_kw = inputs.setup.grid.base_kw - before.base_kw
    assert added_kw[:, 17] == pytest.approx([0, -200]) == added_kw.sum(axis=1)
    assert (inputs.setup.grid.base_kvar == before.base_kvar).all()
    tariff = inputs.setup.tariff
    assert (tariff.price.tolist(), tariff.export_price.tolist()) == ([1, 1], [0.06, 0.06])
    assert inputs.resolved["tariff"]["currency"] == "EUR"


@pytest.mark.parametrize("name", ["Time (JST)", "Time (EDT)", "time_bst", "Timestamp (Eastern Time)", "Time [CEST]"])
def test_a_zone_in_the_header_is_never_passed_over(prices, name):
    lines = [f"{name},EUR/MWh", *(f"2026-01-14 {h:02}:00,{h}" for h in range(24))]
    with pytest.raises(InputError, match=r"the header says .* prices\.zone"):
        prices(lines, "2026-01-14T06:00", 1)
    assert prices(lines, "2026-01-14T06:00", 1, zone="Asia/Tokyo").values == pytest.approx([0.014])


@pytest.mark.parametrize("unit", ["INR paise/kWh", "DKK oere/kWh", "centimes/kWh"])
def test_hundredths_of_other_currencies(prices, unit):
    assert prices([f"Time,Price ({unit})", "00:00,150"], "2026-01-14", 1).values == pytest.approx([1.5])


@pytest.mark.parametrize("minutes", [15, 60])
def test_true_clock_ends_as_the_clocks_go_back(prices, minutes):
    count, start = 25 * 60 // minutes, epoch("2026-10-25", 0)
    times = [datetime.fromtimestamp(start + 60 * minutes * n, ZoneInfo("Europe/Oslo")) for n in range(count + 1)]
    lines = [
        "Datum;Anfang;Ende;Preis [€/MWh]",
        *(f"{times[n]:%d.%m.%Y;%H:%M};{times[n + 1]:%H:%M};{n}" for n in range(count)),
    ]
    assert prices(lines, "2026-10-25", count, minutes).values * 1000 == pytest.approx(range(count))


def test_a_local_end_beside_an_end_in_utc_is_no_start(prices):
    lines = ["Interval,GMTIntervalEnd,$/MWh", *(f"2026-01-14 {h + 1}:00,2026-01-14 {h}:00,{h}" for h in range(3, 9))]
    assert prices(lines, "2026-01-14T05:00", 1).values == pytest.approx([0.005])


def test_australian_settlement_times_are_not_guessed(tmp_path):
    (tmp_path / "in").write_text("SETTLEMENTDATE,$/MWh\n" + "".join(f"2026/01/14 {h}:00:00,{h}\n" for h in range(3, 9)))
    sydney = Timeline(datetime(2026, 1, 14, 6, tzinfo=ZoneInfo("Australia/Sydney")), 3_600_000_000, 1)
    for keys, missing in (({"zone": "Australia/Brisbane"}, "stamps"), ({"stamps": "end"}, "zone")):
        with pytest.raises(InputError, match=f"prices.{missing}"):
            read_prices(tmp_path / "in", sydney, PriceKeys(**keys))
    found = read_prices(tmp_path / "in", sydney, PriceKeys(stamps="end", zone="Australia/Brisbane"))
    assert found.values == pytest.approx([0.006])

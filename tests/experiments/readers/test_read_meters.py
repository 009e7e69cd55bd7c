"""Smart-meter data. At hour h, meter A draws 1 + h kW and meter B 2 kW."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments import InputError
from evcoord.experiments.readers.series.meters import read_meters
from evcoord.experiments.scenario.file_keys import MeterKeys

HALVES = [(f"2026-01-14 {n // 2:02}:{n % 2 * 30:02}", 1 + n // 2) for n in range(48)]
RIGHT = {"A": pytest.approx(np.arange(1, 25)), "B": pytest.approx([2] * 24)}


@pytest.fixture
def meters(tmp_path):
    def meters(lines, start="2026-01-14", steps=24, **keys):
        (tmp_path / "in.csv").write_text("\n".join(lines) + "\n", "utf-8")
        run = Timeline(datetime.fromisoformat(start).replace(tzinfo=ZoneInfo("Europe/Oslo")), 3_600_000_000, steps)
        return read_meters(tmp_path / "in.csv", run, MeterKeys(**keys), "meters")

    return meters


def long(header="Meter ID,Time,Energy (kWh)"):
    return [header, *(f"A,{time},{kw / 2}" for time, kw in HALVES), *(f"B,{time},1" for time, _ in HALVES)]


LAYOUTS = {
    "kW": ["time,A (kW),B [kW],B (kvar)", *(f"{time},{kw},2,1" for time, kw in HALVES)],
    "mixed units": ["Time,A_W,B_kWh", *(f"{time},{kw * 1000},1" for time, kw in HALVES)],
    "title": ["Consumption in Wh", "Date;Time;A;B", *(f"{t.replace(' ', ';')};{kw * 500};1000" for t, kw in HALVES)],
    "row of units": [",time,A,B", ",,MW,kW", *(f"{n},{time},{kw / 1000:.4f},2" for n, (time, kw) in enumerate(HALVES))],
    "a day that repeats": ["time,A (kWh),B (kWh)", *(f"{time[-5:]},{kw / 2},1" for time, kw in HALVES)],
    "registers": [
        "time,A (kWh),B (kWh)",
        *(f"{datetime(2026, 1, 14) + timedelta(hours=h)},{9000 + h * (h + 1) // 2},{70 + 2 * h}" for h in range(49)),
    ],
    "units spelt apart": ["Time,A (kilowatts),B K Wh", *(f"{time},{kw},1" for time, kw in HALVES)],
    "long": long(),
    "long, with a row twice": [*long(), long()[5]],
    "long, with any name for the ids": long("Who,Time,KWH/hh (per half hour)"),
    "a row for each meter and day": [
        "Energy in kWh",
        ",".join(["Customer", "Date", *(f"{n // 2 % 24}:{n % 2 * 30:02}" for n in range(1, 49))]),
        ",".join(["A", "2026-01-14", *(str(kw / 2) for _, kw in HALVES)]),
        ",".join(["B", "2026-01-14", *["1"] * 48]),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(meters, layout):
    assert meters(LAYOUTS[layout]).kw == RIGHT


@pytest.mark.parametrize(
    ("header", "row", "where", "names"),
    [
        ("Site,Time,A (kW),B (kW)", "{site},{time},{kw},2", {"Site": "7"}, "AB"),
        ("Site,Time,A (kW)", "{site},{time},{kw}", {"Site": "7"}, "A"),
        ("Site,Meter,Time,kW", "{site},A,{time},{kw}", {"Site": "7"}, "A"),
        ("Site,Who,Time,kW", "{site},A,{time},{kw}", {"Site": "7"}, "A"),
        ("Site,Who,Time,kW", "{site},A,{time},{kw}\n{site},B,{time},2", {"Site": "7"}, "AB"),
        ("Site,Meter,Time,kW", "{site},A,{time},{kw}\n{site},B,{time},2", {"Site": "7", "Meter": "A"}, "A"),
    ],
)
def test_a_column_of_where_names_no_meters(tmp_path, header, row, where, names):
    rows = (row.format(site=site, time=time, kw=kw + site - 7) for site in (7, 8) for time, kw in HALVES)
    (tmp_path / "in.csv").write_text("\n".join([header, *rows, ""]))
    run = Timeline(datetime(2026, 1, 14, tzinfo=ZoneInfo("UTC")), 3_600_000_000, 24)
    found = read_meters(tmp_path / "in.csv", run, MeterKeys(where=where), known=("a", "b", *["7"] * (len(where) == 1)))
    assert found.kw == {name: RIGHT[name] for name in names}


@pytest.mark.parametrize("between", [" ", ","])
def test_columns_named_by_bus_numbers_and_a_unit_by_setting(meters, between):
    buses = list(map(str, range(1, 34)))
    lines = [
        ",".join([f"Date{between}Time", *buses]),
        *(",".join([t.replace(" ", between), *buses]) for t, _ in HALVES),
    ]
    with pytest.raises(InputError, match=r"meters\.unit"):
        meters(lines)
    found = meters(lines, "2026-02-14", unit="kWh", shift_days=31)
    assert {name: kw[0] for name, kw in found.kw.items()} == {bus: 2 * int(bus) for bus in buses}


def test_a_missing_value_is_named_by_meter_and_line(meters):
    lines = long()
    lines[60] = lines[60].removesuffix("1") + "-9999"
    with pytest.raises(InputError, match=r"line 61, column B.*missing"):
        meters(lines)
    assert meters(lines, steps=5).kw["B"].tolist() == [2] * 5
    with pytest.raises(InputError, match="column B: no value for 2026-01-14 23:30"):
        meters(long()[:-1])


def test_the_hour_that_comes_twice(meters):
    hours = list(enumerate([0, 1, 2, *range(2, 24)]))
    rows = [f"2026-10-25 {h}:00,{name},{n % 7}" for n, h in hours for name in (17, 18)]
    found = meters(["time,bus,kWh", *rows], "2026-10-25", 25)
    assert found.kw["17"].tolist() == found.kw["18"].tolist() == [n % 7 for n in range(25)]


def test_rows_that_contradict_each_other(meters):
    with pytest.raises(InputError, match="another value"):
        meters([*LAYOUTS["kW"], "2026-01-14 03:00,4,9,1"])

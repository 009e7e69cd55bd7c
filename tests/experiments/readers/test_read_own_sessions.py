"""Sessions in other people's layouts, and the rules that bring them into a run."""
# ruff: noqa: E501

import io
import json
import zipfile
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pandas as pd
import pytest
from conftest import prepare

from evcoord.experiments import InputError, Scenario, run
from evcoord.experiments.inputs.description import describe
from evcoord.experiments.readers import read_sessions
from evcoord.experiments.readers.table import limits
from evcoord.experiments.scenario.file_keys import SessionKeys
from evcoord.experiments.store.export import as_csv

# Every layout holds these two stays, in Oslo's winter time.
ARRIVALS = ["2026-01-14 17:30Z", "2026-01-15 07:00Z"]
DEPARTURES = ["2026-01-15 06:00Z", "2026-01-15 09:15Z"]
ONE, TWO = "2026-01-14 18:30,2026-01-15 07:00", "2026-01-15 08:00,2026-01-15 10:15"
LAYOUTS = {
    "plain": f"Start,End,kWh\n{ONE},12.5\n{TWO},8",
    "title, totals and a footer": f"Report, January\nMade 2026-02-01 09:00 UTC\n\nPlug-in time,Plug-out time,Energy (kWh)\n{ONE},12.5\n{TWO},8\nTotal,,20.5\n,,20.5\nSource: us, 2026",
    "states of charge with no battery": f"Start,End,Energy (kWh),SOC arrival\n{ONE},12.5,83\n{TWO},8,35",
    "a row of units": f"Start,End,Energy\n,,Wh\n{ONE},12500\n{TWO},8000",
    "a unit in words": f"Start,End,El K Wh\n{ONE},12.5\n{TWO},8",
    "a name over two lines": f'Start,End,"Energy\n(Wh)"\n{ONE},12500\n{TWO},8000',
    "Wh with no unit": f"STARTTIME,STOPTIME,TOTALENERGY\n{ONE},12500\n{TWO},8000",
    "thousands marks": f'Start,End,energy_wh\n{ONE},"12,500.0"\n{TWO},"8,000"',
    "units in cells": f"Start,End,Energy\n{ONE},12.5 kWh\n{TWO},8 kWh",
    "meter readings": f"startTimestamp,stopTimestamp,meterStart,meterStop\n{ONE},100000,112500\n{TWO},5,8005",
    "German": "Ladebeginn;Ladeende;Verbrauch [kWh]\n14.01.2026 18:30;15.01.2026 07:00;12,5\n15.01.2026 08:00;15.01.2026 10:15;8",
    "French": "Date de début\tHeure de début\tDurée (min)\tÉnergie (Wh)\n14/01/2026\t18:30\t750\t12 500\n15/01/2026\t08:00\t135\t8 000",
    "American": "Start Date,Total Duration (hh:mm:ss),Charging Time (hh:mm:ss),Energy (kWh)\n1/14/2026 6:30 PM,12:30:00,2:00:00,12.5\n1/15/2026 8:00 AM,2:15:00,1:00:00,8",
    "spelt durations": "Start,Duration,kWh\n2026-01-14 18:30,12h 30m,12.5\n2026-01-15 08:00,PT2H15M,8",
    "one date": "Date,Start time,End time,kWh\n2026-01-14,18:30,07:00,12.5\n2026-01-15,8:00,10:15,8",
    "epoch": "connect_ts,disconnect_ts,kwh\n1768411800,1768456800,12.5\n1768460400,1768468500,8",
    "serial": "Start,End,kWh\n46036.77083333,46037.29166667,12.5\n46037.33333333,46037.42708333,8",
    "serial apart": "StartDate,StartTime,EndDate,EndTime,kWh\n46036,0.77083333,46037,0.29166667,12.5\n46037,0.33333333,46037,0.42708333,8",
    "UTC in the header": "UTCStart,UTCStop,Start (local),kWh\n2026-01-14 17:30,2026-01-15 06:00,2026-01-14 18:30,12.5\n2026-01-15 07:00,2026-01-15 09:15,2026-01-15 08:00,8",
    "a zone column": "Start,Start Time Zone,End,End Time Zone,kWh\n2026-01-14 09:30,PST,2026-01-14 22:00,PST,12.5\n2026-01-14 23:00,PST,2026-01-15 01:15,PST,8",
    "a zone column beside offsets": "Start,End,Time_Zone,kWh\n2026/01/14 17:30:00+00,2026/01/15 06:00:00+00,MST,12.5\n2026/01/15 07:00:00+00,2026/01/15 09:15:00+00,MST,8",
    "plug times before charge times": f"Charge start,Charge end,Connection Start,Connection End,kWh\n{TWO},{ONE},12.5\n{ONE},{TWO},8",
    "JSON lines": '{"start": 1768411800000, "end": 1768456800000, "kwh": 12.5}\n{"start": 1768460400000, "end": 1768468500000, "kwh": 8}',
}  # fmt: skip


@pytest.fixture
def read(tmp_path):
    def read(content, **keys):
        (tmp_path / "in").write_bytes(content.encode() if isinstance(content, str) else content)
        zone = ZoneInfo("Europe/Oslo")
        return read_sessions(tmp_path / "in", zone=zone, buses=["2"], efficiency=1, keys=SessionKeys(**keys))

    return read


def assert_the_two_stays(found):
    assert found.frame.arrival.tolist() == list(map(pd.Timestamp, ARRIVALS))
    assert found.frame.departure.tolist() == list(map(pd.Timestamp, DEPARTURES))
    assert found.frame.energy_kwh.tolist() == [12.5, 8]
    assert found.unusable.empty


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    assert_the_two_stays(read(LAYOUTS[layout]))


def test_columns_are_mapped(read):
    text = "Lista\nDzień;Godz;Ile;Prąd\n14.01.2026;18:30;12,5;12,5\n15.01.2026;08:00;2,25;8".encode("cp1250")
    columns = {"arrival": ["dzień", "Godz"], "duration": "Ile", "energy_kwh": "prąd"}
    assert_the_two_stays(read(text, columns=columns, duration_unit="hours", encoding="cp1250"))


def test_typed_cells_of_a_workbook(read):
    rows = [
        ["Export"],
        ["Session ID", "Start date", "Start time", "Duration", "Energy (kWh)", "Max power (kW)"],
        [7, date(2026, 1, 14), time(18, 30), timedelta(hours=12.5), 12.5, 3.125],
        [8, datetime(2026, 1, 15), time(8), timedelta(hours=2.25), "8,0", "7,4"],
        ["Total", None, None, None, "=SUM(E3:E4)"],
    ]
    found = read(workbook(About=[["Read me"]], Data=rows))
    assert_the_two_stays(found)
    assert found.frame[["session", "max_kw", "line"]].to_numpy().tolist() == [["7", 3.125, 3], ["8", 7.4, 4]]
    with pytest.raises(InputError, match=r"set sessions\.sheet to one of: A, B"):
        read(workbook(A=rows, B=rows))
    assert_the_two_stays(read(workbook(A=rows[:3], B=rows), sheet="b"))


def test_typed_columns_of_parquet(read):
    start, end = pd.to_datetime(ARRIVALS).tz_convert("Asia/Tokyo"), pd.to_datetime(DEPARTURES)
    table = pd.DataFrame({"start": start, "duration": end - start, "kWh": [12.5, 8], "tags": [[1], []]})
    assert_the_two_stays(read(table.to_parquet()))


def test_acn_data(read):
    stated = [{"requestedDeparture": f"Thu, 15 Jan 2026 0{hour}:00:00 GMT", "kWhRequested": 40} for hour in (3, 5)]
    items = [
        {
            "connectionTime": f"{pd.Timestamp(arrival):%a, %d %b %Y %H:%M:%S} GMT",
            "disconnectTime": f"{pd.Timestamp(departure):%a, %d %b %Y %H:%M:%S} GMT",
            "doneChargingTime": None,
            "kWhDelivered": kwh,
            "timezone": "America/Los_Angeles",
            "userID": user,
            "userInputs": inputs,
        }
        for arrival, departure, kwh, user, inputs in zip(
            ARRIVALS, DEPARTURES, (12.5, 8), ("007", None), (stated, None), strict=True
        )
    ]
    found = read(json.dumps({"_meta": {"site": "x"}, "_items": items}))
    assert_the_two_stays(found)
    assert found.frame.stated_departure.tolist() == [pd.Timestamp("2026-01-15 05:00Z"), pd.Timestamp(DEPARTURES[1])]
    assert found.frame.ev[0] == "007"


@pytest.mark.parametrize(
    ("text", "setting"),
    [
        ("Start,End,kWh\n05/09/2018 10:00,05/09/2018 11:00,5", "sessions.date_order"),
        (f"Start,End,Energy\n{ONE},400", "sessions.energy_unit"),
        (f"Start,End,Energy (kWh)\n{ONE},12500", "sessions.energy_unit"),
        (f"Start,End,Energy (Wh)\n{ONE},12.500", "sessions.decimal"),
        (f'Start,End,Energy (Wh)\n{ONE},"12,500"', "sessions.decimal"),
        (f"Start,End,Energy used,Energy delivered\n{ONE},5,6", "sessions.columns.energy_kwh"),
        (f"Alpha,Omega,kWh\n{ONE},5", "sessions.columns.arrival"),
        ("Start,End,kWh\n2026-01-14,2026-01-15,5", "sessions.columns.arrival"),
        ("Start,Duration,kWh\n2026-01-14 18:30,90,5", "sessions.duration_unit"),
        (f"Start (EST),End (EST),kWh\n{ONE},5", "sessions.zone"),
        (f"All times in UTC\nStart,End,kWh\n{ONE},5", "sessions.zone"),
        (f"Start,End,kWh\n{ONE},5\n{ONE},x\n{TWO},-1\n{TWO},-2", "sessions.bad_rows"),
        (f"Start,End,kWh,Node ID\n{ONE},5,99", "not a bus"),
    ],
)
def test_doubt_names_the_setting(read, text, setting):
    with pytest.raises(InputError, match=setting):
        read(text)


def test_limits_are_checked_before_unpacking(read, monkeypatch):
    with zipfile.ZipFile(file := io.BytesIO(workbook(A=[["Start"]])), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", " " * 200_000)
    with zipfile.ZipFile(shared := io.BytesIO(workbook(A=[["Start"]])), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("texts.xml", f"<sst><si>{'x' * 1000}</si></sst>")
        archive.writestr("cells.xml", "<sheetData>" + '<row><c r="A1" t="s"><v>0</v></c></row>' * 200)
    book = openpyxl.Workbook()
    book.active["ZZ1000000"] = 1
    book.save(far := io.BytesIO())
    monkeypatch.setitem(limits.MOST, "bytes once unpacked", 100_000)
    monkeypatch.setitem(limits.MOST, "bytes", 50_000)
    for content, what in (
        (file.getvalue(), "bytes once unpacked"),
        (pd.DataFrame({"a": ["x" * 1000] * 200}).to_parquet(), "200,000 bytes once unpacked"),
        (shared.getvalue(), "bytes once unpacked"),
        (far.getvalue(), "702,000,000 cells"),
        ("a," * 3000 + "\n1,2", "3,001 columns"),
        ("a" * 50_001, "50,001 bytes"),
    ):
        with pytest.raises(InputError, match=f"{what}, and the limit is"):
            read(content)


LOG = """Session ID,User ID,Station,Start,End,kWh
a,ann,north,2019-10-26 18:00,2019-10-27 07:00,10
b,ann,south,2019-10-26 19:00,2019-10-26 20:00,20
c,=cmd(),north,2019-10-26 21:00,NA,4
d,bob,north,2019-07-01 18:00,2019-07-01 22:00,7
d,bob,north,2019-07-01 18:00,2019-07-01 22:00,7
e,bob,south,2019-07-02 02:00,2019-07-02 03:00,0
f,eve,south,2019-07-03 12:00,2019-07-03 12:01,50
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    base = {"fleet.sessions": tmp_path / "log.csv", "time.zone": "Europe/Oslo", "time.start": "2019-10-26T12:00"}
    base |= {"output": {"baseline": False, "optimum": False, "report": False}}
    return lambda **keys: Scenario("two-stage", base | {key.replace("__", "."): value for key, value in keys.items()})


def stays(inputs):
    return {one.id: (one.arrival_us / 3.6e9, one.departure_us / 3.6e9, one.max_kw) for one in inputs.setup.sessions}


def test_a_log_runs_with_every_kwh_accounted_for_and_repeats(scenario, tmp_path):
    first = run(scenario(policy__allocator="proportional", policy__scheduler="llf"), out=tmp_path / "r")
    total = "98.00 kWh (7 rows) in the file = 30.00 kWh (2 rows) in the run + 7.00 kWh (2 rows) outside it + 61.00 kWh"
    assert any(total in note for note in first.summary["notes"])
    assert first.summary["energy_kwh"] == pytest.approx(30)
    assert first.sessions.ev.nunique() == 2
    left = pd.read_csv(tmp_path / "r/left_out.csv").set_index("line")
    assert left.energy_kwh.to_dict() == {4: 4, 5: 7, 6: 7, 7: 0, 8: 50}
    assert ["empty" in left.reason[4], "line 5" in left.reason[6], "3,000.0 kW" in left.reason[8]] == [True] * 3
    assert "=cmd()" in left.row[4]
    (tmp_path / "log.csv").unlink()
    pd.testing.assert_frame_equal(run(tmp_path / "r/scenario.toml").sessions, first.sessions)


def test_check_shows_how_the_file_was_read(scenario):
    shown = {topic.strip(): fact for topic, fact in describe(prepare(scenario()))}
    assert "arrival = Start" in shown["columns"]
    assert (shown["units"][:13], shown["zone"][:11], shown["rows left out"][0]) == ("energy in kWh", "Europe/Oslo", "3")
    assert shown["dates"] == "2019-07-01 18:00+02:00 to 2019-10-27 07:00+01:00"


@pytest.mark.parametrize(
    ("keys", "ratings"),
    [
        ({}, [7.4, 22]),
        ({"sessions__max_kw": 3.7}, [3.7, 3.7]),
        ({"sessions__max_kw": 3.7, "sessions__low_rating": "raise"}, [3.7, 22]),
        ({"sessions__low_rating": "leave-out"}, [7.4]),
    ],
)
def test_ratings(scenario, keys, ratings):
    assert [kw for *_, kw in stays(prepare(scenario(**keys))).values()] == ratings


def test_shifted_stays_keep_their_clock_time_and_length(scenario):
    # The night of the clock change has 14 hours from 18:00 to 07:00.
    assert stays(prepare(scenario(time__start="2020-01-01T12:00", sessions__shift_days=67)))["a"][:2] == (6, 20)


def test_folding(scenario):
    folded = prepare(scenario(time__start="2026-01-14T12:00", sessions__fold=True))
    assert {name: stay[0] for name, stay in stays(folded).items()} == {"a": 6, "b": 7, "d": 6, "e": 14}
    assert {one.ev for one in folded.setup.sessions if one.id in "de"} == {"bob@2019-07-01"}
    assert stays(prepare(scenario(time__start="2026-01-14T12:00", time__hours=40, sessions__fold=True))) == stays(
        folded
    )
    assert set(stays(prepare(scenario(sessions__fold=True, sessions__last_day="2019-07-01")))) == {"d"}
    assert set(stays(prepare(scenario(sessions__fold=True, sessions__days="weekends")))) == {"a", "b"}
    assert len({one.ev for one in prepare(scenario(sessions__fold=True, sessions__size=2)).setup.sessions}) == 2
    with pytest.raises(InputError, match="only 3 EVs"):
        prepare(scenario(sessions__fold=True, sessions__size=4))


def test_buses_follow_the_seed_and_the_list(scenario):
    def nodes(**keys):
        return tuple(one.node for one in prepare(scenario(**keys)).setup.sessions)

    assert nodes(seed=1) == nodes(seed=1) != nodes(seed=2)
    assert nodes(fleet__home_buses=[18]) == (17, 17)


def test_an_empty_run_gives_the_fix(scenario):
    with pytest.raises(InputError, match=r'time.start = "2019-10-26T12:00".*sessions.shift_days = 10\b'):
        prepare(scenario(time__start="2019-11-05T12:00"))


@pytest.mark.parametrize("text", ["=1+1", " +1", "-1+1", "@SUM(A1)", "\t=1", "a;=1+1", "a\n=1+1", '"=1'])
def test_exported_text_is_no_formula_however_it_is_split(text):
    written = as_csv(pd.DataFrame({text: [text]})).decode()
    cells = written.translate(str.maketrans(";\t\r\n", ",,,,")).split(",")
    assert [cell for cell in cells if cell.strip('" ').startswith(tuple("=+-@"))] == []

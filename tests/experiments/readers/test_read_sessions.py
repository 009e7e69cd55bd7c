from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from evcoord.experiments.errors import InputError
from evcoord.experiments.readers import read_sessions

HEADER = "session,ev,bus,arrival,departure,energy_kwh,max_kw"
STAY = "2026-01-14 18:00,2026-01-15 07:00"


@pytest.fixture
def read(tmp_path):
    def read(*lines, name="in.csv"):
        (tmp_path / "in.csv").write_text("\n".join(lines))
        return read_sessions(tmp_path / name, zone=ZoneInfo("Europe/Oslo"), buses=["2", "18"], efficiency=0.8)

    return read


def test_a_native_file(read):
    found = read(HEADER, f"007,NA,18.0,{STAY},0,7.4")
    row = found.frame.iloc[0]
    assert row[["session", "ev", "bus", "preference"]].tolist() == ["007", "NA", "18", ""]
    assert row[["energy_kwh", "max_kw", "line"]].tolist() == [0, 7.4, 2]
    assert row.arrival == pd.Timestamp("2026-01-14 17:00Z")
    assert row.departure == row.stated_departure == pd.Timestamp("2026-01-15 06:00Z")
    assert found.frame.arrival.dtype == "datetime64[us, UTC]"
    assert row[["battery_kwh", "soc_arrival"]].isna().all()
    assert found.notes == ()


def test_optional_columns_row_by_row(read):
    frame = read(
        "bus,arrival,departure,max_kw,energy_kwh,battery_kwh,soc_arrival,soc_requested,preference,stated_departure",
        f"2,{STAY},7,,40,0.25,0.75,Cost,2026-01-15 08:00",
        f"2,{STAY},7,3",
    ).frame
    assert frame.energy_kwh.tolist() == [25, 3]
    assert frame.session.tolist() == frame.ev.tolist() == ["2", "3"]
    assert frame.preference.tolist() == ["cost", ""]
    assert frame.stated_departure.dt.hour.tolist() == [7, 6]


def test_all_problems_come_at_once(read):
    with pytest.raises(InputError) as caught:
        read(
            HEADER + ",soc_arrival,preference",
            f"a,a,99,{STAY},-5,0",
            f"a,b,2,{STAY},nan,7,80,fast",
            "c,c,2,2026-01-14 18:00,2026-01-14 18:00,inf,7",
            "d,b,2,2026-01-14 19:00,2026-01-14 20:00,1,7",
            "e,b,2,2026-01-14 21:00,2026-01-14 22:00,1,7",
            "f,b,2,2026-01-15 07:00,2026-01-15 08:00,1,7",
            "g,g,2,,soon,1,",
        )
    columns = {
        2: "bus energy_kwh max_kw",
        3: "session energy_kwh soc_arrival preference",
        4: "departure energy_kwh",
        5: "arrival",
        6: "arrival",
        8: "arrival departure max_kw",
    }
    assert sorted(problem.split("in.csv, ")[1].split(":")[0] for problem in caught.value.problems) == sorted(
        f"line {line}, column {column}" for line, names in columns.items() for column in names.split()
    )
    assert str(caught.value).count("overlaps its stay on line 3") == 2


@pytest.mark.parametrize("column", ["arrival", "energy_kwh", "session"])
def test_a_misspelt_column_is_one_problem(read, column):
    with pytest.raises(InputError, match=f"did you mean {column}") as caught:
        read(HEADER.replace(column, column[:-1]), f"a,a,2,{STAY},1,7")
    assert len(caught.value.problems) == 1


@pytest.mark.parametrize(("name", "cause"), [("other.csv", "no such file"), (".", "folder")])
def test_what_is_not_a_file(read, name, cause):
    with pytest.raises(InputError, match=cause):
        read(name=name)


@pytest.mark.parametrize(
    ("day", "arrival", "departure", "minutes"),
    [("10-25", "02:40", "02:10", 30), ("10-25", "02:10", "02:40", 30), ("03-29", "02:30", "04:00", 30)],
)
def test_stays_at_a_clock_change_are_noted(read, day, arrival, departure, minutes):
    found = read(HEADER, f"a,a,2,2026-{day} {arrival},2026-{day} {departure},1,7")
    assert (found.frame.departure - found.frame.arrival)[0] == pd.Timedelta(minutes=minutes)
    assert "line 2, column arrival" in found.notes[0]

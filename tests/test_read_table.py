import csv
import io
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evcoord.experiments.errors import InputError
from evcoord.experiments.readers.decimals import read_numbers
from evcoord.experiments.readers.table import read_table
from evcoord.experiments.readers.times import read_times
from evcoord.experiments.readers.zones import to_us

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=50)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "in.csv"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ("ev", "max_kw"))

    return read


def numbers(read, *cells):
    table = read("ev;max_kw\n" + "\n".join(f"a;{cell}" for cell in cells))
    values, _ = read_numbers(table, ["max_kw"])
    table.problems.raise_any()
    return values["max_kw"].tolist()


def times(read, *cells, zone=UTC):
    table = read("ev;max_kw\n" + "\n".join(f"{cell};1" for cell in cells))
    found = read_times(table, ["ev"], zone)["ev"]
    table.problems.raise_any()
    return found


@seeded
@given(
    rows=st.lists(st.tuples(*[st.text('07e.,;|"\té€NA x', min_size=1).map(str.strip).filter(bool)] * 2), min_size=1),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_cells_survive_any_way_of_saving(read, rows, separator, encoding, newline):
    out = io.StringIO()
    csv.writer(out, delimiter=separator, lineterminator=newline).writerows([["Title"], [], [" EV", "Max kW"], *rows])
    table = read(out.getvalue().encode(encoding))
    assert list(zip(table["ev"], table["max_kw"], strict=True)) == rows
    assert table.lines.tolist() == list(range(4, 4 + len(rows)))


def test_a_stray_byte_spoils_no_other_name(read):
    table = read("ev,max_kw\nZoë,1\n".encode() + b"Ren\xe9,2\n")
    assert table["ev"].tolist() == ["Zoë", "René"]
    assert "Windows-1252" in table.notes[0]


def test_rows_keep_their_lines(read):
    table = read('sep=;\nCars, by day\nev;max_kw;\n007;1\n;;\n"a\nb" ; 2\nev;max_kw;\nNA\n')
    assert table["ev"].tolist() == ["007", "a\nb", "NA"]
    assert table.lines.tolist() == [4, 6, 9]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("ev,max_kw\n\n", "no rows"),
        ("ev,max_kw\na,7,4\n", "line 2: more cells"),
        ('ev,max_kw\na,"1\nb,2\n', "line 2: .* quotes"),
        ("ev,max_kw,EV\na,1,b\n", "ev appears more than once"),
        (b"PK\x03\x04\x14\x00", "not a text file"),
    ],
)
def test_broken_files_are_refused(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["7,4", "1,234"], [7.4, 1.234]),
        (["7.4", "1,234"], [7.4, 1234]),
        (["7,4", "1.234"], [7.4, 1234]),
        (["1.234", "2"], [1.234, 2]),
        (["0,125", "1.234,5", "1 000", "\u22122", "1E-3"], [0.125, 1234.5, 1000, -2, 0.001]),
    ],
)
def test_a_column_settles_its_decimal_mark(read, cells, values):
    assert numbers(read, *cells) == values


@pytest.mark.parametrize("cell", ["1,234", "inf", "1e999", "7 kW", "1_0", "1,2,3", "."])
def test_doubtful_numbers_are_refused(read, cell):
    with pytest.raises(InputError, match="line 2, column max_kw"):
        numbers(read, cell, "2")


@seeded
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False)), st.sampled_from(".,"))
def test_numbers_round_trip(read, values, mark):
    values = [0.5, *values]
    assert numbers(read, *(repr(value).replace(".", mark) for value in values)) == values


@pytest.mark.parametrize(
    "cell",
    [
        *("2026-01-14T18:30", "2026-01-14 18:30:00,000Z", "2026-01-14T13:00-0530", "2026-01-14 19:30:00 +01"),
        *("20260114T183000Z", "2026/1/14 18:30", "2026.01.14 18:30", "14.01.2026 18.30", "1/14/26 6:30 PM"),
        *("14-Jan-2026 18:30", "Wed, January 14th, 2026 6:30 pm", "2026-01-14 18:30 UTC"),
    ],
)
def test_spellings_of_one_time(read, cell):
    assert times(read, cell).first_us[0] == to_us(datetime(2026, 1, 14, 18, 30, tzinfo=UTC))


@pytest.mark.parametrize(
    "cell",
    ["2026-02-30 08:00", "2026-01-14 24:01", "2026-01-14 13:00 pm", "2026-01-14 08:00 CET", "46036.5", "26-01-14 8:00"],
)
def test_what_is_not_a_time_is_refused(read, cell):
    with pytest.raises(InputError, match=r"line 2.*not a date and time"):
        times(read, cell)


def test_the_file_must_settle_day_and_month(read):
    assert times(read, "01/02/2026 0:00", "13/02/2026 0:00").first_us[0] == to_us(datetime(2026, 2, 1, tzinfo=UTC))
    assert times(read, "01/02/2026 0:00", "01/13/2026 0:00").first_us[0] == to_us(datetime(2026, 1, 2, tzinfo=UTC))
    for cells in (["01/02/2026 0:00"], ["13/02/2026 0:00", "02/13/2026 0:00"]):
        with pytest.raises(InputError, match="day or the month"):
            times(read, *cells)


@seeded
@given(
    st.datetimes(datetime(1990, 1, 1), datetime(2100, 1, 1), timezones=st.just(UTC)),
    st.sampled_from(["Europe/Oslo", "America/Santiago", "Australia/Lord_Howe"]).map(ZoneInfo),
    st.integers(-720, 840),
)
def test_times_round_trip(read, time, zone, offset_minutes):
    local = time.astimezone(zone)
    with_offset = time.astimezone(timezone(timedelta(minutes=offset_minutes)))
    found = times(read, with_offset.isoformat(), local.replace(tzinfo=None), zone=zone)
    assert found.first_us[0] == (found.second_us if local.fold else found.first_us)[1] == to_us(time)

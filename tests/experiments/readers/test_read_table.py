import csv
import io
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evcoord.experiments.errors import InputError
from evcoord.experiments.readers.table import delimited
from evcoord.experiments.readers.table.decimals import read_numbers
from evcoord.experiments.readers.table.reader import read_table
from evcoord.experiments.readers.times.file_zone import Clock
from evcoord.experiments.readers.times.parser import read_times
from evcoord.experiments.readers.times.zones import to_us
from evcoord.experiments.scenario.file_keys import FileKeys

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=50)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "in.csv"

    def read(content, **keys):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(path, ("ev", "max_kw"), "sessions", FileKeys(**keys))
        table.refuse_misfits()
        return table

    return read


def numbers(read, *cells, **keys):
    table = read("ev;max_kw\n" + "\n".join(f"a;{cell}" for cell in cells), **keys)
    values, _ = read_numbers(table, ["max_kw"])
    table.problems.raise_any()
    return values["max_kw"].tolist()


def times(read, *cells, zone=UTC, **keys):
    table = read("ev;max_kw\n" + "\n".join(f"{cell};1" for cell in cells), **keys)
    found = read_times(table, ["ev"], Clock(zone, "", stated=False))["ev"]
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


def test_stray_controls_and_wide_digits_do_no_harm(read):
    assert numbers(read, *["2"] * 20, "\x1b[31m7.5\x1b[0m", "3\x00", "\uff17.\uff15")[20:] == [7.5, 3, 7.5]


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
        (b"PK\x03\x04\x14\x00", "workbook is damaged"),
        (b"PAR1\x00", "Parquet file cannot be read"),
        (b"\x80\x04\x95\x00\x01", "not a text file"),
        (b"\x1f\x8b\x08", "unpack it"),
        ("<!DOCTYPE html><p>Sign in", "web page"),
        ('{"_items": [{"ev": 1},', "not valid JSON"),
        ("{}", "no list of records"),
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
        *("Wed, 14 Jan 2026 18:30:00 GMT", "Wed Jan 14 18:30:00 UTC 2026", "18:30 14/01/2026", "14 janv. 2026 18h30"),
        *("14. Januar 2026 um 18:30 Uhr", "14 de enero de 2026 18:30", "2026年1月14日 18:30", "14JAN2026 18:30"),
        *("2026-01-14 19:30 CET", "2026-01-14 19:30 (CET)", "1/14/2026 10:30 AM PST", "2026-01-14 20:30 GMT+2"),
        *("2026-01-14T19:30+01:00[Europe/Oslo]", "202601141830", "20260114183000", "2026-01-14 - 18:30"),
        *("1768415400", "1768415400000", "1768415400.0", "1768415400000000000", "46036.7708333333", "46036,7708333"),
    ],
)
def test_spellings_of_one_time(read, cell):
    assert times(read, cell).first_us[0] == to_us(datetime(2026, 1, 14, 18, 30, tzinfo=UTC))


@pytest.mark.parametrize(
    "cell",
    ["2026-02-30 08:00", "2026-01-14 24:01", "2026-01-14 13:00 pm", "2026-01-14 08:00+15", "123456", "14 jui 2026"],
)
def test_what_is_not_a_time_is_refused(read, cell):
    with pytest.raises(InputError, match=r"line 2.*not a date and time"):
        times(read, cell)


@pytest.mark.parametrize(
    ("cell", "setting"),
    [("26-01-14 8:00", "date_order"), ("2026-07-14 08:00 CET", "zone"), ("2026-01-14 08:00 CST", "zone")],
)
def test_a_time_with_two_meanings_names_the_setting(read, cell, setting):
    with pytest.raises(InputError, match=f"line 2.*set sessions.{setting}"):
        times(read, cell)


@seeded
@given(
    st.lists(st.datetimes(datetime(2002, 1, 1), datetime(2060, 1, 1)), min_size=1, max_size=5),
    st.sampled_from(
        [
            *(("day-first", date) for date in ("%d/%m/%Y", "%d.%m.%y", "%d-%m-%y", "%a, %d %b %Y", "%Y%m%d")),
            *(("month-first", date) for date in ("%m/%d/%Y", "%m-%d-%y", "%B %d, %Y", "%Y-%m-%d")),
            ("year-first", "%y/%m/%d"),
        ]
    ),
    st.sampled_from([" %H:%M:%S", "T%H:%M:%S", ", %I:%M:%S %p", " %H.%M.%S", "  %H:%M:%S.000"]),
)
def test_any_spelling_of_any_time(read, moments, date, clock):
    found = times(read, *(moment.strftime(date[1] + clock) for moment in moments), date_order=date[0])
    assert found.first_us.tolist() == [to_us(moment.replace(microsecond=0, tzinfo=UTC)) for moment in moments]


@seeded
@given(st.lists(st.text("0123456789-/.:+ TZapmJan٣²", max_size=25), min_size=1, max_size=3))
def test_other_text_is_a_time_or_is_refused(read, cells):
    try:
        found = times(read, *cells)
    except InputError as error:
        assert "line" in str(error)
    else:
        assert found.valid.tolist() == [cell.strip() not in ("", "-", "--", "na") for cell in cells]


@seeded
@given(st.lists(st.lists(st.sampled_from(["", "a", " b ", '"c,d"', ' "e,f"', '"g""h"', '"i\nj"', '5"']), max_size=3)))
def test_long_files_are_split_like_short_ones(read, rows):
    text = "ev,max_kw\n" + "".join(",".join(row) + "\n" for row in rows) + "x,1\n" * 25

    def outcome(quick_from):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(delimited, "_QUICK_FROM", quick_from)
            try:
                table = read(text)
            except InputError as error:
                return str(error)
        return list(zip(table.lines, table["ev"], table["max_kw"], strict=True))

    assert outcome(0) == outcome(10**9)


def test_a_setting_settles_the_decimal_mark(read):
    assert numbers(read, "1,234", decimal="comma") == [1.234]
    assert numbers(read, "1,234", "(2.5)", decimal="point") == [1234, -2.5]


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

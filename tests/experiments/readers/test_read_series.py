from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments.errors import InputError
from evcoord.experiments.readers import read_prices, read_shape


def timeline(start, steps, minutes=60):
    return Timeline(datetime.fromisoformat(start).replace(tzinfo=ZoneInfo("Europe/Oslo")), minutes * 60_000_000, steps)


@pytest.fixture
def prices(tmp_path):
    def prices(rows, *run, day=""):
        lines = [f"{day}{row}" for row in rows.split()]
        (tmp_path / "in.csv").write_text("\n".join(["time,price_per_kwh", *lines]))
        return read_prices(tmp_path / "in.csv", timeline(*run))

    return prices


def test_a_day_repeats_round_midnight(prices):
    found = prices("22:00,-0.1 7:00,0.3 14:00:00,0.6", "2026-01-14T06:00", 26)
    assert found.values.tolist() == [-0.1] + [0.3] * 7 + [0.6] * 8 + [-0.1] * 9 + [0.3]
    assert found.notes == ()


def test_a_step_takes_the_mean_over_time(prices):
    found = prices("00:00,1 00:15,5 24:00,5", "2026-01-14", 2)
    assert found.values.tolist() == [4, 5]
    assert "inside 1 of the 2 steps" in found.notes[0]


def test_a_shape(tmp_path):
    (tmp_path / "in.csv").write_text("time,load_pu\n24:00,-1\n00:30,2\n")
    assert read_shape(tmp_path / "in.csv", timeline("2026-01-14", 2)).values.tolist() == [0.5, 2]


@pytest.mark.parametrize(
    ("day", "values"), [("2026-03-29", [1, 1, 1, 1, 2, 2, 3, 3]), ("2026-10-25", [1, 1, 1, 1, 1, 2, 1, 2, 2, 2, 3])]
)
def test_clock_times_follow_the_wall_clock(prices, day, values):
    assert prices("00:00,1 02:30,2 04:00,3", day, len(values), 30).values.tolist() == values


@pytest.mark.parametrize(
    "rows", ["01:00,1 02:00,2 02:00,3 03:00,4", "03:00,4 02:00,3 02:00,2 01:00,1", "01:00Z,3 00:00Z,2 03:00,4 01:00,1"]
)
def test_the_repeated_hour(prices, rows):
    assert prices(rows, "2026-10-25T01:00", 4, day="2026-10-25T").values.tolist() == [1, 2, 3, 4]


def test_the_skipped_hour_may_be_listed_empty(prices):
    assert prices("00:00,0 01:00,1 02:00, 03:00,3", "2026-03-29", 3, day="2026-03-29T").values.tolist() == [0, 1, 3]


def test_uneven_dated_blocks(prices):
    found = prices("13T22:00,1 14T07:00,2 14T14:00,3", "2026-01-14T06:00", 9, day="2026-01-")
    assert found.values.tolist() == [1] + [2] * 7 + [3]
    assert "uneven blocks" in found.notes[0]


def test_a_market_that_moves_to_quarter_hours(prices):
    rows = [f"{hour:02}:00,1" for hour in range(8)]
    rows += [f"{hour:02}:{minute:02},{minute}" for hour in (8, 9, 10) for minute in (0, 15, 30, 45)]
    assert prices(" ".join(rows), "2026-01-14", 11, day="2026-01-14T").values.tolist() == [1] * 8 + [22.5] * 3


def test_daily_rows_over_a_long_day(prices):
    rows = " ".join(f"{day}T00:00,{day}" for day in range(20, 30))
    assert prices(rows, "2026-10-25", 26, day="2026-10-").values.tolist() == [25] * 25 + [26]


def test_faults_outside_the_run_do_no_harm(prices):
    rows = "00:00,1 01:00,2 01:00,2 02:00, 03:00,1 03:00,2 07:00,1"
    assert prices(rows, "2026-01-14", 2, day="2026-01-14T").values.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("day", "rows", "cause"),
    [
        ("2026-01-14", "00:00,1 01:00,1 02:00,1 04:00,1", "from 2026-01-14 03:00.* to 2026-01-14 04:00"),
        ("2026-01-14", "00:00,1 01:00,1 02:00,1", "covers .* to 2026-01-14 03:00"),
        ("2026-01-14", "01:00,1 02:00,1 03:00,1", "covers 2026-01-14 01:00"),
        ("2026-01-14", "00:00,1 02:00, 04:00,1", "line 3.*no value for 2026-01-14T02:00"),
        ("2026-01-14", "00:00,1 02:00,1 02:00,2", "line 4.*another value on line 3"),
        ("2026-01-14", "00:00,1", "one dated row"),
        ("2026-03-29", "00:00,1 01:00,1 02:00,1 03:00,1 04:00,1", "line 4.*does not exist"),
        ("2026-10-25", "00:00,1 01:00,1 02:00,1 03:00,1", r"from 2026-10-25 02:00\+01:00"),
        ("2026-10-25", "01:00,1 02:00,1 00:00,1 02:00,2 03:00,1", "not in order"),
    ],
)
def test_dated_faults_name_the_times(prices, day, rows, cause):
    with pytest.raises(InputError, match=cause):
        prices(rows, day, 4, day=f"{day}T")


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (" ".join(f"{hour}:00,1" for hour in range(12)), "from 12:00 to 00:00"),
        ("00:00,1 07:00,2 24:00,3", "another value"),
        ("00:00,1 07:00,2 25:00,3", "line 4.*not a clock time"),
        ("0.00,1 0.25,2", "line 2, column time"),
        ("00:00,1 07:00,", "line 3.*no value"),
    ],
)
def test_faults_in_a_repeating_day(prices, rows, cause):
    with pytest.raises(InputError, match=cause):
        prices(rows, "2026-01-14", 24)

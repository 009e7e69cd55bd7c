"""The schemes in use today, against their rules."""

import pytest

from evcoord.experiments import run

TOU = {"00:00": 0.3, "02:00": 0.1, "06:00": 0.3}


def test_timers_all_start_when_the_cheap_period_does(small):
    cars = [(f"ev{n}", 18, f"00:{10 * n:02}", "07:00", 1, 7) for n in range(6)]
    timed, free = (run(small(cars, TOU), allocator="unlimited", scheduler=name) for name in ("timer", "immediate"))
    assert set(timed.charging.start.dt.strftime("%H:%M:%S")) == {"02:00:00"}
    assert timed.summary["peak_kw"] - free.summary["peak_kw"] == pytest.approx(5 * 7)


def test_a_driver_overrides_a_timer_that_would_leave_the_car_short(small):
    result = run(small([("a", 18, "00:00", "02:15", 7, 7)], TOU), scheduler="timer")
    assert result.summary["sessions_short"] == 0
    assert f"{result.charging.start[0]:%H:%M}" == "01:13"


@pytest.mark.parametrize(("day", "hour"), [("14", 22), ("17", 17)])  # a Wednesday and a Saturday
def test_gb_smart_keeps_out_of_weekday_peaks_and_starts_at_random(small, tmp_path, day, hour):
    scenario = small([], time__start=f"2026-01-{day}T16:00")
    rows = [f"ev{n},18,2026-01-{day}T17:00,2026-01-{day}T23:59,1,7" for n in range(20)]
    (tmp_path / "sessions.csv").write_text("\n".join(["ev,bus,arrival,departure,energy_kwh,max_kw", *rows]))
    starts = run(scenario, scheduler="gb-smart").charging.groupby("session").start.min()
    delays_s = 60 * starts.dt.minute + starts.dt.second
    assert set(starts.dt.hour) == {hour}
    assert delays_s.min() < 150 and 450 < delays_s.max() <= 601


@pytest.mark.parametrize(("cars", "floor_kw"), [(1, 4.2), (2, 7.56), (3, 10.5), (4, 13.02), (10, 21.21)])
def test_dimming_stops_at_its_floor_although_the_limit_stays_broken(small, cars, floor_kw):
    fleet = [(f"ev{n}", 18, f"00:{n:02}", "08:00", 80, 11) for n in range(cars)]
    result = run(small(fleet, room_kw=1), allocator="dimming", scheduler="immediate")
    assert result.grid.ev_kw[2] == pytest.approx(floor_kw)
    assert result.summary["violations"] == 16


def test_an_envelope_left_unused_is_not_passed_on(small):
    cars = [("a", 18, "00:00", "08:00", 80, 11), ("b", 17, "04:00", "08:00", 80, 11)]
    result = run(small(cars, room_kw=10), allocator="envelopes", scheduler="llf")
    assert result.grid.ev_kw[[2, 12]].tolist() == pytest.approx([5, 10], abs=0.01)
    assert result.summary["violations"] == 0

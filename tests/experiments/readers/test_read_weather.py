"""Weather files and typical years, written here in their publishers' layouts.

The air is 1 °C for each hour of the file's own clock, plus a hundredth for each day of the month. The clocks and the
meaning of a stamp are from each format's manual.
"""

import json
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pvlib
import pytest

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments import InputError
from evcoord.experiments.readers import read_prices, read_shape
from evcoord.experiments.readers.series.reader import read_ambient
from evcoord.experiments.scenario.file_keys import SeriesKeys, ShapeKeys

YEARS = [2011, 2012, 2009, 2013, 2010, 2015, 2007, 2013, 2011, 2009, 2019, 2010]
HOURS = [datetime(2001, 1, 1) + timedelta(hours=n) for n in range(8760)]
TYPICAL = [time.replace(year=YEARS[time.month - 1]) for time in HOURS]
JULY = [time.replace(year=2026) for time in HOURS if time.month == 7]
REAL = Path(pvlib.__file__).parent / "data"


def air_c(time):
    return round(time.hour + time.day / 100, 2)


def sun(time):
    return {11: 400, 12: 800}.get(time.hour, 0)


def epw(times, place="Northby,-,XXX,made up,1,50,0,-5.0,10", per_hour=1):
    head = [f"LOCATION,{place}", "DESIGN CONDITIONS,0", "TYPICAL/EXTREME PERIODS,0", "GROUND TEMPERATURES,0"]
    head += ["HOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0", "COMMENTS 1,", "COMMENTS 2,"]
    return [*head, f"DATA PERIODS,1,{per_hour},Data,Monday,1/1,12/31"] + [
        f"{t.year},{t.month},{t.day},{t.hour + 1},{60 * (n + 1) // per_hour},?9,{air_c(t) + n},"
        f"-5,70,101000,0,0,0,{sun(t)}{',0' * 21}"
        for t in times
        for n in range(per_hour)
    ]


def tmy3(times):
    head = [
        '1,"NORTHBY, AIRPORT",NC,-5.0,36.1,-79.9,273',
        "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),Dry-bulb (C),RHum (%)",
    ]
    return head + [f"{t:%m/%d/%Y},{t.hour + 1:02}:00,{sun(t)},{air_c(t)},70" for t in times]


def nsrdb(times):
    head = ["Source,Location ID,City,State,Country,Latitude,Longitude,Time Zone,Elevation,Local Time Zone"]
    head[0] += "".join(f",Cloud Type {n}" for n in range(12))
    head += ["NSRDB,1,-,-,-,40.5,-108.5,-5,2168,-7" + ",Clear,Fog,Water" * 4]
    head += ["Year,Month,Day,Hour,Minute,Dew Point,Clearsky GHI,GHI,Temperature"]
    return head + [f"{t.year},{t.month},{t.day},{t.hour},30,-5,900,{sun(t)},{air_c(t)}" for t in times]


def pvgis(times, time="time(UTC)"):
    head = ["Latitude (decimal degrees): 45.000", "Longitude (decimal degrees): 8.000", "month,year"]
    head += [*(f"{n + 1},{year}" for n, year in enumerate(YEARS)), f"{time},T2m,RH,G(h)"]
    rows = [f"{t:%Y%m%d:%H%M},{air_c(t)},70,{sun(t)}" for t in times]
    return [*head, *rows, "", "T2m: 2-m air temperature (degree Celsius)", "", "PVGIS (c) made up, 2001-2025"]


def pvgis_json(times):
    rows = [{"time": f"{t:%Y%m%d:%H%M}", "G(i)": sun(t), "T2m": air_c(t), "Int": 0} for t in times]
    return [json.dumps({"inputs": {"location": {"latitude": 45}}, "outputs": {"hourly": rows}})]


SITE = {
    "latitude": 40.7,
    "utc_offset_seconds": -18000,
    "timezone": "America/New_York",
    "timezone_abbreviation": "GMT-5",
}


def open_meteo(times):
    """Its sunshine is of the hour before."""
    head = [",".join(SITE), ",".join(map(str, SITE.values())), ""]
    head += ["time,temperature_2m (°C),soil_temperature_0cm (°C),shortwave_radiation (W/m²)"]
    rows = [f"{t:%Y-%m-%dT%H:%M},{air_c(t)},9,{sun(t - timedelta(hours=1))}" for t in times]
    return [*head, *rows, "", "time,temperature_2m_max (°C)", *(f"{t:%Y-%m-%d},30" for t in times[::24])]


def open_meteo_json(times):
    hourly = {
        "time": [f"{t:%Y-%m-%dT%H:%M}" for t in times],
        "temperature_2m": [32 + 1.8 * air_c(t) for t in times],
        "shortwave_radiation": [sun(t - timedelta(hours=1)) for t in times],
    }
    units = {"time": "iso8601", "temperature_2m": "°F", "shortwave_radiation": "W/m²"}
    return [json.dumps(SITE | {"hourly_units": units, "hourly": hourly})]


def plain(times, header="time(UTC),air_c"):
    return [header, *(f"{t:%Y-%m-%d %H:%M},{air_c(t)}" for t in times)]


def timeline(start, steps=2, zone="UTC", minutes=60):
    return Timeline(datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone)), minutes * 60_000_000, steps)


@pytest.fixture
def file(tmp_path):
    def file(lines):
        (tmp_path / "weather.txt").write_text("\n".join(lines) + "\n", "utf-8")
        return tmp_path / "weather.txt"

    return file


def ambient(path, *run, keys=None, **more):
    return read_ambient(path, timeline(*run, **more), SeriesKeys(**keys or {}), "ambient")


@pytest.mark.parametrize(
    ("write", "times", "start"),
    [
        # New York's summer time is an hour ahead of UTC-5, and four behind UTC.
        *((write, TYPICAL, "12:00") for write in (epw, tmy3, nsrdb)),
        *((write, JULY, "12:00") for write in (epw, tmy3, nsrdb, open_meteo, open_meteo_json)),
        (lambda times: [line.replace(",", ";") for line in nsrdb(times)], JULY, "12:00"),
        (pvgis, TYPICAL, "07:00"),
        (lambda times: pvgis(times, "time"), JULY, "07:00"),
        (pvgis_json, JULY, "07:00"),
        (lambda times: ["T2m,G(i),time", *(f"{air_c(t)},{sun(t)},{t:%Y%m%d:%H%M}" for t in times)], JULY, "07:00"),
        (lambda times: epw(times, "unknown,-,unknown,ECMWF/ERA,unknown,45,8,1,250"), JULY, "07:00"),
    ],
)
def test_each_format_gives_its_air_and_sunshine_on_its_own_clock(file, write, times, start):
    path, run = file(write(times)), (f"2026-07-14T{start}", 3, "America/New_York")
    air = ambient(path, *run)
    assert air.values == pytest.approx([11.14, 12.14, 13.14])
    solar = read_shape(path, timeline(*run), ShapeKeys(scale=-1))
    assert solar.values == pytest.approx([-0.5, -1, 0])
    assert air.account.warnings == solar.account.warnings == ()


@pytest.mark.parametrize(
    ("name", "first_c"),
    [("723170TYA.CSV", [10.0, 10.0]), ("12839.tm2", [20.0, 20.6])],  # the files' first two rows
)
def test_the_files_that_pvlib_ships(name, first_c):
    assert ambient(REAL / name, "2031-01-01T00:00", zone="America/New_York").values == pytest.approx(first_c)


def test_pvgis_writes_utc_and_does_not_say_so(file):
    rows = [f"20260615:{hour:02}10,{ {10: 500, 11: 1000, 12: 500}.get(hour, 0) }" for hour in range(24)]
    path = file(["Latitude (decimal degrees):\t41.0", "", "time,P", *rows, "", "P: PV system power (W)"])
    found = read_shape(path, timeline("2026-06-15T10:00", 5, "Europe/Rome"))
    assert found.values == pytest.approx([0, 0, 2.5 / 6, 5.5 / 6, 3.5 / 6])
    assert "seems to be generation" in found.account.warnings[0]


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ("2026-07-14T10:00", [10.14, 11.14]),
        ("2040-01-31T23:00", [23.31, 0.01]),
        ("2026-12-31T23:00", [23.31, 0.01]),
        ("2028-02-28T23:00", [23.28, 0.28]),
        ("2028-02-29T23:00", [23.28, 0.01]),
        ("2027-02-28T23:00", [23.28, 0.01]),
    ],
)
@pytest.mark.parametrize(
    "write",
    [plain, lambda times: ["month,day,hour (UTC),air_c", *(f"{t.month},{t.day},{t.hour},{air_c(t)}" for t in times)]],
)
def test_a_typical_year_fits_any_run(file, write, start, expected):
    assert ambient(file(write(TYPICAL)), start).values == pytest.approx(expected)


def test_a_typical_year_with_no_zone_is_on_winter_time(file):
    found = ambient(file(plain(TYPICAL, "time,ambient_c")), "2026-07-14T10:00", zone="Europe/Berlin")
    assert found.values == pytest.approx([9.14, 10.14])
    assert "set ambient.zone" in found.account.warnings[0]


def test_real_dates_and_prices_are_not_taken_for_a_typical_year(file):
    across_new_year = [time.replace(year=2020 - (time.month > 6)) for time in HOURS]
    with pytest.raises(InputError, match="covers 2019-07-01"):
        ambient(file(plain(sorted(across_new_year))), "2026-07-14T10:00")
    with pytest.raises(InputError, match="covers 2007-07-01"):
        read_prices(file(plain(TYPICAL, "time,price (EUR/MWh)")), timeline("2026-07-14T10:00"))


def test_a_typical_year_of_energy_is_a_shape(file):
    found = read_shape(file(plain(TYPICAL, "time (UTC),use (kWh)")), timeline("2026-01-31T23:00"))
    assert found.values == pytest.approx([1, 0.01 / 23.31])


def test_what_a_typical_year_lacks_is_refused_only_in_the_run(file):
    path = file(plain([time for time in TYPICAL if (time.month, time.day, time.hour) != (7, 14, 11)]))
    with pytest.raises(InputError, match="after line 4668: no value from 2026-07-14 11:00"):  # 194 days and 10 hours
        ambient(path, "2026-07-14T10:00")
    assert ambient(path, "2026-07-15T10:00").values == pytest.approx([10.15, 11.15])
    with pytest.raises(InputError, match="covers 1 July to 31 July of any year"):
        ambient(file(epw(JULY)), "2026-01-14T10:00")


@pytest.mark.parametrize(("write", "code", "line"), [(epw, "99.9", 8 + 6), (tmy3, "-9900", 2 + 6)])
def test_a_format_has_its_own_code_for_a_missing_value(file, write, code, line):
    path = file([row.replace(",5.01,", f",{code},") for row in write(JULY)])
    assert ambient(path, "2026-07-02T10:00").values == pytest.approx([5.02, 6.02])
    with pytest.raises(InputError, match=f"line {line}, .* no value for"):
        ambient(path, "2026-07-01T10:00")


def test_an_epw_file_may_have_several_rows_an_hour(file):
    found = ambient(file(epw(JULY, per_hour=2)), "2026-07-14T05:00", 3, minutes=30)
    assert found.values == pytest.approx([0.14, 1.14, 1.14])


def test_a_damaged_epw_file_is_refused(file):
    lines = epw(JULY)
    for damaged in (lines[:3] + lines[4:], [*lines, "2026,13,45,1,60"], [lines[0].replace("-5.0", "x"), *lines[1:]]):
        with pytest.raises(InputError, match="this EPW file is damaged"):
            ambient(file(damaged), "2026-07-14T10:00")


@pytest.mark.parametrize(("offset_s", "first_c"), [(0, 10.14), (7200, 12.14)])
def test_a_table_about_the_site_is_no_header_and_gives_the_clock(file, offset_s, first_c):
    site = ["lat,lon,height,offset_s,model", f"48.1,11.6,520.0,{offset_s},reanalysis", ""]
    found = ambient(file(site + plain(JULY, "time,air (°C)")), "2026-07-14T10:00")
    assert found.values == pytest.approx(first_c + np.arange(2))
    assert bool(found.account.warnings) == bool(offset_s)  # an unknown publisher may mean something else by it


def test_a_zone_that_overrules_the_format_is_warned_of(file):
    found = ambient(file(epw(JULY)), "2026-07-14T10:00", keys={"zone": "UTC"})
    assert found.values == pytest.approx([10.14, 11.14])
    assert "overrules the file" in found.account.warnings[0]

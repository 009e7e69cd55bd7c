"""The column `trip_kwh`. Expected values are worked by hand."""

import pytest
from conftest import prepare, small_scenario, stamp
from pytest import approx

from evcoord.experiments import InputError, run
from evcoord.experiments.results import headline

HEADER = "ev,bus,arrival,departure,max_kw,battery_kwh,soc_requested,trip_kwh"


def depot(folder, trips=(150, 240, 30), header=HEADER, **keys):
    """A bus of 300 kWh, which asks for 90, 50 and 30 %. The file lists its last stay first."""
    keys = {"policy__allocator": "proportional", "policy__scheduler": "llf", "fleet__carry_over": True} | keys
    scenario = small_scenario(folder, [], fleet__efficiency=1, time__hours=24, **keys)
    stays = [("00:00", "02:00", 0.9), ("08:00", "14:00", 0.5), ("16:00", "20:00", 0.3)]
    rows = [f"bus1,2,{stamp(a)},{stamp(d)},100,300,{soc},{kwh}" for (a, d, soc), kwh in zip(stays, trips, strict=True)]
    (folder / "sessions.csv").write_text("\n".join([header, *reversed(rows)]))
    return scenario


def test_the_soc_on_arrival_follows_from_the_trips(tmp_path):
    result = run(depot(tmp_path))
    assert result.sessions.soc_arrival.tolist() == approx([0.4, 0.1, 0.4])
    assert result.sessions.delivered_kwh.tolist() == approx([150, 120, 0])
    assert (result.summary["trips_failed"], result.summary["warnings"]) == (0, [])


def test_a_bus_that_left_short_is_stranded(tmp_path):
    """With 50 kW it leaves with 220 kWh for a trip of 240."""
    result = run(depot(tmp_path, room_kw=50))
    assert result.sessions.trip_unmet_kwh.tolist() == approx([0, 20, 0], abs=0.05)
    assert result.summary["trips_failed"] == 1
    assert ("Trips failed", "1") in headline.rows(result.summary)
    assert headline.remarks(result.summary)[0].startswith("A battery ran out on 1 trips")


def test_a_trip_that_no_charging_could_cover_is_warned_of_and_counted(tmp_path):
    result = run(depot(tmp_path, trips=(150, 280, 30)))
    assert result.sessions.trip_unmet_kwh.tolist() == approx([0, 10, 0])
    assert "even if every request is met, the first on line 3" in result.summary["warnings"][0]


def test_trips_that_would_not_be_counted_are_warned_of(tmp_path):
    assert "set fleet.carry_over = true" in prepare(depot(tmp_path, fleet__carry_over=False)).warnings[0]
    assert "names no EV" in prepare(depot(tmp_path, header=HEADER.replace("ev,", "colour,"))).warnings[0]


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"trips": (150, -1, 30)}, "line 3, column trip_kwh: .* is negative"),
        ({"trips": (150, "", 30)}, "line 3, column trip_kwh: .* gives no value"),
        ({"trips": (150, "far", 30)}, "line 3, column trip_kwh: .* is not a finite number"),
        ({"trips": (150_000, 240_000, 30_000)}, "give both in kWh"),
        ({"header": HEADER.replace("battery_kwh", "size")}, "no column battery_kwh"),
        ({"header": HEADER.replace("trip_kwh", "trips_kwh")}, "trip_kwh"),
    ],
)
def test_bad_trips_are_refused(tmp_path, given, said):
    with pytest.raises(InputError, match=said):
        prepare(depot(tmp_path, **given))

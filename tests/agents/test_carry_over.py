"""A shortfall goes to the car's next stay. Expected values are worked by hand, or are the battery's own balance."""

import itertools

import pytest
from conftest import small_scenario, stamp
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from evcoord.experiments import run

RULE = {"policy__allocator": "proportional", "policy__scheduler": "llf", "fleet__efficiency": 1}


def with_batteries(folder, stays, **keys):
    """Stays are (ev, arrival, departure, SoC on arrival, SoC asked for), of 50 kWh and 10 kW."""
    scenario = small_scenario(folder, [], **RULE | keys)
    rows = [f"{ev},2,{stamp(a)},{stamp(d)},{low},{high},50,10" for ev, a, d, low, high in stays]
    header = "ev,bus,arrival,departure,soc_arrival,soc_requested,battery_kwh,max_kw"
    (folder / "sessions.csv").write_text("\n".join([header, *rows]))
    return scenario


def test_without_a_battery_the_shortfall_is_added_to_the_next_request(small):
    cars = [("a", 2, "00:00", "01:00", 7, 7), ("a", 2, "02:00", "06:00", 5, 7)]
    forgotten = run(small(cars, room_kw=4, **RULE)).sessions
    assert forgotten.delivered_kwh.tolist() == approx([4, 5], abs=0.01)

    result = run(small(cars, room_kw=4, **RULE, fleet__carry_over=True, output__baseline=True, output__optimum=True))
    assert result.sessions.delivered_kwh.tolist() == approx([4, 8], abs=0.01)
    assert result.sessions.carried_kwh.tolist() == approx([0, 3], abs=0.01)
    assert result.sessions.short.tolist() == [True, False]
    assert result.sessions.baseline_kwh.tolist() == approx([7, 5])  # Uncoordinated charging leaves nothing to carry.
    assert result.summary["optimum"]["energy_kwh"] == approx(9, abs=0.01)  # It has the stays as they were drawn.
    assert "3.00 kWh was missing from its last stay" in result.explain("a")


def test_a_trip_that_the_battery_cannot_cover_is_counted(tmp_path):
    """It should leave with 40 kWh and drive 35. With 5 kW for 2 h it leaves with 30."""
    stays = [("bus", "00:00", "02:00", 0.4, 0.8), ("bus", "04:00", "20:00", 0.1, 0.8)]
    result = run(with_batteries(tmp_path, stays, room_kw=5, fleet__carry_over=True, time__hours=24))
    second = result.sessions.iloc[1]
    assert (second.soc_arrival, second.trip_unmet_kwh, second.requested_kwh) == approx((0, 5, 40), abs=0.01)
    assert result.summary["trips_failed"] == 1
    assert "ran out" in result.explain("bus")
    assert run(with_batteries(tmp_path, stays, fleet__carry_over=True, time__hours=24)).summary["trips_failed"] == 0


@pytest.mark.slow
@settings(max_examples=20)
@given(
    st.lists(st.tuples(st.floats(0.05, 0.6), st.floats(0.6, 0.95), st.integers(1, 12)), min_size=14, max_size=14),
    st.sampled_from([("proportional", "llf"), ("pso", "ga"), ("delegated", "levelling"), ("prices", "cheapest")]),
    st.sampled_from([{}, {"v2g__share": 1}, {"battery__taper_soc": 0.7}, {"links__loss_share": 0.2}]),
    st.floats(2, 20),
)
def test_over_a_week_charged_less_driven_is_the_change_in_each_battery(tmp_path_factory, days, pair, keys, room_kw):
    folder = tmp_path_factory.mktemp("week")
    stays = [
        ("ab"[n // 7], f"{24 * (n % 7) + 1}:00", f"{24 * (n % 7) + 1 + hours}:00", round(low, 2), round(high, 2))
        for n, (low, high, hours) in enumerate(days)
    ]
    keys = keys | {"policy__allocator": pair[0], "policy__scheduler": pair[1], "fleet__efficiency": 0.9}
    keys |= {"time__hours": 168, "time__step_minutes": 120, "prices": {"00:00": 0.5, "04:00": 0.1}}
    sessions = run(with_batteries(folder, stays, room_kw=room_kw, fleet__carry_over=True, **keys)).sessions
    for ev, own in sessions.groupby("ev"):
        drawn = [stay for stay in stays if stay[0] == ev]
        trips_kwh = sum(50 * (before[4] - after[3]) for before, after in itertools.pairwise(drawn))
        change_kwh = 50 * (own.soc_departure.iloc[-1] - own.soc_arrival.iloc[0])
        assert own.stored_kwh.sum() - (trips_kwh - own.trip_unmet_kwh.sum()) == approx(change_kwh, abs=1e-3)
        assert own.soc_arrival.between(0, 1).all()

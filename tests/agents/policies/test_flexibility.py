"""The `flexibility` scheduler, against Table 3 of Abdelaal et al. (2021) and hand calculations."""

import json
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from conftest import NOMINAL_KW
from ieee33_reference import loads, newton

from evcoord.agents.physics.battery import Circuit
from evcoord.agents.policies.flexibility import PRIORITIES, Flexibility
from evcoord.agents.policies.testing import scheduler_view
from evcoord.experiments import InputError, Scenario, run
from evcoord.experiments.studies.catalogue import find_study
from evcoord.experiments.studies.published import read_published
from evcoord.network import Limits

TABLE_3 = [  # kW, kWh, SoC from and to, leaves; energy, flexibility, priority, start, power
    (3.3, 6, 6, 70, 181, 4.2667, 122, "low", 102, 0.65),
    (7.2, 19.2, 26, 62, 80, 7.6800, 24, "high", 43, 2.5),
    (7.2, 19.2, 14, 73, 182, 12.5867, 118, "low", 102, 1.9),
    (7.2, 19.2, 23, 94, 69, 15.1467, 0, "high", 43, 7.2),
    (6.6, 16, 28, 65, 88, 6.5778, 33, "moderate", 72, 5),
    (6.6, 16, 8, 85, 182, 13.6889, 114, "low", 102, 2.06),
    (6.6, 16, 8, 67, 81, 10.4889, 18, "high", 43, 3.4),
    (6.6, 16, 23, 92, 183, 12.2667, 117, "low", 102, 1.82),
]
LEAN = {"output.baseline": False, "output.optimum": False, "output.report": False}


def at(hour, minute=0):
    return datetime(2026, 1, 14, hour, minute, tzinfo=UTC)


def slot(number):
    return np.datetime64("2026-01-14T16:00") + np.timedelta64(5 * number, "m")


def decide(*arguments, **fields):
    return Flexibility().schedule(scheduler_view(*arguments, **fields))


def test_table_3_ranking():
    max_kw, _, _, _, leaves, kwh, flexibility, priority, _, _ = zip(*TABLE_3, strict=True)
    view = scheduler_view(kwh, (np.array(leaves) - 43) / 12, max_kw, step_h=1 / 12, time=at(19, 35))
    ranking = Flexibility().rank(view)
    assert tuple(ranking.flexibility) == flexibility
    assert tuple(PRIORITIES[index] for index in ranking.priority) == priority


@pytest.mark.slow
def test_table_3_in_a_run(tmp_path):
    rows = [
        f"s{n},ev{n},f{n + 1}b,{slot(43)},{slot(leaves)},{kw},{kwh},{soc / 100},{goal / 100}"
        for n, (kw, kwh, soc, goal, leaves, *_) in enumerate(TABLE_3)
    ]
    header = "session,ev,bus,arrival,departure,max_kw,battery_kwh,soc_arrival,soc_requested"
    (tmp_path / "cars.csv").write_text("\n".join([header, *rows]))
    keys = {"fleet.sessions": tmp_path / "cars.csv", "load.scale": 0.5, "time.hours": 16}
    result = run(Scenario("priority", LEAN | keys))
    for n, (*_, leaves, kwh, _, _, start, printed_kw) in enumerate(TABLE_3):
        (stretch,) = result.charging[result.charging.session == f"s{n}"].itertuples()
        assert stretch.start.tz_localize(None) == slot(start)
        assert stretch.kw == pytest.approx(kwh * 12 / (leaves - start), abs=1e-4)
        assert 0.97 * printed_kw <= stretch.kw <= printed_kw
        assert result.sessions.set_index("session").delivered_kwh[f"s{n}"] == pytest.approx(kwh, abs=5e-5)


def test_the_study_gives_table_3():
    published = read_published("priority")
    for figure, exact in find_study("priority").exact.items():
        ours = exact.values()
        printed = {car: published.value(figure, car) for car in ours}
        assert len(ours) == 8
        assert ours == pytest.approx(printed, rel=0.03 if figure == "car_kw" else 1e-5)


@pytest.mark.slow
def test_the_scenario_keeps_its_limits():
    result = run(Scenario("priority", LEAN))
    assert result.summary["substation_peak_kw"] <= 840
    assert result.summary["min_vm_pu"] >= 0.9
    assert result.summary["control_actions"] > 0
    assert (result.sessions.delivered_kwh > 0).all()


@pytest.mark.parametrize(
    ("now", "arrival_h", "departure_h", "kw"),
    [
        (at(23), 0, 8, 0),  # in the off-peak, and can wait for 00:30
        (at(23), 0, 2, 3.5),  # cannot
        (at(3), 0, 28, 0.25),  # arrives in the very low period
        (at(9), -14, 28, 0.25),  # started last night, and does not wait for the next
        (at(9), 0, 28, 0),
    ],
)
def test_who_waits(now, arrival_h, departure_h, kw):
    schedule = decide([7], departure_h, step_h=0.5, time=now, arrival_h=arrival_h)
    assert schedule.kw == pytest.approx([kw])
    assert schedule.waits_for_price[0] == (kw == 0)


def test_a_car_does_not_lose_its_priority_as_it_fills():
    assert decide([1], 2, step_h=0.5, time=at(23), arrival_h=-4, requested_kwh=14).kw == pytest.approx([0.5])


def test_the_start_is_local_time_across_a_clock_change():
    policy = Flexibility(Flexibility.Settings(very_low_start="04:00"))
    now = datetime(2026, 3, 28, 20, tzinfo=ZoneInfo("Europe/Berlin"))
    assert policy.rank(scheduler_view([7], 12, time=now)).start_h == pytest.approx([7])


def test_the_most_flexible_are_put_back_for_the_substation():
    """Thirty cars of 2 kW, at a bus beside the substation, with room for ten and a half."""
    departure_h = 1 + np.random.default_rng(0).permutation(30) / 12
    limit_kw = 0.6 * NOMINAL_KW + 21 + newton(*loads(0.6, ["2"], [21]))[1]
    view = scheduler_view(
        2 * departure_h, departure_h, 1000, step_h=1 / 12, time=at(12), limits=Limits(substation_kw=limit_kw)
    )
    schedule, order = Flexibility().schedule(view), np.argsort(departure_h)
    assert schedule.kw[order] == pytest.approx([2] * 10 + [1] + [0] * 19, abs=0.02)
    assert (schedule.held_by[order[:10]] == -1).all()
    assert {view.grid.limits[limit].name for limit in schedule.held_by[order[10:]]} == {"substation_kw"}


@pytest.mark.parametrize("kw", [900, 30_000])
def test_a_low_voltage_holds_back_only_the_cars_that_cause_it(kw):
    schedule = decide([kw, 6], [1, 3], [kw, 7], buses=["18", "19"], time=at(12))
    assert schedule.kw[1] == pytest.approx(2)
    assert 0.9 <= newton(*loads(0.6, ["18", "19"], schedule.kw))[0].min() < 0.901


def test_the_allocation_goes_to_the_least_flexible():
    assert decide([12, 6, 9], [4, 2, 3], allocation_kw=4, time=at(12)).kw == pytest.approx([0, 3, 1])


def test_circuit_unknown_battery_and_v2g_with_no_need():
    # 2 kW into the cells is 5 A, which loses 25 x 0.25 W; the charger's efficiency is 0.8.
    circuit = Circuit(400, 0.25, (0.1, 1.0), (0.8, 0.8))
    cars = {"battery_kwh": [10, np.nan, 10], "efficiency": 0.75, "discharge_kw": [0, 0, 7]}
    schedule = decide([8, 8, 0], 3, time=at(12), circuit=circuit, **cars)
    assert schedule.kw == pytest.approx([2.00625 / 0.8, 8 / 3, 0])
    assert not schedule.waits_for_price.any()


def test_a_waypoint_comes_before_the_tariff():
    assert decide([20], 13, battery_kwh=40, soc=0.2, waypoints=(((2.0, 0.4),),)).kw == pytest.approx([4])


@pytest.mark.parametrize(("allocator", "minutes", "start"), [("pso", 15, "00:30"), ("proportional", 60, "01:00")])
def test_on_ieee33_at_any_step(small, allocator, minutes, start):
    cars = [("a", "18", "00:07", "06:00", 10, 7), ("b", "25", "00:11", "01:11", 6.5, 7)]
    keys = {"policy__allocator": allocator, "time__step_minutes": minutes}
    result = run(small(cars, room_kw=10, policy__scheduler="flexibility", **keys))
    assert (result.summary["sessions_short"], result.summary["violations"]) == (0, 0)
    assert f"{result.charging[result.charging.session == 's0'].start.min():%H:%M}" == start
    told = result.events[(result.events.kind == "setpoint") & (result.events.receiver == "a")]
    assert json.loads(told.detail.iloc[0])["reason"] == "price"


@pytest.mark.parametrize("clock", ["25:00", "late", 22, "21:00", "00:30+01:00"])
def test_bad_times_are_refused(clock):
    with pytest.raises(InputError, match="very_low_start"):
        run(Scenario("priority", {"policy.flexibility.very_low_start": clock}))

"""Real chargers and tapering batteries, worked out again from the stretches of charging."""

import re

import numpy as np
import pytest
from conftest import prepare, stamp
from hypothesis import given, settings
from hypothesis import strategies as st
from test_invariants import ODD_WORLD, UNSHRUNK, simulate

from evcoord.agents.policies.catalogue import BUILT_IN
from evcoord.experiments import InputError, Scenario, run

REAL = {"charger__min_a": 6, "charger__step_a": 1, "charger__min_switch_s": 60}
WORLD = ODD_WORLD | REAL | {"load__scale": 0.5, "room_kw": 13}
FLEET = [
    (18, 0, 7200, 5, 7.4),
    (18, 20, 3000, 3, 3.7),
    (17, 45, 7000, 9, 11),
    (33, 1790, 4000, 0.4, 22),
    (18, 1830, 900, 2, 7),
]


def check_currents(result):
    assert len(result.charging)
    three = result.sessions.set_index("session").max_kw[result.charging.session].to_numpy() > 7.4
    amps = result.charging.kw.abs().to_numpy() * 1000 / 230 / np.where(three, 3, 1)
    assert amps == pytest.approx(np.maximum(amps.round(), 6), abs=1e-6)
    assert result.summary["violations"] == 0


def check_switching(result):
    """A run of charging ends early only with the request, the stay or a cut, and a pause never does."""
    cut = set(result.events.time[result.events.kind == "curtail"])
    for _, own in result.charging.groupby("session"):
        ons, offs = sorted(set(own.start) - set(own.end)), sorted(set(own.end) - set(own.start))
        assert all((on - off).total_seconds() >= 60 for off, on in zip(offs, ons[1:], strict=False))
        assert all((off - on).total_seconds() >= 60 or off in cut for on, off in zip(ons, offs[:-1], strict=False))


@pytest.mark.parametrize(
    ("allocator", "scheduler"),
    [("pso", name) for name in BUILT_IN["scheduler"]]
    + [(name, "llf") for name in ("proportional", "delegated", "envelopes")],
)
def test_every_built_in_policy_keeps_to_the_currents(tmp_path_factory, allocator, scheduler):
    result = simulate(tmp_path_factory, FLEET, WORLD, allocator=allocator, scheduler=scheduler)
    check_currents(result)
    check_switching(result)


@settings(max_examples=12, phases=UNSHRUNK)
@given(seed=st.integers(0, 10**6), later=st.booleans(), lossy=st.booleans())
def test_any_policy_keeps_to_the_currents(tmp_path_factory, seed, later, lossy):
    class Wild:
        def schedule(self, view):
            shape = view.hours.shape if later else len(view.sessions)
            return view.rng.uniform(-2, 12, shape) * (view.rng.random(shape) < 0.8)

        def allocate(self, view):
            return view.ceiling_kw * view.rng.uniform(0.3, 1, view.ceiling_kw.shape)

    world = WORLD | ({"links__loss_share": 0.2, "links__jitter_s": 20} if lossy else {})
    result = simulate(tmp_path_factory, FLEET, world, allocator=Wild, scheduler=Wild, seed=seed)
    check_currents(result)
    if not lossy:
        check_switching(result)


def test_what_rounding_frees_goes_to_the_least_laxity(small):
    cars = [
        ("a", 18, "00:00", "07:00", 7, 7.4),
        ("b", 18, "00:00", "03:00", 7, 7.4),
        ("c", 18, "00:00", "08:00", 7, 7.4),
    ]
    first = run(small(cars, room_kw=3, **REAL), allocator="proportional", scheduler="immediate").charging.iloc[0]
    assert (first.session, first.kw) == ("s1", pytest.approx(13 * 0.23))  # 1 kW each is under 6 A


def test_a_rating_below_the_least_current_is_refused(small):
    with pytest.raises(InputError, match=r"1\.2 kW in s0"):
        run(small([("a", 18, "00:00", "07:00", 7, 1.2)], **REAL))


@pytest.mark.parametrize(
    ("keys", "rating_kw", "phases", "amps"),
    [
        *(({}, *case) for case in [(11, 3, 16), (22, 3, 32), (43, 3, 63), (3.6, 1, 16), (3.7, 1, 16), (7.4, 1, 32)]),
        *(({}, *case) for case in [(3.3, 1, 14), (6.6, 1, 28), (7.2, 1, 31), (10, 3, 14)]),  # no standard current
        *(({"charger__volts": 240}, *case) for case in [(7.68, 1, 32), (11.5, 1, 48), (19.2, 1, 80), (23.04, 3, 32)]),
        ({"charger__volts": 208}, 6.6, 1, 32),
        ({"charger__volts": 240, "fleet__three_phase_kw": 20}, 11.52, 1, 48),
        ({"charger__volts": 240, "fleet__three_phase_kw": 8}, 11.52, 3, 16),
        ({"fleet__three_phase_kw": 10}, 9.2, 1, 40),
    ],
)
def test_a_rating_means_a_current_on_so_many_phases(small, keys, rating_kw, phases, amps):
    inputs = prepare(small([("a", 18, "00:00", "07:00", 7, rating_kw)], **REAL, **keys))
    (car,), per_a_kw = inputs.setup.sessions, phases * keys.get("charger__volts", 230) / 1000
    assert (car.max_kw, car.min_kw) == pytest.approx((amps * per_a_kw, 6 * per_a_kw))
    assert not any("three_phase_kw" in text for text in inputs.warnings)


def test_four_cars_of_11_kw_share_a_limit_that_just_serves_them(small):
    """88 kWh in 4 hours is 22 kW, and 24.3 kW carries 35 A on three phases."""
    cars = [(name, 18, "00:00", "04:00", 22, 11) for name in "abcd"]
    result = run(small(cars, room_kw=24.3, charger__min_a=6, charger__step_a=1, time__step_minutes=15))
    assert result.summary["sessions_short"] == result.summary["violations"] == 0


def on_ieee123(tmp_path, bus, rating_kw, **keys):
    row = f"s,{bus},{stamp('12:00')},{stamp('13:00')},9,{rating_kw}"
    (tmp_path / "s.csv").write_text(f"session,bus,arrival,departure,energy_kwh,max_kw\n{row}\n")
    given = {"network.feeder": "ieee123", "fleet.sessions": tmp_path / "s.csv", "output.baseline": False}
    return prepare(Scenario(settings=given | {name.replace("__", "."): value for name, value in keys.items()}))


def test_a_car_too_large_for_one_phase_is_warned_of(tmp_path):
    """Bus 76 has three phases, and bus 2 has one."""
    assert "600 kW at bus 76; set fleet.three_phase_kw" in " ".join(on_ieee123(tmp_path, 76, 600).warnings)
    assert "that bus has no three phases" in " ".join(on_ieee123(tmp_path, 2, 600, fleet__three_phase_kw=20).warnings)
    assert not on_ieee123(tmp_path, 76, 19.2).warnings
    three = on_ieee123(tmp_path, 76, 600, fleet__three_phase_kw=19.2)
    assert three.setup.grid.feeder.labels[three.setup.sessions[0].node] == "76.abc"
    assert not three.warnings


def test_a_charger_at_a_bus_with_one_phase_has_one(tmp_path):
    assert on_ieee123(tmp_path, 2, 11, charger__min_a=6).setup.sessions[0].min_kw == pytest.approx(1.38)


def tapering(small, tmp_path, departure, soc_requested, **keys):
    scenario = small([], battery__taper_soc=0.8, fleet__efficiency=1, **keys)
    (tmp_path / "sessions.csv").write_text(
        "session,ev,bus,arrival,departure,max_kw,battery_kwh,soc_arrival,soc_requested\n"
        f"s,a,18,{stamp('00:00')},{stamp(departure)},7.2,60,0.8,{soc_requested}\n"
    )
    return scenario


@pytest.mark.parametrize("scheduler", ["immediate", "ga"])
def test_the_taper_follows_its_equation(small, tmp_path, scheduler):
    """1 - soc = 0.2 exp(-0.6 t), with t in hours."""
    hour = run(tapering(small, tmp_path, "01:00", 0.99), scheduler=scheduler)
    assert hour.sessions.soc_departure[0] == pytest.approx(0.890238, abs=1e-4)
    whole = run(tapering(small, tmp_path, "08:00", 0.99), scheduler=scheduler)
    assert (whole.sessions.finish - whole.sessions.arrival)[0].total_seconds() / 3600 == pytest.approx(4.993, abs=1e-3)
    assert re.search(r"charged at 0\.3\d to 6\.9\d kW, all that its battery would take", whole.explain("a"))


def test_a_cheap_end_does_not_tempt_a_tapering_car_to_start_late(small, tmp_path):
    result = run(tapering(small, tmp_path, "08:00", 1.0, prices={"00:00": 0.5, "06:00": 0.1}, policy__objective="cost"))
    assert result.summary["sessions_short"] == 0


def test_a_margin_serves_those_who_leave_early():
    early = {
        "policy.driver": "mixed",
        "policy.mixed.early_share": 0.3,
        "policy.objective": "cost",
        "tariff.prices": "dawn",
    }
    scenario = Scenario(settings=early | {"fleet.size": 60, "output": {"baseline": False, "optimum": False}})
    assert run(scenario).summary["sessions_short"] > 0
    assert run(scenario.with_settings({"policy.early_margin_h": 2})).summary["sessions_short"] == 0

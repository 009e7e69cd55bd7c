"""The battery's circuit, against its equations solved here."""

import numpy as np
import pandas as pd
import pytest
from conftest import small_scenario, stamp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from evcoord.agents.physics.battery import Circuit
from evcoord.experiments import Scenario, run
from evcoord.experiments.errors import InputError

C_RATES = (0, 0.05, 0.1, 0.2, 0.3, 0.5, 1, 2)
EFFICIENCIES = (0.8, 0.85, 0.89, 0.92, 0.93, 0.93, 0.91, 0.87)


def by_hand_kw(kw, battery_kwh, ohm_at_10_kwh=0.25):
    """Stored, lost in the charger, and lost in the resistance."""
    efficiency, ohm = np.interp(kw / battery_kwh, C_RATES, EFFICIENCIES), ohm_at_10_kwh * 10 / battery_kwh
    amps = brentq(lambda amps: 400 * amps + ohm * amps**2 - 1000 * efficiency * kw, 0, 1e4)
    return np.array([400 * amps / 1000, (1 - efficiency) * kw, ohm * amps**2 / 1000])


def charged(folder, cars, **keys):
    """Cars as (minute of arrival, minutes of stay, battery kWh, kW, SoC requested), arriving at 0.2."""
    start = pd.Timestamp(stamp("00:00"))
    rows = [
        f"s{n},18,{start + pd.Timedelta(minutes=at)},{start + pd.Timedelta(minutes=at + stay)},{kwh},{kw},0.2,{soc}"
        for n, (at, stay, kwh, kw, soc) in enumerate(cars)
    ]
    path = folder / "batteries.csv"
    path.write_text("\n".join(["session,bus,arrival,departure,battery_kwh,max_kw,soc_arrival,soc_requested", *rows]))
    keys |= {"fleet__sessions": path, "battery__model": "circuit", "policy__allocator": "proportional"}
    return run(small_scenario(folder, [], **keys))


def test_three_kilowatts_into_ten_kilowatt_hours():
    # 400 I + 0.25 I^2 = 0.93 x 3000
    assert Circuit(400, 0.25, C_RATES, EFFICIENCIES).current_a(3, 10) == pytest.approx(6.945, abs=5e-4)


CAR = st.tuples(
    st.integers(0, 120),
    st.integers(7, 350),
    st.sampled_from([6, 10, 24]),
    st.sampled_from([3.3, 7.2, 20]),
    st.sampled_from([0.3, 0.6, 1.0]),
)


@settings(max_examples=8)
@given(
    st.lists(CAR, min_size=1, max_size=4),
    st.sampled_from([1.5, 6, None]),
    st.sampled_from([0, 0.25, 2]),
    st.sampled_from(["fcfs", "llf", "cheapest"]),
)
def test_energy_from_the_grid_is_stored_or_lost(tmp_path_factory, cars, room_kw, ohm, scheduler):
    keys = {"room_kw": room_kw, "battery__ohm_at_10_kwh": ohm, "policy__scheduler": scheduler}
    result = charged(tmp_path_factory.mktemp("battery"), cars, **keys)
    sessions, drawn_kwh = result.sessions.set_index("session"), 0.0
    for n, (_, _, battery_kwh, _, soc) in enumerate(cars):
        session, own = sessions.loc[f"s{n}"], result.charging[result.charging.session == f"s{n}"]
        hours = (own.end - own.start).dt.total_seconds() / 3600
        parts = (h * by_hand_kw(kw, battery_kwh, ohm) for kw, h in zip(own.kw, hours, strict=True))
        stored_kwh, charger_kwh, heat_kwh = sum(parts, np.zeros(3))
        asked_kwh = (soc - 0.2) * battery_kwh
        assert session.delivered_kwh == pytest.approx(session.stored_kwh + charger_kwh + heat_kwh, abs=1e-5)
        assert session.satisfaction == pytest.approx(stored_kwh / asked_kwh, abs=1e-5)
        assert session.soc_departure == pytest.approx(0.2 + stored_kwh / battery_kwh, abs=1e-6)
        assert session.short == (asked_kwh - stored_kwh > 0.01)
        drawn_kwh += stored_kwh + charger_kwh + heat_kwh
    assert result.grid.ev_kw.sum() * 0.5 == pytest.approx(drawn_kwh, abs=1e-5)


@pytest.mark.parametrize(("max_kw", "room_kw"), [(20, 3), (3, 0.5)])
def test_the_battery_decides_when_the_request_is_met(tmp_path, max_kw, room_kw):
    """Held below its rating, the first car is more efficient than rated and the second less."""
    result = charged(tmp_path, [(0, 470, 10, max_kw, 0.5)], room_kw=room_kw, policy__scheduler="fcfs")
    session = result.sessions.iloc[0]
    assert session.requested_kwh == pytest.approx(3 * max_kw / by_hand_kw(max_kw, 10)[0])
    assert session.delivered_kwh == pytest.approx(3 * room_kw / by_hand_kw(room_kw, 10)[0], rel=1e-3)
    assert abs(session.delivered_kwh - session.requested_kwh) > 0.2
    assert (session.status, session.soc_departure) == ("charged", pytest.approx(0.5))


@pytest.mark.parametrize("last", [0.4, 0.55])
def test_a_curve_on_which_more_power_stores_less_is_refused(last):
    """With 0.55 the ends are in order, but 1.8 C stores 1.116 and 2 C only 1.1."""
    with pytest.raises(InputError, match="between 1 C and 2 C that more power stores less"):
        Scenario(settings={"battery": {"c_rates": [1, 2], "charger_efficiencies": [0.9, last]}})
    assert Scenario(settings={"battery": {"c_rates": [1, 2], "charger_efficiencies": [0.9, 0.61]}})

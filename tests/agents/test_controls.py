"""The DNO's capacitors and tap changer, against pandapower nets built here."""

import json

import numpy as np
import pandapower as pp
import pytest
from pandapower.networks import case33bw

from evcoord.experiments import InputError, run

KVAR = {"18": 150, "33": 300}
EQUIPMENT = {"network__capacitors_kvar": KVAR, "network__tap_positions": 5}
AT_ONCE = {"policy__allocator": "proportional", "policy__scheduler": "immediate"}
# At bus 18: 760 kW from 01:00, 840 from 02:00 and 1,000 from 03:00 to 04:00.
CARS = [("a", "18", "01:00", "04:00", 2280, 760), ("b", "18", "02:00", "04:00", 160, 80)]
CARS += [("c", "18", "03:00", "04:00", 160, 160)]


def solved(scale, kw, capacitors_kvar, tap):
    net = case33bw()
    net.load["scaling"], net.ext_grid["vm_pu"] = scale, tap
    pp.create_load(net, 17, p_mw=kw / 1000)
    for bus, kvar in capacitors_kvar.items():
        pp.create_shunt(net, int(bus) - 1, q_mvar=-kvar / 1000)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net.res_bus.vm_pu.to_numpy()


def controls(result):
    events = result.events[result.events.kind == "control"]
    assert set(events.sender) <= {"dno"}
    return [(f"{event.time:%H:%M}", *json.loads(event.detail).values()) for event in events.itertuples()]


def voltages(result, hour):
    rows = result.buses[result.buses.time == result.grid.time[2 * hour]]
    return rows.set_index("bus").vm_pu[[str(bus) for bus in range(1, 34)]].to_numpy()


@pytest.mark.slow
def test_capacitors_go_in_first_then_the_tap_and_both_are_released(small):
    result = run(small(CARS, **EQUIPMENT, **AT_ONCE))
    ladder = [({}, 1.0), ({"18": 150}, 1.0), (KVAR, 1.0), (KVAR, 1.025), (KVAR, 1.05)]
    needed = []
    for hour, kw in [(1, 760), (2, 840), (3, 1000), (4, 0)]:
        rung = next(rung for rung in ladder if solved(0.5, kw, *rung).min() >= 0.9)
        assert voltages(result, hour) == pytest.approx(solved(0.5, kw, *rung), abs=1e-6)
        needed.append((f"{hour:02}:00", *rung))
    assert [rung[1:] for rung in needed] == [ladder[1], ladder[2], ladder[3], ladder[0]]
    assert controls(result) == needed
    assert (result.summary["sessions_short"], result.summary["violations"]) == (0, 0)


def test_the_tap_goes_down_for_a_high_voltage(small):
    result = run(small([("a", "18", "01:00", "02:00", 7, 7)], limits__v_max_pu=0.99, **EQUIPMENT, **AT_ONCE))
    assert controls(result) == [("00:00", {}, 0.975)]
    assert voltages(result, 1) == pytest.approx(solved(0.5, 7, {}, 0.975), abs=1e-6)


def test_cars_are_held_back_once_the_equipment_is_spent(small):
    result = run(small([("a", "18", "01:00", "02:00", 2500, 2500)], **EQUIPMENT, **AT_ONCE))
    assert controls(result)[0] == ("01:00", KVAR, 1.05)
    assert 0.9 <= solved(0.5, result.charging.kw.max(), KVAR, 1.05).min() < 0.915
    assert (result.summary["sessions_short"], result.summary["violations"]) == (1, 0)


def test_pso_and_ga_use_the_lift(small):
    policies = {"policy__allocator": "pso", "policy__scheduler": "ga"}
    bare, equipped = run(small(CARS, **policies)), run(small(CARS, **policies, **EQUIPMENT))
    assert bare.summary["unmet_kwh"] > 100
    assert (equipped.summary["sessions_short"], equipped.summary["violations"]) == (0, 0)
    assert controls(equipped)[-1] == ("04:00", {}, 1.0)


def test_nothing_moves_without_coordination(small):
    result = run(small(CARS, **EQUIPMENT, **AT_ONCE | {"policy__allocator": "unlimited"}))
    assert controls(result) == []
    assert result.summary["violations"] > 0
    assert np.allclose(voltages(result, 3), solved(0.5, 1000, {}, 1.0), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("capacitors_kvar", {"99": 50}),
        ("capacitors_kvar", {"18": -50}),
        ("capacitors_kvar", [50]),
        ("tap_positions", 4),
        ("tap_positions", 0),
        ("tap_range_pu", 5),
    ],
)
def test_bad_keys_are_refused(small, key, value):
    with pytest.raises(InputError, match=f"network.{key}"):
        run(small(CARS, **{f"network__{key}": value}))

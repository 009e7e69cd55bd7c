"""Load levelling, against optima worked out apart from this code and against hand calculations."""

import json

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from evcoord.agents.policies import scheduler_view
from evcoord.agents.policies.levelling import Levelling
from evcoord.agents.policies.levelling import policy as levelling
from evcoord.agents.policies.levelling.search import inertias
from evcoord.experiments import InputError, Scenario, run
from evcoord.experiments.results.headline import rows
from evcoord.experiments.studies.reproduction import reproduce
from evcoord.network import Limits

QUIET = {"output": {"baseline": False, "optimum": False, "report": False}}
METHODS = ["improved", "plain", "qp"]
AREAS = {  # kW, SoC at 16:00, and the optimum's peak, deviation and sum of squares in MW
    "residential": (500, 0.58, (5.500, 1.093, 264.925)),
    "industrial": (800, 0.65, (3.200, 1.170, 78.791)),
    "commercial": (700, 0.65, (4.415, 1.608, 196.029)),
}
V2G = {"battery_kwh": 100, "soc": 0.5, "discharge_kw": 10, "max_kw": 10}


def levelled(seed=0, **settings):
    return run(Scenario("levelling", QUIET | {key.replace("__", "."): v for key, v in settings.items()}), seed=seed)


def planned(method, base_kw, need_kwh, departure_h, **fields):
    """On IEEE-33 with this load in each hour."""
    view = scheduler_view(need_kwh, departure_h, load_scale=np.array(base_kw) / 3715, **fields)
    return Levelling(Levelling.Settings(method=method, iterations=100, passes=3)).schedule(view)


@pytest.mark.parametrize(
    ("area", "method", "inertia"),
    [
        *((area, method, "linear") for area in AREAS for method in ("qp", "improved")),
        ("industrial", "improved", "quadratic"),
    ],
)
def test_each_area_reaches_its_optimum_within_every_bound(area, method, inertia):
    max_kw, at_16, optimum = AREAS[area]
    settings = {"method": method, "inertia": inertia, "scope": "area"}
    result = levelled(fleet__sessions=f"area-{area}", policy__levelling=settings)
    own = result.buses[result.buses.bus == area]
    load_mw, soc = (own.base_kw + own.ev_kw).to_numpy() / 1000, 0.82 + own.ev_kw.to_numpy().cumsum() / (8 * max_kw)
    if method == "qp":
        assert (load_mw.max(), load_mw.std(), load_mw @ load_mw) == pytest.approx(optimum, abs=6e-4)
    else:
        assert optimum[2] - 6e-4 <= load_mw @ load_mw <= 1.01 * optimum[2]
        (search,) = map(json.loads, result.events.detail[result.events.kind == "search"])
        assert 0 < search["checked_share"] < 1
    assert own.ev_kw.abs().max() <= max_kw + 1e-3
    assert 0.22 - 1e-6 <= soc.min() <= soc.max() <= 0.92 + 1e-6
    assert min(soc[15] - at_16, soc[23] - 0.82) >= -1e-6
    assert [result.summary[key] for key in ("waypoints_missed", "sessions_short", "clipped")] == [0, 0, 0]


def test_the_region_cuts_its_peak_and_the_same_seed_repeats():
    one, again, other = levelled(), levelled(), levelled(seed=1)
    load_kw = one.grid.base_kw + one.grid.ev_kw
    assert one.grid.base_kw.max() == pytest.approx(11_500)
    assert load_kw.max() <= 11_500 - 1200
    table = dict(rows(one.summary))
    assert table["Cut in the peak without EVs, kW"] == f"{11_500 - load_kw.max():,.0f}"
    assert table["Standard deviation of load, kW"] == f"{np.std(load_kw):,.0f}"
    assert_frame_equal(one.charging, again.charging, check_exact=True)
    assert not one.charging.equals(other.charging)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("need_kwh", "fields", "expected_kw"),
    [
        (8, {}, [0, 6, 2]),  # fills the valley to 1,006 kW
        (8, {"allocation_kw": [9, 3, 9]}, [0, 3, 5]),
        (8, {"limits": Limits(grid_kw=1005)}, [0, 5, 1]),
        (99, {}, [7, 7, 7]),
        (0, V2G, [-10, 7, 3]),
        (0, V2G | {"soc_min": 0.46}, [-4, 4, 0]),
        (0, V2G | {"waypoints": (((1, 0.52),),)}, [2, 1, -3]),
        (0, V2G | {"waypoints": (((0.5, 0.52),),)}, [4, 0, -4]),
        (0, V2G | {"efficiency": 0.9}, [0, 0, 0]),  # a tenth lost outweighs a peak of 2 %
    ],
)
def test_one_car_by_hand(method, need_kwh, fields, expected_kw):
    assert planned(method, [1020, 1000, 1004], [need_kwh], 3, **fields)[0] == pytest.approx(expected_kw, abs=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_a_car_that_leaves_first_gets_the_room_that_another_had_booked(method):
    fields = {"allocation_kw": 7, "planned_kw": np.array([[7.0, 0], [0, 0]])}
    kw = planned(method, [1000, 2000], [7, 7], [2, 1], **fields)
    assert kw == pytest.approx(np.array([[0, 7], [7, 0]]), abs=1e-4)


def test_the_swarm_stands_in_when_the_solver_fails(monkeypatch):
    def fail(plan, pools):
        raise levelling.QpError("no optimum")

    monkeypatch.setattr(levelling, "level_exactly", fail)
    view = scheduler_view([7], 2, load_scale=[0.6, 0.3])
    assert Levelling(Levelling.Settings(method="qp")).schedule(view)[0] == pytest.approx([0, 7], abs=0.05)
    assert view.notes[0][1]["problem"] == "no optimum"


def test_inertia_falls_from_0_9_towards_0_4():
    assert inertias("linear", 4) == pytest.approx([0.9, 0.775, 0.65, 0.525])
    assert inertias("quadratic", 4) == pytest.approx([0.9, 0.68125, 0.525, 0.43125])


@pytest.mark.parametrize(
    "settings",
    [
        {"policy.levelling.scope": "bus"},
        {"v2g.share": 0.5, "network.aggregators": "single", "fleet.waypoints": [{"time": "04:10", "soc": 0.7}]},
        {"v2g.share": 0.5, "policy.levelling.method": "qp", "battery.model": "circuit"},
    ],
)
def test_on_ieee33_everyone_is_served_and_the_load_is_flatter(settings):
    given = {"fleet.size": 15, "policy.scheduler": "levelling", "time.step_minutes": 60}
    summary = run(Scenario("two-stage", QUIET | given | settings)).summary
    assert [summary[key] for key in ("sessions_short", "waypoints_missed", "violations", "clipped")] == [0] * 4
    assert summary["load_sd_kw"] < summary["base_load_sd_kw"]
    assert (summary["discharged_kwh"] > 0) == ("v2g.share" in settings)


@pytest.mark.slow
def test_the_study_sets_an_area_beside_the_paper():
    settings = {"fleet.sessions": "area-industrial", "policy.levelling.iterations": 10}
    result = reproduce("levelling", 1, settings=settings, workers=1)
    table = result.table.set_index(["figure", "case"])
    assert table["mean"]["peak_mw", "before"] == pytest.approx(4)
    assert table["mean"]["saving", "exact"] == pytest.approx(0.8 * 394, abs=0.01)
    assert table.published["saving", "improved"] == 295.5
    assert table["mean"]["checked_percent", "plain"] == 100
    with pytest.raises(InputError, match="scope"):
        reproduce("levelling", 1, settings={"policy.levelling.scope": "bus"})

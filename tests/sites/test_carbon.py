"""Carbon: files as they are downloaded, the kg of a run, and its price in the objective."""

import json
from itertools import pairwise

import pytest
from conftest import prepare, small_scenario
from pytest import approx
from sitecases import FLAT, daily, site_scenario

from evcoord.experiments import InputError, Scenario, run, sweep

HOURS = [f"2026-01-14T{hour:02}:00" for hour in range(10)]
FILES = {
    "maps.csv": "\n".join(
        [
            "Datetime (UTC),Country,Zone Name,Zone Id,Carbon Intensity gCO₂eq/kWh (direct),"
            "Carbon Intensity gCO₂eq/kWh (LCA),Low Carbon Percentage,Renewable Percentage,Data Source",
            *(
                f"{at.replace('T', ' ')}:00,Germany,Germany,DE,{n + 50},{100 * n + 100},6{n},5{n},entsoe.eu"
                for n, at in enumerate(HOURS)
            ),
        ]
    ),
    "gb.json": json.dumps(
        {
            "data": [
                {
                    "from": f"{at}Z",
                    "to": f"{to}Z",
                    "intensity": {"forecast": n, "actual": 100 * n + 100, "index": "low"},
                }
                for n, (at, to) in enumerate(pairwise(HOURS))
            ]
        }
    ),
    "gb.csv": "\n".join(
        [
            "DATETIME,GAS,COAL,CARBON_INTENSITY,GAS_perc",
            *(f"{at}:00,9{n},{n},{100 * n + 100},3{n}" for n, at in enumerate(HOURS)),
        ]
    ),
    "watttime.json": json.dumps(
        {
            "data": [
                {"point_time": f"{at}:00+00:00", "value": (100 * n + 100) / 0.45359237} for n, at in enumerate(HOURS)
            ],
            "meta": {"region": "CAISO_NORTH", "signal_type": "co2_moer", "units": "lbs_co2_per_mwh"},
        }
    ),
    "own.csv": "\n".join(["time,kg CO2/kWh", *(f"{at},{(n + 1) / 10}" for n, at in enumerate(HOURS))]),
}
CAR = [("a", 2, "00:00", "08:00", 10, 10)]


@pytest.mark.parametrize("name", FILES)
def test_carbon_is_read_as_downloaded(tmp_path, name):
    (tmp_path / name).write_text(FILES[name], encoding="utf-8")
    inputs = prepare(small_scenario(tmp_path, CAR, tariff__carbon=tmp_path / name))
    assert inputs.setup.tariff.co2_kg_per_kwh[::2].tolist() == approx([hour / 10 for hour in range(1, 9)])
    assert not inputs.warnings


def test_carbon_with_no_unit_is_refused(tmp_path):
    path = daily(tmp_path, "co2", "value", {"00:00": 0.3, "04:00": 0.2})
    with pytest.raises(InputError, match=r"names no unit; set carbon\.unit"):
        prepare(small_scenario(tmp_path, CAR, tariff__carbon=path))
    given = small_scenario(tmp_path, CAR, tariff__carbon=path, carbon__unit="kg/kWh")
    assert prepare(given).setup.tariff.co2_kg_per_kwh[0] == approx(0.3)


@pytest.mark.parametrize(("price", "cost", "kg"), [(0, 1, 5), (0.2, 1, 5), (0.3, 2, 1)])
def test_a_price_on_carbon_moves_a_car_once_it_outweighs_the_tariff(tmp_path, price, cost, kg):
    """Waiting costs 0.1 a kWh and saves 0.4 kg, so it pays above 0.25 a kg."""
    keys = {"tariff__carbon": daily(tmp_path, "co2", "g/kWh", {"00:00": 500, "04:00": 100}), "output__optimum": True}
    scenario = small_scenario(
        tmp_path, CAR, {"00:00": 0.1, "04:00": 0.2}, **FLAT | keys, policy__carbon_price_per_kg=price
    )
    summary = run(scenario).summary
    assert (summary["cost"], summary["co2_kg"]) == approx((cost, kg), abs=1e-3)
    assert summary["objective"] == approx(cost + price * kg, abs=1e-3) == summary["objective_bound"]


def test_a_site_s_carbon_is_that_of_what_it_buys(tmp_path):
    """It buys 2 kW for 7 h, and 4 kWh for the car, which takes 6 more from the PV."""
    site = {"load": 2, "pv_kw": 8, "pv": daily(tmp_path, "pv", "load_pu", {"00:00": 1, "01:00": 0}), "export_prices": 0}
    summary = run(site_scenario(tmp_path, [("00:00", "08:00", 10, 11)], site, tariff__carbon=400)).summary
    assert (summary["sites"]["s"]["co2_kg"], summary["co2_kg"]) == approx((18 * 0.4, 4 * 0.4), abs=1e-3)


@pytest.mark.slow
def test_a_sweep_of_the_price_draws_cost_against_kg(tmp_path):
    scenario = Scenario("two-stage", {"fleet.size": 60, "tariff.carbon": "carbon", "policy.objective": "cost"})
    vary = {"policy.carbon_price_per_kg": [0, 0.3, 1, 3]}
    table = sweep(scenario, vary, seeds=1, out=tmp_path / "sweep", workers=1).table
    assert (table.co2_kg.diff()[1:] <= 0.001 * table.co2_kg[0]).all()
    assert table.co2_kg.iloc[-1] < 0.9 * table.co2_kg[0]
    assert "Cost against carbon" in (tmp_path / "sweep" / "report.html").read_text("utf-8")

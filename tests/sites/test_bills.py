"""A site's bill against hand calculations, and what the planners make of it."""

import json

import pytest
from conftest import prepare, small_scenario
from pytest import approx
from sitecases import FLAT, RULE, daily, site_scenario

from evcoord.experiments import InputError, Scenario, run

BESIDE = {"output__baseline": True, "output__optimum": True}


def best(result):
    return (result.summary["objective_optimum"] or result.summary["optimum"])["sites"]["s"]


@pytest.mark.parametrize("scheduler", ["ga", "solar"])
def test_solar_with_a_low_export_price(tmp_path, scheduler):
    """Load 2 kW for 8 h, and 10 kW of PV from 04:00 to 06:00: 12 kWh are bought and 16 are spare. The car needs 10."""
    pv = daily(tmp_path, "pv", "load_pu", {"00:00": 0, "04:00": 1, "06:00": 0})
    site = {"load": 2, "pv_kw": 10, "pv": pv, "prices": 0.3, "export_prices": 0.05}
    result = run(site_scenario(tmp_path, [("00:00", "08:00", 10, 11)], site, policy__scheduler=scheduler, **BESIDE))
    own = result.summary["sites"]["s"]
    assert (own["import_kwh"], own["export_kwh"], own["peak_kw"]) == approx((12, 6, 2), abs=1e-3)
    assert own["bill"] == approx(12 * 0.3 - 6 * 0.05, abs=1e-3) == best(result)["bill"]
    assert result.summary["baseline"]["sites"]["s"]["bill"] == approx(22 * 0.3 - 16 * 0.05)
    assert own["idle_bill"] == approx(12 * 0.3 - 16 * 0.05)
    assert result.summary["cost"] == approx(10 * 0.05, abs=1e-3) == result.sessions.cost.sum()


def test_the_bill_is_on_the_flow_at_each_instant(tmp_path):
    """Against 4 kW of PV, a car draws 8 kW for a quarter of an hour. The step's mean is zero, and its bill is not."""
    site = {"pv_kw": 4, "pv": daily(tmp_path, "pv", "load_pu", {"00:00": 1, "00:30": 0}), "export_prices": 0}
    result = run(site_scenario(tmp_path, [("00:00", "08:00", 2, 8)], site, **RULE))
    assert result.sites.grid_kw[0] == approx(0, abs=1e-6)
    assert result.summary["sites"]["s"]["bill"] == approx(1 * 0.2)


def test_a_battery_buys_cheap_for_the_dear_hours(tmp_path):
    """It stores 9 kWh from 10 at 0.1, and gives 8.1 back against a load of 5 kW at 0.5."""
    site = {"load": 5, "battery_kwh": 9, "battery_kw": 5, "battery_efficiency": 0.9, "export_prices": 0}
    result = run(site_scenario(tmp_path, [], site, {"00:00": 0.1, "04:00": 0.5}, **BESIDE))
    by_hand = (20 + 10) * 0.1 + (20 - 8.1) * 0.5
    assert result.summary["sites"]["s"]["bill"] == approx(by_hand, abs=1e-3) == best(result)["bill"]
    assert result.summary["baseline"]["sites"]["s"]["bill"] == approx(20 * 0.1 + 20 * 0.5)
    assert result.sites.battery_kw.clip(lower=0).sum() / 2 == approx(10, abs=1e-3)
    assert (len(result.sessions), result.summary["energy_kwh"], result.summary["discharged_kwh"]) == (0, 0, 0)


def test_a_battery_shaves_the_peak(tmp_path):
    """One hour of 30 kW among 10: 10 kW from the battery leave a peak of 20."""
    load = daily(tmp_path, "load", "kW", {"00:00": 10, "06:00": 30, "07:00": 10})
    site = {"load": load, "battery_kwh": 10, "battery_kw": 15, "battery_efficiency": 1, "demand_charge_per_kw": 12}
    result = run(site_scenario(tmp_path, [], site, **BESIDE))
    assert result.summary["sites"]["s"]["bill"] == approx(100 * 0.2 + 20 * 12, abs=0.01) == best(result)["bill"]


def across_months(tmp_path, **keys):
    """From 20:00 on 31 January. One car takes 12 kWh before midnight, and one 4 kWh after it."""
    scenario = site_scenario(tmp_path, [("0:00", "1:00", 1, 1)], **keys, time__start="2026-01-31T20:00", **BESIDE)
    stays = ["s,2026-01-31T20:00,2026-02-01T00:00,12,6", "s,2026-02-01T00:00,2026-02-01T04:00,4,4"]
    (tmp_path / "sessions.csv").write_text("\n".join(["site,arrival,departure,energy_kwh,max_kw", *stays]))
    return run(scenario)


def test_each_month_has_its_own_peak(tmp_path):
    site = {"load": 1, "demand_charge_per_kw": 10}
    result = across_months(tmp_path, site=site)
    assert result.summary["sites"]["s"]["bill"] == approx(24 * 0.2 + (4 + 2) * 10, abs=0.01) == best(result)["bill"]
    assert result.summary["baseline"]["sites"]["s"]["bill"] == approx(24 * 0.2 + (7 + 5) * 10)
    whole = across_months(tmp_path, site=site, tariff__demand_period="run")
    assert whole.summary["baseline"]["sites"]["s"]["bill"] == approx(24 * 0.2 + 7 * 10)


def test_the_feeder_s_demand_charge_may_be_monthly_too(tmp_path):
    keys = {"time__start": "2026-01-31T20:00", "tariff__demand_charge_per_kw": 10, "tariff__demand_period": "month"}
    scenario = small_scenario(tmp_path, [], **FLAT | keys | BESIDE)
    stays = ["2,2026-01-31T20:00,2026-02-01T00:00,12,6", "2,2026-02-01T00:00,2026-02-01T04:00,4,4"]
    (tmp_path / "sessions.csv").write_text("\n".join(["bus,arrival,departure,energy_kwh,max_kw", *stays]))
    summary, base_kw = run(scenario).summary, 3715 / 2
    assert summary["baseline"]["demand_charge"] == approx(10 * (2 * base_kw + 6 + 4))
    assert summary["objective_optimum"]["demand_charge"] == approx(10 * (2 * base_kw + 3 + 1), abs=0.01)
    assert summary["demand_charge"] < summary["baseline"]["demand_charge"]


def test_a_urdb_rate_brings_its_demand_charges(tmp_path):
    """8 a kW on the month's peak, and 5 more on that from 04:00."""
    hours = [[0] * 4 + [1] * 20] * 12
    rate = {
        "energyratestructure": [[{"rate": 0.1}]],
        "energyweekdayschedule": [[0] * 24] * 12,
        "energyweekendschedule": [[0] * 24] * 12,
        "flatdemandstructure": [[{"rate": 7, "adj": 1}], [{"rate": 99}]],
        "flatdemandmonths": [0] * 6 + [1] * 6,
        "demandratestructure": [[{"rate": 0}], [{"rate": 5}]],
        "demandweekdayschedule": hours,
        "demandweekendschedule": hours,
    }
    (tmp_path / "rate.json").write_text(json.dumps({"items": [rate]}))
    site = {"load": daily(tmp_path, "load", "kW", {"00:00": 9, "04:00": 3}), "prices": str(tmp_path / "rate.json")}
    assert run(site_scenario(tmp_path, [], site)).summary["sites"]["s"]["bill"] == approx(48 * 0.1 + 9 * 8 + 3 * 5)
    own = run(site_scenario(tmp_path, [], site | {"demand_charge_per_kw": 1}))
    assert own.summary["sites"]["s"]["demand_charge"] == approx(9)


def test_pv_beyond_the_limit_is_lost_unless_a_car_takes_it(tmp_path):
    """20 kW of PV behind a limit of 5. A car takes 11 kW for an hour, which the feeder does not notice."""
    site = {"pv_kw": 20, "pv": daily(tmp_path, "pv", "load_pu", {"00:00": 1}), "limit_kw": 5}
    result = run(site_scenario(tmp_path, [("00:00", "08:00", 11, 11)], site, **RULE))
    assert result.sites.grid_kw.tolist() == approx([-5] * 16)
    assert result.sites.pv_kw.tolist() == approx([16] * 2 + [5] * 14)
    assert (result.grid.base_kw + result.grid.ev_kw).tolist() == approx([3715 / 2 - 5] * 16)
    assert result.summary["cost"] == approx(0)


def test_sites_share_a_bus_with_each_other_and_with_cars_at_none(tmp_path):
    sites = {"s": {"bus": 2, "prices": 0.5, "limit_kw": 2}, "t": {"bus": 2, "prices": 0.1}}
    scenario = site_scenario(tmp_path, [("0:00", "1:00", 1, 1)], {}, sites=sites, **BESIDE)
    stays = [f"{place},2026-01-14T00:00,2026-01-14T04:00,10,11" for place in ("s,", "t,", ",2")]
    (tmp_path / "sessions.csv").write_text("\n".join(["site,bus,arrival,departure,energy_kwh,max_kw", *stays]))
    result = run(scenario)
    assert result.sessions.site.tolist() == ["s", "t", ""]
    assert result.sessions.cost.tolist() == approx([8 * 0.5, 10 * 0.1, 10 * 0.2], abs=1e-3)
    assert result.summary["optimum"]["cost"] == approx(7, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["workplace", "depot"])
def test_the_bundled_sites_come_close_to_the_optimum(name):
    """Two days of one seed. `benchmarks/sites.py` has them whole, on five."""
    summary = run(Scenario(name, {"time.hours": 48, "output.baseline": False})).summary
    optimum = summary["objective_optimum"]
    assert (summary["violations"], summary["sessions_short"]) == (0, optimum["sessions_short"])
    assert optimum["site_bills"] - 0.01 <= summary["site_bills"] <= 1.1 * optimum["site_bills"]


@pytest.mark.parametrize(
    ("site", "keys", "words"),
    [
        ({"bus": "99"}, {}, "sites.s.bus: there is no bus 99"),
        ({"plug": 3}, {}, "did you mean sites.s.plugs"),
        ({"plugs": 0}, {}, "sites.s.plugs = 0"),
        ({"limit_kw": -1}, {}, "sites.s.limit_kw = -1"),
        ({"limit_kw": []}, {}, "empty list"),
        ({"limit_kw": [{"start": "17:00"}]}, {}, r"limit_kw\[0\].kw is missing"),
        ({"load": "gone.csv"}, {}, "sites.s.load: there is no file"),
        ({"files": {"load": {"column": "x"}}}, {}, "sites.s.files.load.column has no effect"),
        ({"prices": [{"price_per_kwh": 1, "end": "02:00"}]}, {}, "sites.s.prices give no price from"),
        ({"arrivals": {"per_h": [1, 2], "stay_h": {"mean": 1}, "energy_kwh": {"mean": 1}}}, {}, "or 24"),
        ({}, {"sites": {"s": {"bus": 2}, "car park": {"bus": 2}}}, "only letters"),
        ({}, {"fleet__site": "t"}, "fleet.site: there is no site t"),
        ({}, {"sites": {"t": {"bus": 2}}}, "line 2.*s.* is not one of the scenario's sites"),
    ],
)
def test_bad_sites_are_refused(tmp_path, site, keys, words):
    with pytest.raises(InputError, match=words):
        run(site_scenario(tmp_path, [("00:00", "08:00", 1, 11)], site, **keys))


def test_the_page_has_each_site_s_flows_bill_and_queue_and_the_windows(tmp_path):
    site = {"plugs": 1, "demand_charge_per_kw": 3, "limit_kw": [{"kw": 9}, {"kw": 2, "start": "00:30", "end": "01:00"}]}
    cars = [("00:00", "02:00", 9, 11), ("00:00", "01:00", 5, 11)]
    run(site_scenario(tmp_path, cars, site, **BESIDE, output__report=True), out=tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text("utf-8")
    for words in ("s, at bus 2", "Peak of 2026-01, kW", "1 queued for a plug and 1 left without one", "Delivered, kWh"):
        assert words in page


def test_a_site_and_its_battery_are_explained(tmp_path):
    site = {"load": 5, "battery_kwh": 9, "battery_kw": 5, "battery_efficiency": 0.9, "export_prices": 0}
    result = run(site_scenario(tmp_path, [], site, {"00:00": 0.1, "02:00": 0.5}))
    assert "00:00 to 02:00 its battery took 10.00 kWh, at a mean price of 0.1." in result.explain("s-battery")
    assert result.explain("s") == result.explain("s-battery")


def test_there_is_no_gap_where_a_site_sells_dearer_than_it_buys(tmp_path):
    site = {"battery_kwh": 9, "export_prices": 0.5, "demand_charge_per_kw": 1}
    summary = run(site_scenario(tmp_path, [("00:00", "08:00", 1, 11)], site, **BESIDE)).summary
    assert (summary["gap"], summary["objective_gap"]) == (None, None)
    assert "sells dearer" in summary["objective_gap_note"]


@pytest.mark.parametrize(
    ("site", "keys", "words"),
    [
        ({"prices": 25}, {}, "its price of 25 is unlikely"),
        ({}, {"tariff__carbon": 0.4}, "give it in g/kWh"),
        ({}, {"sites__t": {"bus": 2, "plugs": 2}}, "site t: it has plugs and no cars"),
        ({"prices": 0.3}, {"policy__scheduler": "cheapest"}, "cheapest follows the feeder's prices"),
    ],
)
def test_doubtful_sites_are_warned_of(tmp_path, site, keys, words):
    assert words in " ".join(prepare(site_scenario(tmp_path, [("00:00", "08:00", 1, 11)], site, **keys)).warnings)

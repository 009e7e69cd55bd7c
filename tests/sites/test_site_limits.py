"""A site's limit holds and its energy balances, whatever the policies do; and limits that vary in time."""

import numpy as np
import pandas as pd
import pytest
from conftest import NOMINAL_KW, small_scenario
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from sitecases import FLAT, RULE, daily, site_scenario

from evcoord.agents.policies.catalogue import BUILT_IN
from evcoord.experiments import Model, Scenario, run


class Wild:
    """Any power for any device, either way."""

    def schedule(self, view):
        return view.rng.uniform(-2, 2, len(view.sessions)) * view.max_kw


def clock(minutes):
    return f"{minutes // 60:02}:{minutes % 60:02}"


STAYS = st.lists(
    st.tuples(st.integers(0, 200), st.integers(5, 200), st.floats(0.5, 30), st.sampled_from([7.36, 11.04, 22.08])),
    min_size=1,
    max_size=6,
)


@pytest.mark.slow
@settings(max_examples=80)
@given(
    stays=STAYS,
    scheduler=st.sampled_from(["ga", "ga", "wild", *BUILT_IN["scheduler"]]),
    allocator=st.sampled_from(["pso", "proportional", "unlimited"]),
    limits_kw=st.tuples(st.floats(6, 40), st.floats(6, 40)),
    pv_kw=st.sampled_from([0, 10, 60]),
    battery_kwh=st.sampled_from([0, 8, 40]),
    plugs=st.sampled_from(["", 1, 3]),
    links=st.sampled_from([{}, {"loss_share": 0.3, "delay_s": 40, "jitter_s": 100}]),
    ignore_share=st.sampled_from([0, 0.5]),
    min_a=st.sampled_from([0, 6]),
)
def test_energy_balances_and_the_limit_holds(
    tmp_path_factory, stays, scheduler, allocator, limits_kw, pv_kw, battery_kwh, plugs, links, ignore_share, min_a
):
    folder = tmp_path_factory.mktemp("site")
    cars = [(clock(start), clock(start + stay), kwh, kw) for start, stay, kwh, kw in stays]
    load_kw, pv_pu = np.array([5, 1, 6, 0]).repeat(2), np.array([0, 1, 0.3, 0]).repeat(2)
    site = {
        "load": daily(folder, "load", "kW", {f"0{hour}:00": load_kw[2 * hour] for hour in range(4)}),
        "pv": daily(folder, "pv", "load_pu", {f"0{hour}:00": pv_pu[2 * hour] for hour in range(4)}),
        "limit_kw": [{"kw": limits_kw[0]}, {"kw": limits_kw[1], "start": "01:30", "end": "03:00"}],
    }
    site |= {"pv_kw": pv_kw, "battery_kwh": battery_kwh, "plugs": plugs, "demand_charge_per_kw": 1}
    keys = {"time__hours": 4, "links": links, "charger": {"min_a": min_a, "min_switch_s": 20 * min_a}}
    keys |= {"policy__driver": "mixed", "policy__mixed": {"ignore_share": ignore_share}, "policy__allocator": allocator}
    prices = {"00:00": 0.1, "02:00": 0.6}
    model = Model(
        site_scenario(folder, cars, site, prices, **keys), scheduler=Wild() if scheduler == "wild" else scheduler
    )
    result, drawn = model.finish(), pd.DataFrame(model.meters.stretches)

    edges_us = np.unique([*drawn.start_us, *drawn.end_us, *(np.arange(9) * 1_800_000_000)])
    step, hours = edges_us[:-1] // 1_800_000_000, np.diff(edges_us) / 3.6e9
    devices_kw = np.array([drawn.kw[(drawn.start_us <= at) & (at < drawn.end_us)].sum() for at in edges_us[:-1]])
    limit_kw = np.where((step >= 3) & (step < 6), limits_kw[1], limits_kw[0])
    assert (devices_kw + load_kw[step] - pv_kw * pv_pu[step] <= limit_kw + 1e-6).all()
    assert (devices_kw + load_kw[step] >= -limit_kw - 1e-6).all()  # PV can be turned down to nothing.
    net_kw = np.maximum(devices_kw + load_kw[step] - pv_kw * pv_pu[step], -limit_kw)

    table, own = result.sites, result.summary["sites"]["s"]
    assert table.grid_kw.tolist() == approx(2 * np.bincount(step, net_kw * hours), abs=1e-6)
    assert table.grid_kw.tolist() == approx((table.load_kw - table.pv_kw + table.battery_kw + table.ev_kw), abs=1e-6)
    assert (own["import_kwh"], own["export_kwh"]) == approx(
        [net_kw.clip(0) @ hours, -net_kw.clip(max=0) @ hours], abs=1e-6
    )
    assert table.ev_kw.sum() / 2 == approx(result.sessions.delivered_kwh.sum(), abs=1e-4)
    assert (result.grid.base_kw + result.grid.ev_kw - NOMINAL_KW / 2).tolist() == approx(table.grid_kw, abs=1e-5)
    battery = drawn[drawn.meter == len(cars)].sort_values("start_us")
    level_kwh = (
        battery.kw * np.where(battery.kw > 0, 0.95, 1 / 0.95) * (battery.end_us - battery.start_us) / 3.6e9
    ).cumsum()
    assert level_kwh.between(-1e-4, battery_kwh + 1e-4).all()
    charging = drawn[drawn.meter < len(cars)]
    assert all(((charging.start_us <= at) & (at < charging.end_us)).sum() <= (plugs or 9) for at in edges_us)
    assert not result.summary["violations"]


def test_a_driver_who_ignores_set_points_is_held_by_the_site(tmp_path):
    keys = {"policy__driver": "mixed", "policy__mixed": {"ignore_share": 1, "early_share": 0}}
    cars = [("00:00", "08:00", 10, 10), ("00:00", "08:00", 10, 10)]
    result = run(site_scenario(tmp_path, cars, {"limit_kw": 16, "load": 2}, **keys))
    assert result.sessions.wait_h.tolist() == approx([0, 0.6], abs=1e-3)  # 4 kWh in the first hour, and then 6
    assert "as far as its site's limit allowed" in result.explain("ev1")


@pytest.mark.parametrize("policies", [RULE, {}])
@pytest.mark.parametrize("as_file", [False, True])
def test_a_call_for_flexibility_on_the_feeder(tmp_path, policies, as_file):
    """Two cars would draw 20 kW until 04:00. From 01:00 to 03:00 there is room for 5."""
    low_kw = NOMINAL_KW / 2 + 5
    limit = [{"kw": low_kw, "start": "01:00", "end": "03:00"}]
    limit = daily(tmp_path, "limit", "MW", {"00:00": 9, "01:00": low_kw / 1000, "03:00": 9}) if as_file else limit
    cars = [(name, 2, "00:00", "05:30", 40, 10) for name in "ab"]
    keys = {"limits__grid_kw": limit, "output__baseline": True, "output__optimum": True, "policy__objective": "wait"}
    result = run(small_scenario(tmp_path, cars, **FLAT | keys | policies), out=tmp_path / "run")
    (window,) = result.files.frame("windows").to_dict("records")
    assert (window["start"].hour, window["end"].hour, window["limit"]) == (1, 3, "limits.grid_kw")
    assert (window["delivered_kw"], window["delivered_kwh"]) == approx((15, 30), abs=0.05)
    assert (result.summary["violations"], result.summary["baseline"]["violations"]) == (0, 4)
    assert result.summary["unmet_kwh"] == approx(0, abs=0.1)
    assert result.summary["optimum"]["unmet_kwh"] == approx(0, abs=1e-3)
    assert run(Scenario(tmp_path / "run" / "scenario.toml")).summary["cost"] == approx(result.summary["cost"])


def test_a_step_takes_the_lowest_of_a_limit(tmp_path):
    site = {"limit_kw": [{"kw": 10}, {"kw": 0, "start": "00:40", "end": "01:10"}]}
    result = run(site_scenario(tmp_path, [("00:00", "08:00", 20, 11)], site, **RULE))
    assert result.sites.grid_kw[:5].tolist() == approx([10, 0, 0, 10, 10])


def test_a_site_s_own_load_over_its_limit_is_not_the_cars_doing(tmp_path):
    site = {"limit_kw": 5, "load": daily(tmp_path, "load", "kW", {"00:00": 8, "01:00": 0})}
    result = run(site_scenario(tmp_path, [("00:00", "08:00", 5, 11)], site))
    assert "own load alone is over its limit in 2 steps" in result.summary["warnings"][0]
    assert (result.summary["violations"], result.summary["base_violations"], result.summary["unmet_kwh"]) == (0, 2, 0)


@pytest.mark.slow
def test_a_site_on_a_three_phase_feeder_with_v2g_tapers_and_forecasts():
    site = {"bus": "76", "battery_kwh": 50, "pv_kw": 30, "load": 10, "limit_kw": 40, "demand_charge_per_kw": 1}
    site["arrivals"] = {"per_h": 0.3, "stay_h": {"mean": 4, "sd": 1}, "energy_kwh": {"mean": 8}}
    keys = {"network.feeder": "ieee123", "sites.s": site, "fleet": {"size": 6, "site": "s"}, "v2g.share": 0.5}
    keys["limits.current_a"] = "none"  # The base load breaks it for most of the day.
    keys |= {
        "battery": {"taper_soc": 0.8, "model": "circuit"},
        "forecast.base_error_share": 0.1,
        "output.optimum": False,
    }
    summary = run(Scenario({}, keys)).summary
    assert summary["sites"]["s"]["instant_peak_kw"] <= 40 + 1e-6
    assert summary["site_bills"] < summary["baseline"]["site_bills"]
    assert summary["sessions_short"] <= summary["baseline"]["sessions_short"]


def test_a_limit_below_a_charger_s_least_power_is_warned_of_and_harms_no_other_site(tmp_path):
    sites = {"s": {"bus": 2, "limit_kw": 4}, "t": {"bus": 2, "demand_charge_per_kw": 10}}
    keys = {"sites": sites, "charger": {"min_a": 6, "step_a": 1}, "fleet__three_phase_kw": 7.4}
    scenario = site_scenario(tmp_path, [("0:00", "1:00", 1, 1)], {}, **keys)
    stays = [
        f"car-{name},{name},2026-01-14T00:00,2026-01-14T04:00,{kwh},11.04" for name, kwh in (("s", 10), ("t", 22.08))
    ]
    (tmp_path / "sessions.csv").write_text("\n".join(["ev,site,arrival,departure,energy_kwh,max_kw", *stays]))
    result = run(scenario.with_settings({"time.hours": 4}))
    assert "can never charge" in result.summary["warnings"][0]
    assert result.summary["sites"]["t"]["peak_kw"] == approx(5.52, abs=0.01)
    assert (result.events.kind == "allocation").sum() < 4 * 30 + 10  # It may ask again every two minutes.


def test_solar_allows_for_the_site_s_limit(tmp_path):
    cars = [("00:00", "06:00", 10, 11), ("00:00", "08:00", 12, 11)]
    result = run(site_scenario(tmp_path, cars, {"limit_kw": 6, "load": 2}, policy__scheduler="solar"))
    assert result.summary["sessions_short"] == 0

"""Uptake by home, and plans: one worked by hand, and one that pandapower checks on its own."""

import copy
from datetime import datetime

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import simbench
from conftest import prepare
from pytest import approx

from evcoord.experiments import InputError, Scenario, Terms, plan, run
from evcoord.experiments.cli.app import main
from evcoord.experiments.planning.study import carry_out, make_study
from evcoord.experiments.planning.weeks import critical_weeks
from evcoord.experiments.running.recording import quietly

POLICIES = ["uncoordinated", "proportional+llf"]
ONE_NIGHT = Terms(weeks=["2026-01-14"], days=1, risk=0)


def street(folder, length_km=0.01, kva=50):
    """Ten homes of 2 kW at the end of one cable. Each car takes 20 kWh at 10 kW, from 18:00, and stays until 07:00."""
    net = pp.create_empty_network()
    source, low, end = (pp.create_bus(net, kv, name=name) for kv, name in ((20, "s"), (0.4, "a"), (0.4, "b")))
    pp.create_ext_grid(net, source)
    pp.create_transformer_from_parameters(net, source, low, kva / 1000, 20, 0.4, 0.5, 2, 0, 0, name="t")
    pp.create_line_from_parameters(net, low, end, length_km, 0.45, 0.08, 0, 0.25, name="c")
    pp.create_loads(net, [end] * 10, 0.002)
    pp.to_json(net, folder / "street.json")
    (folder / "flat.csv").write_text("time,load_pu\n00:00,1\n")
    fleet = {"cars": [{"battery_kwh": 40, "max_kw": 10}], "efficiency": 1, "soc_arrival": 0.4, "soc_requested": 0.9}
    fleet |= {"home_arrival": {"mean_h": 18, "sd_h": 0}, "home_departure": {"mean_h": 7, "sd_h": 0}}
    keys = {"network.feeder": folder / "street.json", "load.shapes.residential": folder / "flat.csv", "fleet": fleet}
    return Scenario({}, keys | {"time.step_minutes": 60})


def uptake(folder, text="2026,0\n2028,0.2\n2030,0.4\n2032,0.41\n2034,1"):
    (folder / "uptake.csv").write_text(f"year,ev_share\n{text}\n")
    return folder / "uptake.csv"


def test_a_plan_worked_by_hand(tmp_path):
    """Uncoordinated, 2 cars make 40 kW, 4 make 60 and 10 make 120. So 160 kVA at 6,200 is needed, from 2030.

    Coordinated, 30 kW for 13 hours serve all ten.
    """
    found = plan(street(tmp_path), uptake(tmp_path), POLICIES, 2, terms=ONE_NIGHT, out=tmp_path / "plan", workers=0)
    assert found.upgrades[["policy", "year", "asset", "kva"]].to_numpy().tolist() == [
        ["uncoordinated", 2030, "transformer t", 160]
    ]
    present = found.costs.groupby("policy").present_cost.sum()
    assert present.to_dict() == approx({"uncoordinated": 6200 / 1.05**4, "proportional+llf": 0})
    own = pd.read_csv(tmp_path / "plan" / "assets.csv").query("policy == 'uncoordinated' and kind == 'transformer'")
    assert (own.overload_share.tolist(), set(own.first_year)) == ([0, 0, 1, 1, 1], {2030})
    assert own.peak_loading_pct.tolist() == approx([40, 80, 120, 120, 240], rel=0.03)
    car_years = np.array([0, 1, 2, 3, 4, 4, 4, 7, 10]) @ 1.05 ** -np.arange(9.0)
    assert f"saves 5,101 EUR of reinforcement, which is {5100.755 / car_years:.2f} EUR" in found.answer[-1]
    assert not found.costs.failing_share.any()
    assert "transformer t raised to 160 kVA in 2030" in (tmp_path / "plan" / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_skipping_runs_changes_no_answer(tmp_path):
    scenario = street(tmp_path).with_settings({"fleet.home_arrival.sd_h": 1.5})
    terms = Terms(weeks=["2026-01-14"], days=1, risk=0.25)
    study = make_study(scenario, uptake(tmp_path, "2026,0\n2034,1"), POLICIES, 4, terms)
    quick, whole = (carry_out(study, None, 0, None, quietly, skips) for skips in (True, False))
    assert (quick.answer, quick.runs < whole.runs, len(quick.upgrades)) == (whole.answer, True, 1)
    pd.testing.assert_frame_equal(quick.assets, whole.assets)
    pd.testing.assert_frame_equal(quick.costs, whole.costs)


@pytest.mark.slow
def test_a_low_voltage_or_short_drivers_get_their_own_upgrades(tmp_path):
    """300 m of 0.45 ohm/km drop 11 % at 120 kW. With 25 kVA, coordination has 5 kW for 200 kWh."""
    long = plan(street(tmp_path, 0.3, 250), uptake(tmp_path, "2030,1"), POLICIES, 1, terms=ONE_NIGHT, workers=0)
    assert long.upgrades[["policy", "asset", "cost"]].to_numpy().tolist() == [["uncoordinated", "line c", 18_000]]
    small = plan(street(tmp_path, kva=25), uptake(tmp_path, "2030,1"), POLICIES, 1, terms=ONE_NIGHT, workers=0)
    assert small.upgrades.kva.tolist() == [160, 100]


@pytest.mark.slow
def test_a_table_of_costs_with_nothing_large_enough_says_so(tmp_path, capsys):
    (tmp_path / "costs.csv").write_text("kind,size,cost\ntransformer,63,4000\n")
    run(street(tmp_path).with_settings({"homes.ev_share": 0}), out=tmp_path / "r")
    flags = ["--uptake", uptake(tmp_path, "2030,1"), "--costs", tmp_path / "costs.csv", "--out", tmp_path / "plan"]
    flags += ["--policy", "uncoordinated", "--seeds", 1, "--week", "2026-01-14", "--days", 1, "--workers", 0]
    with pytest.raises(SystemExit, match="0"):
        main(["plan", str(tmp_path / "r" / "scenario.toml"), *map(str, flags)])
    assert "no upgrade in the table of costs meets the criteria in 2030 (overload)" in capsys.readouterr().out


def test_the_critical_weeks_are_in_the_cold_and_in_the_sun(tmp_path):
    weeks = critical_weeks(street(tmp_path), {"ev_share": 1, "heat_pump_share": 1, "pv_share": 1}, 7)
    assert abs((weeks["load"] - datetime(2026, 1, 17)).days) <= 3
    assert abs((weeks["export"] - datetime(2026, 6, 18)).days) <= 7


def test_a_larger_share_of_homes_contains_the_smaller():
    def homes(share):
        shares = {"ev_share": 2 * share, "heat_pump_share": share}
        inputs = prepare(Scenario("street", {"homes": shares, "time.hours": 24}))
        return len(inputs.homes.nodes), {(car.ev, car.node) for car in inputs.setup.sessions}, inputs.setup.grid.base_kw

    (count, few, less_kw), (_, many, more_kw) = homes(0.3), homes(0.8)
    assert (count, len(few), len(many), few < many) == (27, 16, 43, True)
    assert (more_kw >= less_kw).all()
    assert np.bincount([node for _, node in many]).max() == 2


def test_a_heat_pump_follows_the_weather(tmp_path):
    """When2Heat's COP is 2.60 at 0 °C and 1.79 at -10, where 25.5 K are to be made up and not 15.5."""

    def peak_kw(air_c):
        (tmp_path / "air.csv").write_text(f"time,ambient_c\n00:00,{air_c}\n")
        keys = {"homes.heat_pump_share": 1, "thermal.ambient_c": tmp_path / "air.csv", "time.step_minutes": 2}
        return prepare(street(tmp_path).with_settings(keys)).setup.grid.base_total_kw.max() - 20

    assert [peak_kw(0), peak_kw(-10), peak_kw(20)] == approx([17, 17 * 25.5 / 15.5 * 2.6 / 1.79, 0], rel=0.01, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2026,0.5\n2030,0.4", "line 3.*uptake may not fall"),
        ("2030,0.1\n2026,0.4", "put them in order"),
        ("2026,40", "write 40 % as 0.4"),
        ("2026,some", "is not a number"),
    ],
)
def test_a_bad_curve_of_uptake_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        plan("street", uptake(tmp_path, text), out=tmp_path / "plan")
    assert not (tmp_path / "plan").exists()


@pytest.mark.slow
def test_pandapower_finds_a_simbench_plan_enough_and_none_of_it_spare(tmp_path):
    """pandapower gets SimBench's own net with the upgrades made by hand, and the loads of the last year's runs."""
    code, seeds, terms = "1-LV-semiurb4--0-sw", [0, 1], Terms(weeks=["2026-01-14"], days=1, risk=0)
    fleet = {"cars": [{"battery_kwh": 80, "max_kw": 22}], "home_arrival.sd_h": 0.5}
    scenario = Scenario(
        {}, {"network.feeder": f"simbench:{code}"} | {f"fleet.{key}": one for key, one in fleet.items()}
    )
    found = plan(scenario, uptake(tmp_path, "2026,0.1\n2035,2"), ["uncoordinated"], seeds, terms=terms, workers=0)
    upgrades = found.upgrades.to_dict("records")
    last = {"homes.ev_share": 2, "time.start": "2026-01-14T12:00", "output": {"baseline": False, "optimum": False}}
    last |= {"policy.allocator": "unlimited", "policy.scheduler": "immediate"}
    loads = pd.concat([run(scenario.with_settings(last), seed=seed).buses.assign(seed=seed) for seed in seeds])
    steps = sorted((own for _, own in loads.groupby(["seed", "time"])), key=lambda own: -own.ev_kw.sum())
    original = simbench.get_simbench_net(code)
    del original["profiles"]

    def holds(chosen):
        net = copy.deepcopy(original)
        net.load.in_service = net.sgen.in_service = False
        net.trafo["tap_changer_type"] = "Ratio"
        for one in chosen:
            if one["asset"].startswith("transformer"):
                net.trafo["pfe_kw"] *= one["kva"] / 1000 / net.trafo.sn_mva
                net.trafo["sn_mva"] = one["kva"] / 1000
            else:
                new = [one["parallel"], one["rating_a"] / 1000, one["r_ohm_per_km"], one["x_ohm_per_km"]]
                net.line.loc[net.line.name == one["line"], ["parallel", "max_i_ka", "r_ohm_per_km", "x_ohm_per_km"]] = (
                    new
                )
        added = pp.create_loads(net, net.bus.index, 0.0)
        for own in (step.set_index("bus").loc[net.bus.name] for step in steps):
            net.load.loc[added, ["p_mw", "q_mvar"]] = np.column_stack([own.base_kw + own.ev_kw, own.base_kvar]) / 1000
            pp.runpp(net, numba=False)
            most_pct = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
            if most_pct > 100 or not net.res_bus.vm_pu.between(0.9, 1.1).all():
                return False
        return True

    assert {one["asset"].split()[0] for one in upgrades} == {"transformer", "line"}
    assert holds(upgrades)
    assert not any(holds([other for other in upgrades if other is not one]) for one in upgrades)

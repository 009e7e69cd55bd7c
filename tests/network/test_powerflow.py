"""The power flow, the verdict on it, and the search for the nearest limit."""

import dataclasses

import numpy as np
import pytest
from ieee33_reference import loads, newton, sweep
from pytest import approx

from evcoord.experiments import run
from evcoord.network import Grid, Limits, load_feeder
from evcoord.network.engines.verdict import VerdictError, confirm
from evcoord.network.flow.reach import reach
from evcoord.network.flow.solver import PowerFlow


def confirm_base(grid, steps, vm_pu):
    return confirm(grid.feeder.referee, grid.cases(np.zeros(vm_pu.shape), steps), steps, vm_pu)


def grid_at(*scales, **limits):
    kw, kvar = np.array([loads(scale) for scale in scales]).swapaxes(0, 1)
    return Grid(load_feeder("ieee33"), ["residential"] * 33, kw, kvar, Limits(**limits))


def at(bus, kw):
    return loads(0, [bus], [kw])[0][None]


def test_the_published_solution():
    feeder = load_feeder("ieee33")
    flow = PowerFlow(feeder).solve(feeder.load_kw[None], feeder.load_kvar[None])
    assert (feeder.load_kw.sum(), feeder.load_kvar.sum()) == approx((3715, 2300))
    assert flow.loss_kw[0] == approx(202.68, abs=0.005)
    assert flow.substation_kw[0] == approx(3715 + 202.68, abs=0.005)
    assert flow.vm_pu.min() == approx(0.9131, abs=5e-5)
    assert feeder.buses[flow.vm_pu.argmin()] == "18"


def test_buses_count_from_one_and_tie_lines_are_open():
    feeder = load_feeder("ieee33")
    assert feeder.buses == tuple(str(bus) for bus in range(1, 34))
    assert len(feeder.branches) == 32
    assert not {frozenset(("18", "33")), frozenset(("25", "29"))} & set(map(frozenset, feeder.branches))


def test_random_loads_and_generation_match_pandapower():
    kw, kvar = np.random.default_rng(1).uniform(-1, 3, (2, 35, 33)) * np.array(loads())[:, None]
    flow = PowerFlow(load_feeder("ieee33")).solve(kw, kvar)
    for case in (0, 1, 2, 17, 31, 32, 34):  # both sides of the edge of a batch of lanes
        vm_pu, loss_kw = newton(kw[case], kvar[case])
        assert flow.vm_pu[case] == approx(vm_pu, abs=1e-8)
        assert flow.loss_kw[case] == approx(loss_kw, abs=1e-4)
    assert flow.vm_pu == approx(sweep(kw, kvar), abs=1e-8)


def test_load_at_the_substation_adds_no_loss():
    flow = grid_at(1).flow(at(1, 500), np.array([0]))
    assert (flow.loss_kw[0], flow.substation_kw[0]) == approx((202.68, 4215 + 202.68), abs=0.005)


def test_23_mw_has_no_solution_and_spoils_no_other_case():
    grid = grid_at(1, 23_000 / 3715, 1)
    flow = grid.base_flow
    assert flow.solved.tolist() == [True, False, True]
    assert np.isnan(flow.vm_pu[1]).all()
    assert (flow.vm_pu[[0, 2]] == grid_at(1).base_flow.vm_pu).all()
    theirs = grid.feeder.referee.solve(grid.base_kw * [[0.5], [1], [1]], grid.base_kvar)
    assert np.isnan(theirs[1]).all()
    assert theirs[2] == approx(newton(*loads())[0], abs=1e-8)


def test_a_heavy_load_short_of_collapse_is_solved():
    assert grid_at(3.5).base_flow.vm_pu[0] == approx(newton(*loads(3.5))[0], abs=1e-7)


def test_a_run_reports_a_step_with_no_solution_and_goes_on(small):
    cars = [("huge", 18, "00:30", "01:00", 11_500, 23_000), ("next", 18, "01:00", "02:00", 100, 100)]
    result = run(small(cars, time__hours=2), allocator="unlimited", scheduler="immediate")
    summary = result.summary
    assert summary["steps_unsolved"] == 1
    assert summary["violations"] == 1
    assert [summary[name] for name in ("min_vm_pu", "loss_kwh", "pli", "vdi")] == [None] * 4
    assert result.violations[["limit", "caused_by", "minutes"]].values.tolist() == [["no_solution", "ev", 30]]
    vm_pu, loss_kw = newton(*loads(0.5, [18], [100]))
    assert result.grid.min_vm_pu.isna().tolist() == [False, True, False, False]
    assert (result.grid.min_vm_pu[2], result.grid.loss_kw[2]) == approx((vm_pu.min(), loss_kw))


def test_a_base_load_of_23_mw_is_reported_and_gets_no_cars_on_top(small):
    summary = run(small([("a", 18, "00:00", "01:00", 5, 7)], time__hours=1, load__scale=23_000 / 3715)).summary
    assert (summary["steps_unsolved"], summary["base_violations"], summary["violations"]) == (2, 2, 0)
    assert (summary["energy_kwh"], summary["min_vm_pu"]) == (0, None)


def test_the_verdict_holds_to_a_millionth():
    grid, steps = grid_at(0.5, 1), np.arange(2)
    vm_pu = grid.base_flow.vm_pu.copy()
    assert confirm_base(grid, steps, vm_pu) < 1e-8
    vm_pu[1, 20] += 2e-6
    with pytest.raises(VerdictError, match="step 1"):
        confirm_base(grid, steps, vm_pu)


def test_the_verdict_refuses_a_voltage_where_there_is_no_solution():
    with pytest.raises(VerdictError, match="no solution"):
        confirm_base(grid_at(23_000 / 3715), np.array([0]), np.full((1, 33), 0.32))


@pytest.mark.parametrize("error_pu", [1e-5, np.nan])
def test_a_corrupted_power_flow_fails_the_run(small, monkeypatch, tmp_path, error_pu):
    solve = PowerFlow.solve

    def corrupted(self, *cases):
        flow = solve(self, *cases)
        return dataclasses.replace(flow, vm_pu=flow.vm_pu + error_pu)

    monkeypatch.setattr(PowerFlow, "solve", corrupted)
    with pytest.raises(VerdictError):
        run(small([("a", 18, "00:00", "01:00", 5, 7)], time__hours=1), allocator="unlimited", out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def reached(grid, start_kw, end_kw):
    share, limit = reach(grid.slack, grid.noise, start_kw, end_kw, np.array([0]))
    return share[0], grid.limits[limit[0]] if limit[0] >= 0 else None


def test_reach_stops_at_a_power_limit():
    grid = grid_at(1, grid_kw=3715 + 40)
    share, limit = reached(grid, at(2, 10), at(2, 110))
    assert (share, limit.name) == (approx(0.3), "grid_kw")
    assert reached(grid, at(2, 10), at(2, 39)) == (1, None)


@pytest.mark.parametrize(("kw", "name", "bound"), [(500, "v_min", 0.9), (23_000, "v_min", 0.9), (-5000, "v_max", 1.1)])
def test_reach_stops_just_inside_a_voltage_limit(kw, name, bound):
    share, limit = reached(grid_at(1), at(18, 0), at(18, kw))
    assert (limit.name, limit.bus) == (f"{name}_pu", "18")
    assert -2e-8 <= np.sign(kw) * (newton(*loads(1, [18], [share * kw]))[0][17] - bound) < 1e-6


def test_reach_may_ease_a_broken_limit_but_not_worsen_it():
    grid = grid_at(1)
    assert reached(grid, at(18, 400), at(18, 500))[0] == 0
    assert reached(grid, at(18, 400), at(18, 300))[0] == 1


@pytest.mark.slow
def test_copies_in_one_net_are_solved_as_pandapower_solves_each(monkeypatch):
    import pandapower as pp
    from pandapower.networks import create_cigre_network_mv

    from evcoord.network.engines.pandapower import copies
    from evcoord.network.feeder import Extras

    net = create_cigre_network_mv()  # It has open switches on lines, and closed ones on transformers.
    net.trafo = net.trafo.assign(
        tap_side="hv", tap_neutral=0, tap_min=-2, tap_max=2, tap_step_percent=1.5, tap_pos=0, tap_changer_type="Ratio"
    )
    kw, taps = np.random.default_rng(0).uniform(0, 300, (5, len(net.load))), np.arange(5)[:, None]
    solver = copies.Solver(net, taps=(("trafo", 1, -2),))
    monkeypatch.setattr(copies, "solve_cases", None)
    found_pu = solver(kw, kw / 3, Extras(positions=taps))
    for case in range(5):
        net.load["p_mw"], net.load["q_mvar"], net.trafo.loc[1, "tap_pos"] = kw[case] / 1e3, kw[case] / 3e3, case - 2
        pp.runpp(net, numba=False)
        assert found_pu[case] == approx(net.res_bus.vm_pu[net.load.bus].to_numpy(), abs=1e-7)


def test_a_start_from_another_solution_ends_at_the_same_one():
    flow, (kw, kvar), (light_kw, light_kvar) = PowerFlow(load_feeder("ieee33")), loads(1), loads(0.2)
    near_pu = flow.solve(np.array([light_kw]), np.array([light_kvar]), phasors=True).phasors_pu[0]
    solved = flow.solve(np.array([kw]), np.array([kvar]), near_pu=near_pu)
    assert (solved.loss_kw[0], solved.vm_pu.min()) == approx((202.68, 0.9131), rel=5e-5)

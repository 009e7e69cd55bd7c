"""The environments against their libraries' own checkers, and against the folders of ordinary runs."""

import json
import warnings

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env

from evcoord.agents import PolicyError
from evcoord.experiments import InputError, Scenario, compare, load_run, rl, run, sweep

with warnings.catch_warnings():  # PettingZoo's tests import its own deprecated examples.
    warnings.simplefilter("ignore")
    from pettingzoo.test import parallel_api_test, parallel_seed_test

pytestmark = pytest.mark.slow

BARE = {"output.baseline": False, "output.optimum": False, "output.report": False}
SMALL = BARE | {"fleet.size": 20, "time.step_minutes": 120}
TIGHT = BARE | {"fleet.size": 150, "time.step_minutes": 60, "limits.grid_kw": 3300}
CASES = {
    "small": ("two-stage", SMALL),
    "tight": ("two-stage", TIGHT),
    "curtailed": ("two-stage", TIGHT | {"policy.allocator": "delegated"}),
    "v2g": ("two-stage", SMALL | {"v2g.share": 0.6, "tariff.demand_charge_per_kw": 0.3, "time.hours": 36}),
    "circuit": ("two-stage", SMALL | {"v2g.share": 0.6, "battery.model": "circuit", "policy.cost_weight": 2}),
    "drivers": (
        "two-stage",
        SMALL
        | {"policy.driver": "mixed", "policy.mixed": {"early_share": 0.4, "ignore_share": 0.2, "cost_share": 0.3}},
    ),
    "chargers": ("two-stage", SMALL | {"charger.min_a": 6, "charger.step_a": 1, "battery.taper_soc": 0.7}),
    "links": ("two-stage", SMALL | {"links.loss_share": 0.1, "links.delay_s": 5}),
    "forecast": ("two-stage", SMALL | {"forecast.base_error_share": 0.05, "policy.batch_seconds": 60}),
    "carried": ("two-stage", SMALL | {"fleet.carry_over": True, "v2g.share": 0.5, "time.hours": 36}),
    "unbalanced": ("unbalanced", BARE | {"fleet.size": 30}),
}


def make(overrides=SMALL, scenario="two-stage", **options):
    return gymnasium.make("evcoord/Charging-v0", scenario=scenario, overrides=overrides, **options).unwrapped


def play(env, act, seed=3):
    """The sum of the rewards, and each step's info."""
    (seen, _), total, infos, ended = env.reset(seed=seed), 0.0, [], False
    while not ended:
        seen, reward, ended, truncated, info = env.step(act(seen))
        assert seen in env.observation_space and not truncated
        total += reward
        infos.append(info)
    return total, pd.DataFrame(infos)


def constant(env, share):
    return lambda seen: np.full(env.action_space.shape, share)


def erratic(seen):
    """Every share depends on all that every aggregator sees, so that any difference in an observation shows."""
    return np.random.default_rng(seen.view(np.uint32)).random(len(seen) // 16)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"observation": lambda view: [view.need_kwh.sum(), view.price[0]]}])
def test_the_libraries_checkers_pass_with_no_warning(options):
    check_env(make(**options))
    parallel_api_test(rl.parallel_env(overrides=SMALL, **options), num_cycles=50)
    parallel_seed_test(lambda: rl.parallel_env(overrides=SMALL, **options))


def test_episodes_in_other_processes_are_the_same():
    envs = gymnasium.make_vec(
        "evcoord/Charging-v0", 2, "async", {"context": "spawn"}, scenario="two-stage", overrides=SMALL
    )
    envs.reset(seed=3)
    totals = sum(envs.step(np.full(envs.action_space.shape, 0.5))[1] for _ in range(12))
    assert envs.step(envs.action_space.sample())[4]["seed"].min() >= 10**6
    envs.close()
    env = make()
    assert totals.tolist() == [play(env, constant(env, 0.5), seed)[0] for seed in (3, 4)]


@pytest.mark.parametrize("case", CASES)
def test_random_actions_break_no_limit_and_score_what_the_folder_says(case, tmp_path):
    scenario, overrides = CASES[case]
    env = make(overrides, scenario)
    play(env, erratic, seed=2)
    total, infos = play(env, erratic)
    saved = env.save(tmp_path / "run")
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert total == pytest.approx(-summary["objective"] - env.unmet_price_per_kwh * summary["unmet_kwh"], abs=1e-5)
    for name in ("energy_kwh", "cost", "wear_cost", "unmet_kwh"):
        assert infos[name].sum() == pytest.approx(summary[name], abs=1e-4)
    assert infos.load_kw.to_numpy() == pytest.approx((saved.grid.base_kw + saved.grid.ev_kw).to_numpy())
    assert (summary["violations"], summary["clipped"], summary["seed"]) == (0, 0, 3)
    assert (summary["wear_cost"] > 0) == (case in ("v2g", "circuit", "carried")) or case == "unbalanced"
    assert infos.cut_kwh.sum() > 1 or case not in ("tight", "curtailed")
    exported = run(Scenario(scenario, overrides), seed=3, scheduler=rl.as_scheduler(erratic))
    pd.testing.assert_frame_equal(exported.charging, saved.charging, check_exact=True)


def test_never_charging_is_worse_than_charging_at_once():
    for objective in ("both", "cost", "wait"):
        env = make(SMALL | {"policy.objective": objective})
        (never, infos), (at_once, _) = play(env, constant(env, 0)), play(env, constant(env, 1))
        assert never < at_once and infos.energy_kwh.sum() == 0


def test_a_seed_draws_the_fleet_of_a_run_and_full_shares_are_llf():
    env = make(TIGHT)
    play(env, constant(env, 1), seed=7)
    llf = run(Scenario("two-stage", TIGHT), seed=7, scheduler="llf")
    pd.testing.assert_frame_equal(env.save().sessions, llf.sessions)


@pytest.mark.parametrize("allocator", ["proportional", "delegated"])
def test_one_car_by_hand(tmp_path, allocator):
    """It asks for 0.75 x 8 kW from 08:30 to 11:30, and the limit leaves 4 kW."""
    (tmp_path / "cars.csv").write_text(
        "session,ev,bus,arrival,departure,energy_kwh,max_kw\ns,e,5,2026-01-14T08:30,2026-01-14T11:30,20,8\n"
    )
    (tmp_path / "flat.csv").write_text("time,value\n00:00,0.5\n12:00,0.5\n")
    flat = {f"load.shapes.{name}": str(tmp_path / "flat.csv") for name in ("residential", "commercial")}
    keys = BARE | flat | {"fleet.sessions": str(tmp_path / "cars.csv"), "time.hours": 4, "time.step_minutes": 60}
    base_kw = run(Scenario("two-stage", keys), scheduler="llf").grid.base_kw.max()
    env = make(keys | {"limits.grid_kw": base_kw + 4, "policy.allocator": allocator})
    _, infos = play(env, constant(env, 0.75))
    assert env.aggregators == ("agg-5",)
    assert infos.energy_kwh.tolist() == pytest.approx([2, 4, 4, 2], abs=0.05)
    assert infos.cut_kwh.tolist() == pytest.approx([1, 2, 2, 1], abs=0.05)
    assert infos.unmet_kwh.tolist() == pytest.approx([0, 2, 4, 2], abs=0.1)


def test_an_observation_shows_no_car_before_it_arrives(tmp_path):
    rows = ["session,ev,bus,arrival,departure,energy_kwh,max_kw", "a,a,5,2026-01-14T08:30,2026-01-14T20:00,60,7"]
    seen = []
    for more in ([], ["b,b,5,2026-01-14T12:01,2026-01-15T07:00,30,11"]):
        (tmp_path / "cars.csv").write_text("\n".join(rows + more))
        env = make(BARE | {"fleet.sessions": str(tmp_path / "cars.csv"), "time.step_minutes": 120})
        seen.append([env.reset(seed=1)[0], *(env.step([0.5])[0] for _ in range(3))])
    assert [np.array_equal(*pair) for pair in zip(*seen, strict=True)] == [True, True, True, False]


def test_a_reset_reads_no_file_and_draws_what_a_run_does(tmp_path):
    rows = (f"s{n},e{n},2026-01-14T{9 + n}:10,2026-01-15T06:00,20,7" for n in range(8))
    files = {tmp_path / "cars.csv": "\n".join(["session,ev,arrival,departure,energy_kwh,max_kw", *rows])}
    files[tmp_path / "prices.csv"] = "time,price_per_kwh\n00:00,0.1\n12:00,0.3\n"
    for path, text in files.items():
        path.write_text(text)
    keys = dict(zip(("fleet.sessions", "tariff.prices"), map(str, files), strict=True))
    keys |= BARE | {"time.step_minutes": 120, "sessions.size": 4, "load.household_kwh": 3000}
    expected = run(Scenario("two-stage", keys), seed=5, scheduler=rl.as_scheduler(erratic))
    env = make(keys)
    for path in files:
        path.write_text("")
    play(env, erratic, seed=4)
    infos = play(env, erratic, seed=5)[1]
    assert infos.load_kw.to_numpy() == pytest.approx((expected.grid.base_kw + expected.grid.ev_kw).to_numpy(), rel=1e-9)


def test_the_agents_do_not_change_with_the_seed_and_share_the_reward():
    keys = SMALL | {"fleet.size": 3}
    env, central = rl.parallel_env(overrides=keys), make(keys)

    def act(seen):
        return dict(zip(seen, erratic(np.concatenate(list(seen.values()))), strict=True))

    for seed in range(4):
        (seen, _), total = env.reset(seed=seed), 0.0
        assert env.agents == env.possible_agents == list(central.aggregators) and len(env.agents) == 27
        while env.agents:
            seen, rewards, *_ = env.step(act(seen))
            total += sum(rewards.values())
        assert total == pytest.approx(play(central, erratic, seed)[0])
    exported = run(Scenario("two-stage", keys), seed=3, scheduler=rl.as_scheduler(act, parallel=True))
    pd.testing.assert_frame_equal(exported.charging, env.save().charging, check_exact=True)


def test_a_saved_episode_explains_reports_and_repeats(tmp_path):
    env = make(SMALL | {"output.report": True, "output.baseline": True, "output.optimum": True})
    play(env, erratic)
    env.reset()
    env.save(tmp_path / "run")
    saved = load_run(tmp_path / "run")
    assert saved.sessions.ev[0] in str(saved.explain(saved.sessions.ev[0]))
    assert (tmp_path / "run" / "report.html").stat().st_size and saved.summary["warnings"] == []
    pd.testing.assert_frame_equal(run(tmp_path / "run" / "scenario.toml").charging, saved.charging, check_exact=True)


def test_own_functions_travel_to_compare_and_sweep(tmp_path):
    weight = 0.01

    def observation(view):
        return [view.need_kwh.sum()]

    def act(seen):
        return weight * seen

    env = make(observation=observation, reward=lambda outcome: -outcome.cost)
    total, _ = play(env, act, seed=0)
    name, scenario = rl.save_scheduler(tmp_path / "mine.py", act, observation=observation), Scenario("two-stage", SMALL)
    table = compare(scenario.with_settings({"seed": 0}), [name, rl.as_scheduler(act, observation=observation)]).table
    swept = sweep(scenario, {"policy.scheduler": [name]}, [0], workers=1)
    assert [*table.cost, *swept.table.cost] == pytest.approx([-total] * 3)


def test_mistakes_are_named(tmp_path):
    env = make()
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(env.action_space.sample())
    env.reset(seed=1)
    (tmp_path / "train.py").write_text("mine")
    for mistake, words in [
        (lambda: env.step([0.5]), "each of 27 aggregators"),
        (lambda: env.step(np.full(27, np.nan)), "NaN"),
        (lambda: env.step({"agg-2": 1}), "no share for 'agg-3'"),
        (env.save, "no episode has ended"),
        (lambda: make({"fleet.sise": 3}), "fleet.size"),
        (lambda: make({"policy.schedulers.agg-2": "llf"}), "every aggregator"),
        (lambda: make(unmet_price_per_kwh=-1), "0 or more"),
        (lambda: play(make(observation=lambda view: view.need_kwh), lambda seen: np.ones(27)), "observation"),
        (lambda: play(make(reward=lambda outcome: [1, 2]), erratic), "reward"),
        (lambda: rl.save_scheduler(tmp_path / "train.py", erratic), "another name"),
        (lambda: rl.save_scheduler(tmp_path / "new.py", lambda seen: env), "cannot be pickled"),
    ]:
        with pytest.raises(InputError, match=words):
            mistake()
    with pytest.raises(PolicyError, match="each of 27 aggregators"):
        run(Scenario("two-stage", SMALL), scheduler=rl.as_scheduler(lambda seen: [1, 1]))

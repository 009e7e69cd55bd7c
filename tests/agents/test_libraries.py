"""The traps in our dependencies stay contained."""

import json
import pickle
import random
import subprocess
import sys
import warnings

import numpy as np
import pytest
from pytest import approx

from evcoord.agents.clock import Clock, Phase
from evcoord.agents.policies import allocator_view, scheduler_view
from evcoord.agents.policies.ga import Ga
from evcoord.agents.policies.parts.swarm import Swarm
from evcoord.agents.policies.pso import Pso
from evcoord.agents.streams import SeededGlobals
from evcoord.experiments import Scenario, run
from evcoord.network import Limits

CARS = [(f"ev{n}", 17 + n % 2, "00:00", "02:00", 4 + n, 7) for n in range(8)]
IN_A_NEW_PROCESS = """
import logging, sys
root, handler = logging.getLogger(), logging.NullHandler()
root.addHandler(handler)
root.setLevel(logging.ERROR)
mine = logging.getLogger("mine")
from evcoord.experiments import run
run(sys.argv[1])
assert {"pyswarms", "deap"} <= set(sys.modules)
assert (root.handlers, root.level, mine.disabled) == ([handler], logging.ERROR, False)
"""


@pytest.fixture
def contested(small):
    return small(CARS, room_kw=30, time__hours=2)


def global_state():
    return random.getstate(), pickle.dumps(np.random.get_state())


@pytest.mark.slow
def test_a_run_leaves_no_file_and_leaves_logging_alone(contested, tmp_path):
    run(contested, out=tmp_path / "run")
    folder = tmp_path / "read-only"
    folder.mkdir(0o555)
    command = [sys.executable, "-c", IN_A_NEW_PROCESS, tmp_path / "run" / "scenario.toml"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert list(folder.iterdir()) == []


def test_the_command_line_loads_without_pandapower():
    code = "import sys, evcoord.experiments.cli; print('pandapower' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_a_run_neither_uses_nor_moves_the_global_generators(contested):
    logs = []
    for seed in (1, 2):
        random.seed(seed)
        np.random.seed(seed)
        before = global_state()
        logs.append(run(contested).events)
        assert global_state() == before
    assert logs[0].equals(logs[1])
    assert {json.loads(detail)["method"] for detail in logs[0].query("kind == 'search'").detail} == {"pso", "ga"}


def test_the_global_generators_are_restored_after_a_failure():
    before = global_state()
    with pytest.raises(ZeroDivisionError), SeededGlobals(np.random.default_rng(0)):
        random.random() / 0
    assert global_state() == before


def test_a_run_warns_of_nothing(contested):
    run(contested)  # what libraries say when first imported is not ours to mend
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(contested)
    assert [str(warning.message) for warning in caught] == []


def test_every_policy_meets_the_same_drivers_and_every_seed_others():
    keys = {"fleet.size": 8, "time.step_minutes": 240, "output": {"baseline": False, "optimum": False, "report": False}}

    def drivers(**choices):
        return run(Scenario("two-stage", keys), **choices).sessions[["bus", "arrival", "departure", "requested_kwh"]]

    usual = drivers(seed=1)
    assert usual.equals(drivers(seed=1, allocator="unlimited", scheduler="llf"))
    assert not usual.equals(drivers(seed=2))


def test_the_swarm_settles_on_a_bound():
    rng = np.random.default_rng(0)
    start = rng.random((200, 27))
    with SeededGlobals(rng):
        swarm = Swarm(start, start.sum(axis=1))
        for _ in range(100):
            position = swarm.move(swarm.best_position[swarm.best_cost.argmin()], 0.73, 1.5, 1.5, 0.5)
            swarm.score(position, position.sum(axis=1))
    assert swarm.best_cost.min() == 0


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_pso_copes_with_equal_bounds_and_keeps_the_sum():
    view = allocator_view(["2", "3", "17", "18"], [10, 0, 50, 50], [10, 0, 0, 0], limits=Limits(grid_kw=3715 + 40))
    kw = Pso().allocate(view)[:, 0]
    assert (kw[0], kw[1], kw.sum()) == approx((10, 0, 40), abs=1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("load_scale", "most_kw"), [(1, 200), (7, 0)])
def test_pso_copes_with_requests_that_have_no_solution(load_scale, most_kw):
    kw = Pso().allocate(allocator_view(["17", "18"], 1e6, load_scale=load_scale))
    assert most_kw / 2 <= kw.sum() <= most_kw


def test_a_used_ga_pickles_and_makes_no_global_classes():
    from deap import creator

    before, ga = set(vars(creator)), Ga()
    plan_kw = ga.schedule(scheduler_view([8, 4], 3, 4, 4, objective="wait")).kw
    assert pickle.loads(pickle.dumps(ga)).schedule(scheduler_view([8, 4], 3, 4, 4, objective="wait")).kw == approx(
        plan_kw
    )
    assert set(vars(creator)) == before


def test_the_clock_runs_its_last_instant_in_the_order_of_phases():
    clock, seen = Clock(), []
    for time_us, phase in [(11, Phase.FULL), (10, Phase.STEP), (10, Phase.ARRIVE), (10, Phase.LEAVE)]:
        clock.at(time_us, phase, seen.append, phase)
    clock.run(clock.until(10, Phase.SETTLED))
    assert seen == [Phase.LEAVE, Phase.ARRIVE, Phase.STEP]

"""A term that is added to the objective in one place is followed everywhere."""

import gymnasium
import numpy as np
import pytest

from evcoord.agents.core.objective import TERMS, Term
from evcoord.experiments import rl, run  # noqa: F401 (registers the environment)

CAR = [("ev", 2, "00:00", "04:00", 10, 10)]
PRICES = {"00:00": 0.3, "01:00": 0.1, "02:00": 0.2, "03:00": 0.3}
CARBON = np.array([0.0, 0.5, 0.05, 0.0])
"""In money for each kWh. With it the third hour is the cheapest, at 0.25, in place of the second."""
KEYS = {"time__hours": 4, "time__step_minutes": 60, "policy__objective": "cost"}


@pytest.fixture
def carbon(monkeypatch):
    monkeypatch.setitem(TERMS, "carbon", Term(bought=lambda tariff: CARBON))


def test_without_the_term_the_cheapest_hour_is_taken(small):
    assert run(small(CAR, PRICES, **KEYS)).grid.ev_kw.tolist() == pytest.approx([0, 10, 0, 0])


@pytest.mark.parametrize(
    ("allocator", "scheduler"), [("pso", "ga"), ("proportional", "cheapest"), ("delegated", "milp")]
)
def test_the_planners_the_optimum_and_the_figures_follow_a_new_term(small, carbon, allocator, scheduler):
    policy = {"policy__allocator": allocator, "policy__scheduler": scheduler}
    result = run(small(CAR, PRICES, output__optimum=True, **policy | KEYS))
    assert result.grid.ev_kw.tolist() == pytest.approx([0, 0, 10, 0], abs=1e-4)
    figures = [result.summary[name] for name in ("cost", "objective", "objective_bound")]
    assert figures == pytest.approx([2.0, 2.5, 2.5], abs=1e-4)
    assert result.summary["optimum"]["cost"] == pytest.approx(1.0, abs=1e-4)


def test_the_reward_follows_a_new_term(small, carbon):
    env = gymnasium.make("evcoord/Charging-v0", scenario=small(CAR, PRICES, **KEYS)).unwrapped
    env.reset(seed=0)
    rewards = [env.step(np.full(env.action_space.shape, share))[1] for share in (0.0, 1.0, 0.0, 0.0)]
    assert rewards == pytest.approx([0, -10 * (0.1 + 0.5), 0, 0], abs=1e-6)

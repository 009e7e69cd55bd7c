"""The same episodes, through Gymnasium's interface and through PettingZoo's."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from ..running.result import Run
from ..running.scenario import DEFAULT, Scenario
from .episodes import Episodes, Reward
from .observation import Observe, observe
from .shares import Observation

_DRAWN_SEEDS = (10**6, 2**31)
"""Those that a bare `reset()` draws from, which leaves the small ones unseen, for judging."""


class _Charging:
    def __init__(
        self,
        scenario: Scenario | str | Path = DEFAULT,
        overrides: Mapping[str, Any] | None = None,
        *,
        observation: Observe = observe,
        reward: Reward | None = None,
        unmet_price_per_kwh: float | None = None,
        render_mode: str | None = None,
    ) -> None:
        self._episodes = Episodes(scenario, overrides, observation, reward, unmet_price_per_kwh)
        self.aggregators = tuple(self._episodes.names)
        self.unmet_price_per_kwh = self._episodes.unmet_price_per_kwh
        self.render_mode = render_mode
        self._make_spaces()

    def save(self, out: str | Path | None = None, *, force: bool = False) -> Run:
        """The last episode that ended, as an ordinary run. With no `out`, it stays in memory."""
        return self._episodes.save(out, force)

    def _make_spaces(self) -> None:
        raise NotImplementedError

    def _boxes(self, aggregators: int) -> tuple[Box, Box]:
        bound, size = self._episodes.bound, aggregators * self._episodes.features
        return Box(-bound, bound, (size,), np.float32), Box(0.0, 1.0, (aggregators,), np.float32)

    def _start(self, seed: int | None, rng: np.random.Generator) -> tuple[Observation, dict[str, Any]]:
        seed = int(rng.integers(*_DRAWN_SEEDS) if seed is None else seed)
        return self._episodes.start(seed), {"seed": seed}


class ChargingEnv(_Charging, gymnasium.Env[Any, Any]):
    """`evcoord/Charging-v0`: one agent acts for all the aggregators, in the order of `aggregators`."""

    def _make_spaces(self) -> None:
        self.observation_space, self.action_space = self._boxes(len(self.aggregators))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        seen, info = self._start(seed, self.np_random)
        return seen.ravel(), info

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        seen, reward, ended, outcome = self._episodes.advance(action)
        info = {name: float(np.sum(value)) for name, value in vars(outcome).items()}
        return seen.ravel(), float(reward.sum()), ended, False, info


class ParallelChargingEnv(_Charging, ParallelEnv):
    """PettingZoo's parallel environment, whose agents are the aggregators."""

    metadata = {"name": "evcoord_charging_v0", "render_modes": []}  # noqa: RUF012

    def _make_spaces(self) -> None:
        self.possible_agents, self.agents, self._rng = list(self.aggregators), list[str](), np.random.default_rng()
        self.observation_spaces, self.action_spaces = {}, {}
        for name in self.aggregators:
            self.observation_spaces[name], self.action_spaces[name] = self._boxes(1)

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Observation], dict[str, Any]]:
        self._rng = self._rng if seed is None else np.random.default_rng(seed)
        seen, info = self._start(seed, self._rng)
        self.agents = list(self.aggregators)
        return self._by_agent(seen), {name: dict(info) for name in self.agents}

    def step(self, actions: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        seen, reward, ended, outcome = self._episodes.advance(actions)
        count = len(self.aggregators)
        columns = [np.broadcast_to(value, count).tolist() for value in vars(outcome).values()]
        infos = [dict(zip(vars(outcome), row, strict=True)) for row in zip(*columns, strict=True)]
        self.agents = [] if ended else self.agents
        rewards = np.broadcast_to(reward, count).tolist()
        return tuple(map(self._by_agent, (seen, rewards, [ended] * count, [False] * count, infos)))

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.aggregators, values, strict=True))


def parallel_env(
    scenario: Scenario | str | Path = DEFAULT, overrides: Mapping[str, Any] | None = None, **options: Any
) -> ParallelChargingEnv:
    """PettingZoo's parallel environment, with the arguments and the `save` of `ChargingEnv`."""
    return ParallelChargingEnv(scenario, overrides, **options)

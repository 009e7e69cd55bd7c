"""A scenario, played a step at a time. It keeps no log and no tables: an episode that is saved is run again."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from evcoord.agents import Aggregator
from evcoord.agents.clock import Phase
from evcoord.agents.model import Simulation
from evcoord.agents.world import Setup
from evcoord.network.arrays import Floats

from ..errors import InputError
from ..inputs.kept import Kept
from ..inputs.preparation import prepare
from ..running.result import Run
from ..running.runner import run, warn
from ..running.scenario import Scenario, as_scenario
from ..scenario.layers import overlay
from ..scenario.policy_tables import without_foreign_settings
from .ledger import Ledger, Outcome
from .observation import Observe, observe
from .shares import Observation, Shares

Reward = Callable[[Outcome], ArrayLike]
_REPLAY = f"{Path(__file__).with_name('replay.py')}:Replay"


class Episodes:
    def __init__(
        self,
        scenario: Scenario | str | Path,
        overrides: Mapping[str, Any] | None,
        observation: Observe,
        reward: Reward | None,
        unmet_price_per_kwh: float | None,
    ) -> None:
        scenario = as_scenario(scenario, overrides)
        if scenario["policy.schedulers"]:
            raise InputError("policy.schedulers: the environment acts for every aggregator; take that table out")
        if scenario["sites"]:
            raise InputError("sites: the learning environment has no reward for a site's bill; take the sites out")
        own = overlay(scenario.given, {"policy": {"scheduler": _REPLAY}})
        self._given = without_foreign_settings([own], [scenario.given])[0]
        self._bare = overlay(self._given, {"output": {"baseline": False}})
        self._kept = Kept()
        self._inputs = inputs = prepare(self._bare, {"scheduler": Shares}, self._kept)
        warn(inputs.warnings)
        self.names = list(inputs.setup.aggregators)
        self._observe, self._reward = observation, reward
        price = _deterrent(inputs.setup) if unmet_price_per_kwh is None else unmet_price_per_kwh
        if not (isinstance(price, int | float) and 0 <= price < math.inf):
            raise InputError(f"unmet_price_per_kwh is {price!r}; give a number of 0 or more")
        self.unmet_price_per_kwh = float(price)
        self._finished: tuple[int, list[list[float]]] | None = None
        self.features = self.start(inputs.keys.seed).shape[1]
        self.bound = 1.0 if observation is observe else float(np.finfo(np.float32).max)
        self._running = False

    def start(self, seed: int) -> Observation:
        """(aggregators, features)"""
        if seed != self._inputs.keys.seed:
            self._kept.seed = seed
            self._inputs = prepare(self._bare, {"scheduler": Shares}, self._kept)
        self._simulation = simulation = Simulation(self._inputs.setup)
        self._scheduler: Shares = next(agent.policy for agent in simulation.agents if isinstance(agent, Aggregator))
        self._ledger, self._actions = Ledger(simulation, self._inputs.keys.wear), list[list[float]]()
        simulation.run_clock(0, Phase.SURVEY)
        self._running = True
        return self._scheduler.observed(self._observe)

    def advance(self, action: Any) -> tuple[Observation, Floats, bool, Outcome]:
        """The reward is one for each aggregator, or one number for them all. Nothing is left to see at the end."""
        if not self._running:
            raise ResetNeeded("no episode is under way; call reset()")
        simulation, timeline, step = self._simulation, self._simulation.timeline, len(self._actions)
        self._actions.append(self._scheduler.follow(action))
        now_us, self._running = (step + 1) * timeline.step_us, False
        ended = now_us == timeline.end_us
        simulation.run_clock(now_us, Phase.SETTLED if ended else Phase.SURVEY)
        outcome = self._ledger.close(step, self._scheduler.take_cuts_kwh(self.names, timeline.time(now_us)))
        seen = np.zeros((len(self.names), self.features), np.float32)
        if ended:
            self._finished = simulation.setup.seed, self._actions
        elif (seen := self._scheduler.observed(self._observe)).shape[1] != self.features:
            raise InputError(
                f"observation: it returned {self.features} values, and now {seen.shape[1]}; keep to one size"
            )
        self._running = not ended
        return seen, self._reward_for(outcome), ended, outcome

    def save(self, out: str | Path | None, force: bool) -> Run:
        if self._finished is None:
            raise InputError("no episode has ended yet; step until it is terminated, and then save")
        seed, actions = self._finished
        shares = dict(zip(self.names, np.transpose(actions).tolist(), strict=True))
        given = overlay(self._given, {"seed": seed, "policy": {"Replay": {"shares": shares}}})
        return run(Scenario(given), out=out, force=force)

    def _reward_for(self, outcome: Outcome) -> Floats:
        if self._reward is None:
            return -outcome.objective - self.unmet_price_per_kwh * outcome.unmet_kwh
        reward = np.asarray(self._reward(outcome), float)
        if reward.shape not in ((), (len(self.names),)) or not np.isfinite(reward).all():
            raise InputError(f"reward: return one finite number, or one for each of {len(self.names)} aggregators")
        return reward


def _deterrent(setup: Setup) -> float:
    """A price on undelivered energy that is well above what delivering it can add to the objective."""
    tariff, weight = setup.prices, max(setup.objective.cost_weight, 1.0)
    dearest = max(np.abs(tariff.price).max(), np.abs(tariff.paid_for_export).max())
    return float(weight * (10 * dearest + tariff.demand_charge_per_kw / tariff.timeline.step_h)) or 1.0

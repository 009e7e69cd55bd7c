"""Refuses, before it starts, a run that is too large for the scheduler `milp`."""

from collections.abc import Mapping

from evcoord.agents.model import Setup
from evcoord.agents.policies.milp_size import refusal

from .errors import InputError
from .policy_loader import Maker


def refuse_large_milp(setup: Setup, makers: Mapping[str, Maker]) -> None:
    for name, nodes in setup.aggregators.items():
        maker = makers.get(f"schedulers.{name}", makers["scheduler"])
        if maker.name == "milp" and (most := getattr(maker.settings, "car_steps", 0)):
            own = set(nodes.tolist())
            sessions, expected = ([car for car in cars if car.node in own] for cars in (setup.sessions, setup.expected))
            if why := refusal(sessions, expected, setup.tariff.timeline, setup.horizon_steps, most):
                raise InputError(f"policy.scheduler: aggregator {name} is too large for milp: {why}")

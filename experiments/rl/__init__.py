"""Reinforcement learning: a scenario as a Gymnasium or PettingZoo environment, and what is trained as a scheduler."""

try:
    import gymnasium

    from .environments import ChargingEnv, parallel_env
except ModuleNotFoundError as error:
    if error.name not in ("gymnasium", "pettingzoo"):
        raise
    raise ModuleNotFoundError(f'{error}; run pip install "evcoord[rl]"', name=error.name) from None

from .ledger import Outcome
from .observation import observe
from .trained import as_scheduler, save_scheduler

__all__ = ["ChargingEnv", "Outcome", "as_scheduler", "observe", "parallel_env", "save_scheduler"]

gymnasium.register("evcoord/Charging-v0", f"{__name__}:ChargingEnv")

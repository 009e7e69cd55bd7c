"""Train a policy with PPO, and set it beside `llf`, `ga` and the optimum on fleets that it has not seen.

It needs `pip install "evcoord[rl]" stable-baselines3`, and leaves the policy in `trained.py`.
"""

import argparse

import gymnasium
import pandas as pd
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from evcoord.experiments import Scenario, compare, rl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=18_000, help="to train for")
parser.add_argument("--seeds", type=int, default=5, help="to compare on")
options = parser.parse_args()

keys = {"fleet.size": 30, "network.aggregators": "single", "time.step_minutes": 60, "policy.objective": "cost"}
scenario = Scenario("two-stage", keys | {"output.baseline": False})

torch.set_num_threads(1)
env = VecNormalize(DummyVecEnv([lambda: gymnasium.make("evcoord/Charging-v0", scenario=scenario)]), norm_obs=False)
model = PPO(
    "MlpPolicy", env, n_steps=480, batch_size=120, learning_rate=1e-3, policy_kwargs={"log_std_init": -1}, seed=0
)
torch.nn.init.constant_(model.policy.action_net.bias, 0.5)  # Start in the middle of the range, not at its end.
network = model.learn(options.steps).policy
trained = rl.save_scheduler("trained.py", lambda seen: network.predict(seen, deterministic=True)[0])

seeds = range(1, options.seeds + 1)  # Training used 0, and seeds from a million up.
tables = [compare(scenario.with_settings({"seed": seed}), [trained, "llf", "ga"]).table for seed in seeds]
means = pd.concat(tables).rename({trained: "trained"}).groupby("policy", sort=False).mean()
print(means[["cost", "energy_kwh", "sessions_short", "unmet_kwh", "violations"]].round(2))

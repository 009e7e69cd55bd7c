"""EV2Gym 2.0.0 with its power flow, under random actions. `rl.py` runs it. Usage: ev2gym_peer.py CHARGERS SECONDS

Its wheel lacks the feeder and the load model that its grid example names, so it is given IEEE-33 and random loads,
which cost it less time than its own model would. The rest is that example, `V2Ggrid.yaml`.
"""

import csv
import json
import os
import sys
import tempfile
import time
from importlib.resources import files
from pathlib import Path
from unittest import mock

import numpy as np
import yaml
from ev2gym.models import grid
from ev2gym.models.ev2gym_env import EV2Gym
from ev2gym.rl_agent.reward import V2G_grid_simple_reward
from ev2gym.rl_agent.state import V2G_grid_state

IEEE33 = Path(__file__).absolute().parents[1] / "network/feeders/data/ieee33.csv"
OHMS = (11 / 12.66) ** 2
"""It takes every feeder to be at 11 kV."""


class Loads:
    def sample_data(self, n_buses, n_steps, **_):
        return np.random.default_rng(0).random((n_steps, n_buses))


def make(chargers):
    rows = list(csv.DictReader(IEEE33.read_text().splitlines()))
    nodes = [f"{row['to']},0,{row['load_kw']},{row['load_kvar']},1,0,0" for row in rows]
    lines = [f"{r['from']},{r['to']},{OHMS * float(r['r_ohm'])},{OHMS * float(r['x_ohm'])},0,1,1" for r in rows]
    Path("nodes.csv").write_text("\n".join(["NODES,Tb,PD,QD,Pct,Ict,Zct", "1,1,0,0,1,0,0", *nodes]))
    Path("lines.csv").write_text("\n".join(["FROM,TO,R,X,B,STATUS,TAP", *lines]))
    config = yaml.safe_load((files("ev2gym") / "example_config_files/V2Ggrid.yaml").read_text())
    config["network_info"] |= {"bus_info_file": "nodes.csv", "branch_info_file": "lines.csv"}
    Path("config.yaml").write_text(yaml.safe_dump(config | {"number_of_charging_stations": chargers}))
    with (
        mock.patch.object(grid, "open", mock.mock_open(), create=True),
        mock.patch.object(grid, "CustomUnpickler") as read,
    ):
        read.return_value.load.return_value = Loads()
        return EV2Gym("config.yaml", state_function=V2G_grid_state, reward_function=V2G_grid_simple_reward)


def episode(env, seed):
    env.reset(seed=seed)
    rng = np.random.default_rng(seed)
    while not env.step(rng.uniform(-1, 1, env.action_space.shape))[2]:
        pass
    return env.total_evs_spawned


def main(chargers, seconds):
    env, sessions = make(chargers), []
    episode(env, 0)
    started = time.process_time()
    while time.process_time() - started < seconds:
        sessions.append(episode(env, len(sessions) + 1))
    print(json.dumps([sum(sessions), len(sessions), time.process_time() - started]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main(int(sys.argv[1]), float(sys.argv[2]))

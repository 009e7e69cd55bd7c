"""Sessions simulated in a CPU second under random actions, resets included, beside EV2Gym with its power flow.

Usage: rl.py [PYTHON], where PYTHON has `pip install ev2gym==2.0.0 multicopula pandapower numba psutil "setuptools<81"`.
Both simulate a day of 15-minute steps on IEEE-33. The size is EV2Gym's chargers, and our cars.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

SECONDS = 5
OURS = {
    "evcoord, at each event": {},
    "evcoord, once a step": {"policy.batch_seconds": 900},
    "evcoord, once a step, one aggregator": {"policy.batch_seconds": 900, "network.aggregators": "single"},
}


def ours(size, overrides, seconds=SECONDS):
    from evcoord.experiments import rl

    env, sessions = rl.ChargingEnv(overrides={"fleet.size": size, "time.step_minutes": 15} | overrides), []
    env.action_space.seed(0)
    started = time.process_time()
    while not sessions or time.process_time() - started < seconds:
        env.reset(seed=len(sessions) + 1)
        while not env.step(env.action_space.sample())[2]:
            pass
        sessions.append(len(env._episodes._simulation.visits))
    return sum(sessions), len(sessions), time.process_time() - started


def theirs(python, size):
    command = [python, "-W", "ignore", Path(__file__).with_name("ev2gym_peer.py"), str(size), str(SECONDS)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])


def main(python=None):
    os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"))
    ours(1000, OURS["evcoord, once a step, one aggregator"], 0)  # Load the kernels.
    print(
        "| Size | Environment | Sessions an episode | Steps a second | Sessions a second | Ratio |\n" + "|---" * 6 + "|"
    )
    for size in (25, 1000):
        rows = {"EV2Gym": theirs(python, size)} if python else {}
        rows |= {name: ours(size, overrides) for name, overrides in OURS.items()}
        for name, (sessions, episodes, seconds) in rows.items():
            ratio = f"{sessions / seconds * rows['EV2Gym'][2] / rows['EV2Gym'][0]:.2f}" if python else ""
            figures = (sessions / episodes, 96 * episodes / seconds, sessions / seconds)
            print(f"| {size:,} | {name} | {' | '.join(f'{figure:,.0f}' for figure in figures)} | {ratio} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

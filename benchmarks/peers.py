"""evcoord beside ACN-Sim on the same sessions, as whole processes in turn: python benchmarks/peers.py PYTHON [ROUNDS]

PYTHON is that of an environment with `pip install acnportal==0.3.3 "setuptools<80"`.
"""

import statistics
import sys
import tempfile
from pathlib import Path

from timing import BARE, EVCOORD, RULES, measured, run, seconds, warm_up

import evcoord.experiments as evcoord

SESSIONS = 1000
ACN_MINUTES = (30, 5)
"""ACN-Sim rounds every time to its period: our step, and the period of its own tutorials."""
ACN_LIMIT_KW = 600
"""About what the feeder leaves for cars in the evening."""


def main(acn_python, rounds="5"):
    with tempfile.TemporaryDirectory() as name:
        out, file = Path(name, "run"), Path(name, "sessions.csv")
        warm_up(out)
        run(out, *BARE, *RULES)
        first = evcoord.load_run(out)
        table = first.sessions.sample(SESSIONS, random_state=0).rename(columns={"requested_kwh": "energy_kwh"})
        table[["session", "ev", "bus", "arrival", "departure", "energy_kwh", "max_kw"]].to_csv(file, index=False)
        ours = [*EVCOORD, "run", *BARE, "--set", f"fleet.sessions={file}", "--out", out, "--force"]
        acn = [acn_python, Path(__file__).with_name("acn_sim.py"), file, first.grid.time[0].isoformat()]
        commands = {f"ACN-Sim, {m}-minute period": [*acn, m, ACN_LIMIT_KW] for m in ACN_MINUTES}
        commands |= {"proportional + llf": [*ours, *RULES], "pso + ga": ours}
        megabytes = {title: measured(command).megabytes for title, command in commands.items()}
        times = [{title: seconds(command) for title, command in commands.items()} for _ in range(int(rounds))]
    median_s = {title: statistics.median(took[title] for took in times) for title in commands}
    for title, took in median_s.items():
        ratios = ", ".join(f"{took / median_s[peer]:.2f}" for peer in list(commands)[: len(ACN_MINUTES)])
        print(f"{title:28} {took:5.1f} s {megabytes[title]:5.0f} MB   of ACN-Sim's time: {ratios}")


if __name__ == "__main__":
    main(*sys.argv[1:])

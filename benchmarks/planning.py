"""`connect` and `plan` against the default run: python benchmarks/planning.py [connect|plan]"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

UPTAKE = "year,ev_share\n2026,0.2\n2028,0.4\n2030,0.7\n2032,1.0\n2035,1.5\n"
COMMANDS = {
    "connect": "connect --set network.feeder=lv_schutterwald --set time.hours=168",
    "plan": "plan --set network.feeder=simbench:1-LV-semiurb4--0-sw --uptake uptake.csv --seeds 20",
}


def seconds(command, folder):
    started = time.perf_counter()
    subprocess.run(
        [Path(sys.executable).with_name("evcoord"), *command.split()], cwd=folder, check=True, capture_output=True
    )
    return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=COMMANDS)
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "uptake.csv").write_text(UPTAKE)
        default_s = min(seconds("run", folder) for _ in range(2))
        for name, command in COMMANDS.items():
            if only in (None, name):
                print(
                    f"evcoord {command}: {seconds(command, folder) / default_s:.1f} times the default run", flush=True
                )


if __name__ == "__main__":
    main()

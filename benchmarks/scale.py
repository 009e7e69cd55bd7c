"""Time and memory as the fleet and the days grow, as whole processes: python benchmarks/scale.py

Larger fleets get one or ten copies of IEEE-33 on one source, with the load raised and the impedance lowered in step
with the fleet. So every case is about as congested as the default study.
"""

import json
import tempfile
from pathlib import Path

import pandapower as pp
import pandapower.networks
from timing import BARE, RULES, run, warm_up

from evcoord.experiments import Scenario, load_run


def city(folder, evs, copies):
    """Write the feeder, and give the flags of a scenario on it."""
    one, net, strength = pandapower.networks.case33bw(), pp.create_empty_network(), evs / 992 / copies
    lines = one.line[one.line.in_service]
    pp.create_buses(net, 32 * copies + 1, 12.66, name=[str(bus + 1) for bus in range(32 * copies + 1)])
    pp.create_ext_grid(net, 0)
    for offset in range(0, 32 * copies, 32):
        ends = (lines.from_bus + offset * (lines.from_bus > 0)).to_numpy(), (lines.to_bus + offset).to_numpy()
        ohm = lines[["r_ohm_per_km", "x_ohm_per_km"]].to_numpy().T / strength
        pp.create_lines_from_parameters(net, *ends, 1.0, *ohm, 0.0, 1e3)
        pp.create_loads(net, (one.load.bus + offset).to_numpy(), *strength * one.load[["p_mw", "q_mvar"]].to_numpy().T)
    path = Path(folder, f"{evs}-{copies}.json")
    pp.to_json(net, str(path))

    default = Scenario()
    keys = {"network.feeder": str(path), "network.aggregators": "per-bus", "fleet.size": evs}
    for key, buses in [
        ("load.classes.commercial", default["load.classes"]["commercial"]),
        ("fleet.work_buses", default["fleet.work_buses"]),
    ]:
        keys[key] = [str(int(bus) + 32 * copy) for copy in range(copies) for bus in buses]
    keys |= {f"load.shapes.{name}": name for name in ("residential", "commercial")}
    for key in ("limits.residential_kw", "limits.commercial_kw", "limits.grid_kw"):
        keys[key] = default[key] * evs / 992
    return [word for key, value in keys.items() for word in ("--set", f"{key}={json.dumps(value)}")]


def main():
    print("| Policy | Case | Time, s | Memory, MB | Times the day of 992: time | memory | Short | Limits broken |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as name:
        out = Path(name, "run")
        warm_up(out)
        cases = {"992 EVs": [], "10 days": ["--set", "time.hours=240"]}
        cases |= {f"10,000 EVs, {32 * copies + 1} buses": city(name, 10**4, copies) for copies in (1, 10)}
        largest = {"100,000 EVs, 321 buses": city(name, 10**5, 10)}
        for policy, flags, own in (("`proportional`, `llf`", RULES, cases | largest), ("`pso`, `ga`", [], cases)):
            first = None
            for case, more in own.items():
                cost = run(out, *BARE, *flags, *more)
                first, summary = first or cost, load_run(out).summary
                print(
                    f"| {policy} | {case} | {cost.seconds:.0f} | {cost.megabytes:,.0f} "
                    f"| {cost.seconds / first.seconds:.1f} | {cost.megabytes / first.megabytes:.1f} "
                    f"| {summary['sessions_short']} | {summary['violations']} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()

"""Voltage, current and charging on each phase of an unbalanced feeder."""

import numpy as np

from ..charts import BLUE, GREEN, INK, ORANGE, PALETTE, PURPLE, Trace, limit, steps, time_chart
from ..document import note, side_by_side, table
from ..facts import Facts

_COLOURS = {"a": BLUE, "b": ORANGE, "c": GREEN, "ab": PURPLE, "bc": PALETTE[2], "ca": PALETTE[3], "abc": INK}


def phases(facts: Facts) -> str:
    if not facts.network.get("phases"):
        return ""
    of_node, ev_kw, sessions = np.array(facts.network["phases"]), facts.by_node("ev_kw"), facts.run.sessions
    voltages: list[Trace] = []
    charging, rows = [], []
    for phase in sorted(set(of_node)):
        nodes, colour, name = np.flatnonzero(of_node == phase), _COLOURS[phase], f"Phase {phase}"
        vm_pu, own = facts.vm_pu[:, nodes], sessions[sessions.phase == phase]
        voltages += [
            steps(name, vm_pu.min(axis=1), colour, ".4f", legendgroup=phase),
            steps(f"{name}, highest", vm_pu.max(axis=1), colour, ".4f", "dot", legendgroup=phase, showlegend=False),
        ]
        charging.append(steps(name, ev_kw[:, nodes].sum(axis=1), colour))
        lowest_pu = np.fmin.reduce(vm_pu, axis=0)
        where = facts.network["buses"][nodes[lowest_pu.argmin()]]
        lowest = "no solution" if np.isnan(lowest_pu).all() else f"{lowest_pu.min():.4f} at bus {where}"
        rows.append([phase, f"{len(own):,}", f"{own.short.sum():,}", f"{own.delivered_kwh.sum():,.1f}", lowest])
    voltages += limit("Lower limit", facts.limit("v_min_pu") or None, "pu")
    voltages += limit("Upper limit", facts.limit("v_max_pu"), "pu")
    return (
        note("Voltage at each step's mean load: solid for a phase's lowest bus, dotted for its highest.")
        + time_chart(facts.clock, voltages, "Voltage, pu", title="Voltage by phase", height=340)
        + side_by_side(*_head(facts), time_chart(facts.clock, charging, "EVs, kW", title="Charging by phase"))
        + table(["Phase", "Sessions", "Left short", "Delivered, kWh", "Lowest voltage, pu"], rows, 1)
    )


def _head(facts: Facts) -> list[str]:
    """The line that carries the most current over the run, which on a radial feeder of one voltage is its head."""
    lines = facts.run.branches[~facts.run.branches.transformer]
    if lines.empty:
        return []
    parts = lines.branch.str.rpartition(".")
    head = lines.current_a.groupby(parts[0]).sum().idxmax()
    traces = [
        steps(f"Phase {phase}", own.instant_current_a, _COLOURS[phase])
        for phase, own in lines[parts[0] == head].groupby(parts[2])
    ]
    traces += limit("Limit", facts.limit("current_a"), "A")
    return [time_chart(facts.clock, traces, "Highest instant, A", title=f"Current in the busiest line, {head[5:]}")]

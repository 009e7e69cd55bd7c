"""Voltage, current and charging on each phase of an unbalanced feeder."""

from typing import Any

import numpy as np

from ..charts import BLUE, GREEN, INK, ORANGE, PALETTE, PURPLE, Trace, limit, steps, time_chart
from ..document import note, side_by_side, table
from ..facts import Facts

_COLOURS = {"a": BLUE, "b": ORANGE, "c": GREEN, "ab": PURPLE, "bc": PALETTE[2], "ca": PALETTE[3], "abc": INK}


def phases(facts: Facts) -> str:
    if not facts.phases:
        return ""
    primary, ev_kw, sessions = np.array(facts.phases), facts.by_node("ev_kw"), facts.run.sessions
    places = list(zip(facts.network["buses"], facts.network["phases"], strict=True))
    supply = dict(zip(places, facts.phases, strict=True))
    of_session = np.array([supply[place] for place in zip(sessions.bus, sessions.phase, strict=True)], str)
    # A service has a conductor that is not named for the phase that supplies it.
    services = {bus for (bus, own), phase in supply.items() if own != phase}
    served = np.array([bus in services for bus, _ in places])
    levels = {"on the primary": ~served, "at a service": served} if services else {"": ~served}
    charging, rows = [], []
    for phase in sorted(set(primary)):
        own = sessions[of_session == phase]
        charging.append(steps(f"Phase {phase}", ev_kw[:, primary == phase].sum(axis=1), _COLOURS[phase]))
        lowest = [_lowest(facts, np.flatnonzero(level & (primary == phase))) for level in levels.values()]
        rows.append([phase, f"{len(own):,}", f"{own.short.sum():,}", f"{own.delivered_kwh.sum():,.1f}", *lowest])
    text = "Voltage at each step's mean load: solid for a phase's lowest bus, dotted for its highest."
    text += " A service counts under the primary phase that its transformer is on." * bool(services)
    header = ["Primary phase" if services else "Phase", "Sessions", "Left short", "Delivered, kWh"]
    return (
        note(text)
        + "".join(_voltages(facts, primary, level, f"Voltage {name}".strip()) for name, level in levels.items())
        + side_by_side(*_head(facts), time_chart(facts.clock, charging, "EVs, kW", title="Charging by phase"))
        + table([*header, *(f"Lowest voltage {name}".strip() + ", pu" for name in levels)], rows, 1)
    )


def _lowest(facts: Facts, nodes: Any) -> str:
    if not len(nodes):
        return "-"
    lowest_pu = np.fmin.reduce(facts.vm_pu[:, nodes], axis=0)
    where = facts.network["buses"][nodes[lowest_pu.argmin()]]
    return "no solution" if np.isnan(lowest_pu).all() else f"{lowest_pu.min():.4f} at bus {where}"


def _voltages(facts: Facts, primary: Any, level: Any, title: str) -> str:
    traces: list[Trace] = []
    for phase in sorted(set(primary[level])):
        vm_pu, colour, name = facts.vm_pu[:, level & (primary == phase)], _COLOURS[phase], f"Phase {phase}"
        traces += [
            steps(name, vm_pu.min(axis=1), colour, ".4f", legendgroup=phase),
            steps(f"{name}, highest", vm_pu.max(axis=1), colour, ".4f", "dot", legendgroup=phase, showlegend=False),
        ]
    traces += limit("Lower limit", facts.limit("v_min_pu") or None, "pu")
    traces += limit("Upper limit", facts.limit("v_max_pu"), "pu")
    return time_chart(facts.clock, traces, "Voltage, pu", title=f"{title} by phase", height=340)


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

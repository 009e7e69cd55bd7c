"""What each car asks of the feeder, and how the peak for each falls as more cars share it."""

from typing import Any

import numpy as np
import pandas as pd

from evcoord.experiments.peaks import Loads, at_once, group_sizes, loads_of, peaks_kw_per_ev
from evcoord.network.arrays import Ints

from ..charts import BLUE, ORANGE, Trace, chart
from ..document import note, table
from ..facts import Facts, counted

_FIGURES = {
    "kwh_per_ev_day": ("kWh a car and day", ",.1f"),
    "plug_ins_per_ev_week": ("Plug-ins a car and week", ".1f"),
    "peak_kw_per_ev": ("Peak, kW a car", ",.2f"),
}


def demand(facts: Facts) -> str:
    summary = facts.summary
    if not summary.get("evs") or not summary["sessions"]:
        return ""
    cases = [("This run", summary), *summary.get("beside", {}).items(), ("Uncoordinated", summary.get("baseline"))]
    rows = [
        [title, *("-" if own[name] is None else format(own[name], spec) for name, (_, spec) in _FIGURES.items())]
        for title, own in cases
        if own
    ]
    whose = "that have a stay in the run" if facts.settings["fleet"].get("sessions") else "of the fleet"
    text = f"For each of the {counted(summary['evs'], 'car')} {whose}. The peak is the cars' highest quarter-hour."
    figures = note(text) + table(["", *(label for label, _ in _FIGURES.values())], rows)
    return figures + (_curve(facts) if summary["evs"] > 1 else "")


def _curve(facts: Facts) -> str:
    sessions, charging, clock = facts.run.sessions, facts.run.charging, facts.clock
    evs, hours = facts.summary["evs"], clock.steps * clock.step_h
    ev = pd.factorize(sessions.ev)[0]
    drawn_kwh = (sessions.requested_kwh - sessions.get("carried_kwh", 0.0)).to_numpy(float)
    stays_h = clock.hours(sessions.arrival), clock.hours(sessions.departure)

    def lines(name: str, loads: Loads, car: Ints, colour: str) -> list[Trace]:
        usual_kw, high_kw = np.quantile(peaks_kw_per_ev(loads, car, evs, hours), [0.5, 0.9], axis=0)
        common: dict[str, Any] = {"x": group_sizes(evs), "yhoverformat": ".2f"}
        dotted = {"color": colour, "dash": "dot", "width": 1.3}
        return [
            {"name": name, "y": usual_kw, "mode": "lines+markers", "line": {"color": colour}, **common},
            {"name": f"{name}, 90th percentile", "y": high_kw, "mode": "lines", "line": dotted, **common},
        ]

    traces = [
        *lines("At full power on arrival", at_once(*stays_h, drawn_kwh, sessions.max_kw.to_numpy(float)), ev, ORANGE),
        *lines(
            "This run",
            loads_of(charging, clock.start),
            ev[pd.Index(sessions.session).get_indexer(charging.session)],
            BLUE,
        ),
    ]
    axes: dict[str, Any] = {"xaxis": {"type": "log", "tickvals": group_sizes(evs)}, "yaxis": {"rangemode": "tozero"}}
    title = "Peak for each car, by the number of cars"
    return chart(traces, "Cars", "Peak, kW a car", title=title, hovermode="x unified", **axes) + note(
        f"The median of random groups of this run's cars, over its {hours:,g} h. A longer run finds higher peaks, so "
        "design with a whole winter. Full power ignores any taper. A group's curve for this run is its part of the "
        "whole fleet's schedule, and not what the policy would do with that group alone."
    )

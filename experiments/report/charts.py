"""Plotly charts as plain data. Time is in hours from the start, so a clock change neither folds nor skips it."""

import colorsys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from .document import widget

Trace = Mapping[str, Any]
BLUE, ORANGE, GREEN, RED, GREY, INK = "#1f6fb2", "#d9822b", "#2c8a5b", "#c0362c", "#8a96a3", "#1c2733"
PURPLE = "#8e5bb5"
PALETTE = (BLUE, PURPLE, "#17a2b0", "#c2548a", "#7a5c3a", "#9a9a1f", INK)
_DISTINCT = (BLUE, "#d6338f", INK, "#00b3c7", "#7a5c3a", "#b5b500", "#7b3fe4")
_HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True)
class Clock:
    start: pd.Timestamp
    step_h: float
    steps: int

    def hours(self, times: "pd.Series[Any]") -> Any:
        return ((times - self.start) / _HOUR).to_numpy(float)

    def data(self) -> dict[str, Any]:
        """With the zone's offsets, since the browser's own zone and its rules may differ from the run's."""
        first, end_h = self.start.tz_convert("UTC"), self.step_h * self.steps
        utc = pd.date_range(first.floor("h"), first + end_h * _HOUR, freq="15min")
        local = utc.tz_convert(self.start.tz)
        offsets_ms = np.asarray((local.tz_localize(None) - utc.tz_localize(None)).total_seconds()) * 1000
        changes = [0, *(np.flatnonzero(np.diff(offsets_ms)) + 1).tolist()]
        return {
            "startMs": first.timestamp() * 1000,
            "stepH": self.step_h,
            "endH": end_h,
            "zone": str(self.start.tz),
            "offsets": [(utc[n].timestamp() * 1000, offsets_ms[n], local[n].tzname()) for n in changes],
        }


def colours(count: int) -> list[str]:
    """All different, and none that stands for uncoordinated charging, the optimum, a limit or the base load."""
    # The golden ratio sets each hue far from those before it.
    more = (colorsys.hls_to_rgb(n * 0.618034 % 1, 0.3 + 0.15 * (n % 3), 0.7) for n in range(count - len(_DISTINCT)))
    return [*_DISTINCT[:count], *("#" + "".join(f"{round(255 * part):02x}" for part in rgb) for rgb in more)]


def chart(
    traces: Sequence[Trace], x_title: str, y_title: str, *, title: str = "", height: int = 320, **layout: Any
) -> str:
    """Any Plotly traces. Their `name` and `text`, `x` and `y` where those are text, and the titles are plain text."""
    return _figure(traces, x_title, y_title, title, layout | {"height": height}, None)


def time_chart(clock: Clock, traces: Sequence[Trace], y_title: str, *, title: str = "", height: int = 300) -> str:
    """Traces from `steps`, `band` and `limit`."""
    return _figure(traces, "", y_title, title, {"height": height}, clock.data())


def steps(name: str, values: Any, colour: str, spec: str = ",.1f", dash: str = "solid", **more: Any) -> Trace:
    """A value for each step, level over it. NaN leaves a gap."""
    line = {"color": colour, "width": 1.8, "dash": dash}
    return {"name": name, "steps": np.asarray(values, float), "line": line, "yhoverformat": spec, **more}


def band(name: str, low: Any, high: Any, colour: str) -> Trace:
    return {"name": name, "band": [np.asarray(low, float), np.asarray(high, float)], "fillcolor": colour}


def limit(name: str, bound: float | None, unit: str, colour: str = RED) -> list[Trace]:
    if bound is None:
        return []
    return [
        {"name": f"{name}, {bound:,g} {unit}", "level": bound, "line": {"color": colour, "width": 1.3, "dash": "dash"}}
    ]


def _figure(traces: Sequence[Trace], x: str, y: str, title: str, layout: dict[str, Any], clock: Any) -> str:
    for axis, text in (("xaxis", x), ("yaxis", y)):
        layout[axis] = {**layout.get(axis, {}), "title": {"text": _literal(text)}}
    worded = ("name", "text", "hovertext", "x", "y")
    safe = [{key: _literal(value) if key in worded else value for key, value in trace.items()} for trace in traces]
    heading = f"<h3>{escape(title)}</h3>" if title else ""
    return heading + widget("chart", {"traces": safe, "layout": layout, "clock": clock})


def _literal(value: Any) -> Any:
    """Plotly reads tags, entities and %{templates} in its labels."""
    if isinstance(value, str):
        return escape(value, quote=False).replace("%{", "&#37;{")
    if isinstance(value, pd.Series | pd.Index):
        value = value.to_numpy()
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU"):
        return [_literal(item) for item in value]
    return value

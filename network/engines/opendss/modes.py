"""In which of OpenDSS's modes, and at which hours, a device does what its shapes mean in a run.

OpenDSS has one mode for the whole circuit, and takes the value of a shape whose end is nearest. A run lets each device
follow its own shape, as means over a step. So the two are compared only where they should agree.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

from .shapes import YEAR_H, Calendar


class Shape(NamedTuple):
    interval_h: float
    """0 where each value has its own hour."""
    span_h: float
    stepped: bool


class Follower(NamedTuple):
    """A load or generator, as OpenDSS follows it over time."""

    mode: str
    """`daily` or `yearly`; nothing if no one time can be compared."""
    shapes: list[Shape]


@dataclass(frozen=True, eq=False)
class Modes:
    calendar: Calendar
    no_yearly: Collection[str]
    """The loads for which the file names no yearly shape."""

    def follower(self, dss: Any, name: str) -> Follower:
        daily = not self.calendar.yearly or self.loses_daily(dss, name)
        kind, value = name.partition(" ")[0], dss.Properties.Value
        dss.Circuit.SetActiveElement(name.replace(" ", ".", 1))
        if name in self.no_yearly and value("status").lower() == "exempt":  # Only the yearly mode multiplies it.
            daily = True
        named = {"loadshape": "" if kind == "storage" else (not daily and value("yearly")) or value("daily")}
        if kind == "pvsystem":
            named["tshape"] = (not daily and value("tyearly")) or value("tdaily")
        remembers = kind == "pvsystem" and value("%cutin") != value("%cutout")
        creeps = kind == "generator" and value("model") == "3"  # The engine's iteration does not settle on its kvar.
        on_default = kind == "load" and bool(self.calendar.defaults) and not named["loadshape"]
        shapes = [_shape(dss, *one) for one in named.items() if one[1]]
        # An inverter's output along a ramp is known only at samples, and OpenDSS loses the kvar of uneven steps.
        uneven = any(not one.interval_h and (kind == "pvsystem" or one.stepped) for one in shapes)
        if remembers or creeps or on_default or uneven:
            return Follower("", shapes)
        return Follower("daily" if daily else "yearly", shapes)

    def loses_daily(self, dss: Any, name: str) -> bool:
        """Whether it is meant to follow a daily shape that the yearly mode does not."""
        if name not in self.no_yearly and not name.startswith("generator "):
            return False
        dss.Circuit.SetActiveElement(name.replace(" ", ".", 1))
        daily, yearly = map(dss.Properties.Value, ("daily", "yearly"))
        return bool(daily) and (yearly != daily if name in self.no_yearly else not yearly)

    def agrees(self, shape: Shape, hour: float, first_hour: float) -> bool:
        """Whether OpenDSS at this hour takes the value that is meant, in a run whose first day begins at `first_hour`.

        A run starts a day's shape again each midnight. In a file with no yearly shapes, it starts one of several days
        on its own first day.
        """
        meant = hour % 24 if shape.span_h <= 24 else hour
        if 24 < shape.span_h < YEAR_H and not self.calendar.yearly:
            meant = hour - first_hour
        turns = (hour - meant) / shape.span_h
        late_in_interval = not shape.interval_h or hour / shape.interval_h % 1 > 0.51
        return abs(turns - round(turns)) < 1e-9 and late_in_interval


def _shape(dss: Any, kind: str, name: str) -> Shape:
    dss.Circuit.SetActiveClass(kind)
    dss.ActiveClass.Name(name)
    interval_h, count = (float(dss.Properties.Value(key)) for key in ("interval", "npts"))
    hours = [] if interval_h else dss.Properties.Value("hour").strip("[] ").split()
    stepped = kind == "loadshape" and dss.Properties.Value("interpolation").lower() == "edge"
    return Shape(interval_h, interval_h * count or float(hours[-1] if hours else 0) or 24.0, stepped)

"""The load shapes of an OpenDSS circuit, as profiles.

OpenDSS solves each interval at its end, so the first value of a shape holds from hour 0 to its `interval`.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from evcoord.network.arrays import Floats
from evcoord.network.devices import Profile

_RAMP_H, _MOST_SAMPLES = 1 / 60, 20_000
YEAR_H = 52 * 7 * 24
"""A shape this long is of a year, whichever property names it."""
NO_YEARLY = "evcoord_none"
"""A shape for each new load's `yearly`. OpenDSS would fill that, for good, with the load's first daily shape."""


class Calendar(NamedTuple):
    """What a script says about time, and the engine does not keep."""

    yearly: bool = False
    """Whether it names a yearly shape, which makes hour 0 the start of the year."""
    defaults: Mapping[str, str] = {}
    """The `daily` and `yearly` shape of loads that name none."""


class Shapes:
    def __init__(self, dss: Any, calendar: Calendar) -> None:
        self._dss, self.calendar = dss, calendar
        self.named = cache(self._named)

    def _named(self, name: str, yearly: bool) -> tuple[Profile, bool, bool]:
        """The profile, whether it is in kW, and whether it has kvar of its own."""
        shape = self._dss.LoadShape
        shape.Name(name)
        p, q, actual = np.array(shape.PMult(), float), np.array(shape.QMult(), float), shape.UseActual()
        has_q = bool(self._dss.Properties.Value("qmult").strip("[] "))
        p = p if self._dss.Properties.Value("mult").strip("[] ") else p[:0]
        steps = self._dss.Properties.Value("interpolation").lower() == "edge"
        values = p + 1j * (np.resize(q, len(p)) if has_q else p)
        hours = np.array(shape.TimeArray(), float)
        return self._placed(_profile(name, shape.HrInterval(), hours, values, steps), yearly), actual, has_q

    def _placed(self, profile: Profile, yearly: bool) -> Profile:
        span_h = profile.hours[-1]
        return replace(profile, yearly=bool(yearly or span_h >= YEAR_H or (self.calendar.yearly and span_h > 24)))

    def of(self, yearly: str, daily: str) -> tuple[Profile, bool, bool] | None:
        """A yearly shape comes before a daily one."""
        yearly = "" if yearly == NO_YEARLY else yearly
        return self.named(yearly or daily, bool(yearly)) if yearly or daily else None

    def of_inverter(self, name: str) -> Profile | None:
        """What this PV system draws. Curves and limits lie between the sun and that, so OpenDSS works it out."""
        dss = self._dss
        dss.PVsystems.Name(name)
        given = {key: dss.Properties.Value(key) for key in ("yearly", "daily", "tyearly", "tdaily", "temperature")}
        irradiance, remembers = dss.PVsystems.Irradiance(), len({*map(dss.Properties.Value, ("%cutin", "%cutout"))}) > 1
        found, heat = self.of(given["yearly"], given["daily"]), self._heat(given["tyearly"], given["tdaily"])
        own = [profile for profile in (found and found[0], heat) if profile]
        if not own:
            return None
        edges_h = _common_edges(own)
        starts_h, spans_h = edges_h[:-1], np.diff(edges_h)
        sun = irradiance * (found[0].means(starts_h, spans_h).real if found else np.ones(len(spans_h)))
        celsius = heat.means(starts_h, spans_h).real if heat else np.full(len(sun), float(given["temperature"]))

        def drawn_kva(sun: float, celsius: float) -> complex:
            dss.Text.Command(f"edit pvsystem.{name} irradiance={sun} temperature={celsius}")
            return -complex(dss.PVsystems.kW(), dss.PVsystems.kvar())

        values = list(map(drawn_kva if remembers else cache(drawn_kva), sun.round(9), celsius.round(6)))
        return Profile(own[0].name, edges_h, np.array(values), any(profile.yearly for profile in own))

    def _heat(self, yearly: str, daily: str) -> Profile | None:
        if not (name := yearly or daily):
            return None
        self._dss.Circuit.SetActiveClass("tshape")
        self._dss.ActiveClass.Name(name)
        interval_h, hours, celsius = (
            np.array(self._dss.Properties.Value(key).strip("[] ").split(), float)
            for key in ("interval", "hour", "temp")
        )
        return self._placed(_profile(name, interval_h[0], hours, celsius + 0j, False), bool(yearly))


def _profile(name: str, interval_h: float, hours: Floats, values: Any, steps: bool) -> Profile:
    if not len(values) or not np.isfinite(values).all():
        raise ValueError(f"the shape {name} has no values, or one that is not a number; give it npts and mult")
    if interval_h > 0 or len(values) == 1:
        return Profile(name, (interval_h or 24) * np.arange(len(values) + 1.0), values)
    if len(hours) != len(values) or hours[0] < 0 or (np.diff(hours) < 0).any() or not hours[-1] > 0:
        raise ValueError(f"the shape {name} has no interval, so it needs a rising hour for each value; correct it")
    if hours[0] > 0:  # as in OpenDSS
        hours, values = np.append(0, hours), np.append(0, values)
    return Profile(name, hours, values[:-1] if steps else values)


def _common_edges(profiles: list[Profile]) -> Floats:
    """Those of each, repeated until all end together or for a year, with finer ones where values ramp."""
    period_h = max(profile.hours[-1] for profile in profiles)
    if period_h > 24 and any(period_h % profile.hours[-1] for profile in profiles):
        period_h = max(period_h, 366 * 24)
    edges_h = [np.add.outer(np.arange(0, period_h, one.hours[-1]), one.hours).ravel() for one in profiles]
    if any(len(one.values) == len(one.hours) for one in profiles):
        edges_h.append(np.arange(0, period_h, max(_RAMP_H, period_h / _MOST_SAMPLES)))
    return np.unique(np.concatenate(edges_h).clip(max=period_h).round(9))

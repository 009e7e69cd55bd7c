"""A site during a run: its plugs, its meter, and the load management that keeps its limit whatever the policies do.

That needs no link. It acts once the plans of an instant are made, and only turns down, except that a car which ignores
set-points takes what comes free. Such cars go first, in order of arrival.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import simpy

from evcoord.network.arrays import Floats

from ..clock import Clock, Phase, Process
from ..physics.meters import Meters
from ..physics.timeline import HOUR_US
from .site import Site, export_room_kw, import_room_kw

_SLIGHT_KW = 1e-9


class Charger(NamedTuple):
    obeys: bool
    hold: Callable[[float], None]
    """Sets its power."""


class Premises:
    def __init__(self, site: Site, clock: Clock, meters: Meters) -> None:
        self.site, self._clock, self._meters, self._timeline = site, clock, meters, site.tariff.timeline
        self.plugs = simpy.Resource(clock, site.plugs) if site.plugs else None
        self.chargers: dict[int, Charger] = {}
        """Those in use, by meter, in order of arrival."""
        self.own_kw = site.own_kw
        self._most_kw, self._least_kw = (
            import_room_kw(self.own_kw, site.limit_kw),
            -export_room_kw(self.own_kw, site.limit_kw),
        )
        self._imported_kwh, self._since_us, self._import_kw = np.zeros(self._timeline.steps), 0, 0.0
        self._watched = bool(np.isfinite(site.limit_kw).any() or site.tariff.demand_charges)
        if self._watched:
            clock.start(self._keep_time())

    def imported_kwh(self) -> Floats:
        """(steps,) so far."""
        now_us = self._clock.now_us
        if now_us > self._since_us:
            step = self._timeline.step_of(self._since_us)
            self._imported_kwh[step] += self._import_kw * (now_us - self._since_us) / HOUR_US
            self._since_us = now_us
        return self._imported_kwh

    def check_soon(self) -> None:
        if self._watched:
            self._clock.once(Phase.SITE, self._check)

    def _keep_time(self) -> Process:
        for step in range(self._timeline.steps):
            yield self._clock.until(step * self._timeline.step_us, Phase.STEP)
            self.check_soon()

    def _check(self) -> None:
        if self._clock.now_us >= self._timeline.end_us:
            return
        self.imported_kwh()
        step, readings = self._timeline.step_of(self._clock.now_us), self._meters.readings[list(self.chargers)]
        kw = readings["kw"]
        self._import_kw = max(self.own_kw[step] + kw.sum(), 0.0)
        free = np.array([not charger.obeys for charger in self.chargers.values()], bool) & (readings["need_kwh"] > 0)
        if not free.any() and self._least_kw[step] - _SLIGHT_KW <= kw.sum() <= self._most_kw[step] + _SLIGHT_KW:
            return
        given_kw = kw.clip(max=0.0)
        room_kw, wanted_kw = self._most_kw[step] - given_kw.sum(), readings["accepts_kw"] * free
        free_kw = (room_kw - (wanted_kw.cumsum() - wanted_kw)).clip(0.0, wanted_kw)
        drawn_kw = _within(kw.clip(0.0) * ~free, room_kw - free_kw.sum())
        given_kw = -_within(-given_kw, drawn_kw.sum() + kw @ free - self._least_kw[step])
        changes = zip(list(self.chargers.values()), kw.tolist(), (free_kw + drawn_kw + given_kw).tolist(), strict=True)
        for charger, before_kw, after_kw in changes:
            if abs(after_kw - before_kw) > _SLIGHT_KW / len(kw):
                charger.hold(after_kw)


def _within(kw: Floats, room_kw: float) -> Floats:
    """All turned down alike."""
    return kw * max(room_kw, 0.0) / kw.sum() if kw.sum() > max(room_kw, 0.0) + _SLIGHT_KW else kw

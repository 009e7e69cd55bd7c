"""How far the cars fall behind their set-points, as they do when messages are slow or lost."""

import numpy as np

from evcoord.network.arrays import Floats

from ..views import SchedulerView

_NOTICED_SHARE = 0.005
_LAST_SET_POINT_H = 0.15
"""Time to send one that is lost a few times more."""


class Lag:
    def __init__(self) -> None:
        self._time_s = self._ordered_kwh = self._missed_kwh = 0.0
        self._orders: dict[str, tuple[float, float]] = {}
        """By session, its kW and its need at that time."""

    def measure(self, view: SchedulerView) -> None:
        hours = (view.time.timestamp() - self._time_s) / 3600
        for session, need_kwh in zip(view.sessions, view.need_kwh.tolist(), strict=True):
            if session in self._orders and need_kwh > 0:
                kw, before_kwh = self._orders[session]
                self._ordered_kwh += kw * hours
                self._missed_kwh += kw * hours - (before_kwh - need_kwh)

    def order(self, view: SchedulerView, kw: Floats) -> None:
        # Other cars stray from a set-point for reasons of their own.
        plain = (kw > 0) & (view.circuit is None)
        for values, usual in ((view.min_kw, 0), (view.step_kw, 0), (view.taper_soc, 1)):
            plain &= values is None or values == usual
        self._orders = {view.sessions[car]: (kw[car], view.need_kwh[car]) for car in np.flatnonzero(plain)}
        self._time_s = view.time.timestamp()

    def margin_h(self, view: SchedulerView) -> Floats:
        """(sessions,) how long before its departure each should plan to finish."""
        share, busy_h = self._missed_kwh / max(self._ordered_kwh, 1.0), view.need_kwh / view.max_kw
        wanted_h = (_LAST_SET_POINT_H + 3 * share * busy_h) * (share > _NOTICED_SHARE)
        return np.minimum(wanted_h, np.maximum(view.departure_h - busy_h, 0.0))

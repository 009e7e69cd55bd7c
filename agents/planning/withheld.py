"""The energy that the DNO's cuts keep from an aggregator's cars."""

import numpy as np

from evcoord.network.arrays import Floats, Records

from ..physics.timeline import HOUR_US


class Withheld:
    """A cut lasts until the scheduler next decides. It takes what the plan would have moved by then, less what did."""

    def __init__(self) -> None:
        self.kwh = 0.0
        self._since_us = 0
        self._planned_kw: dict[int, float] = {}
        """By device, before the first of the cuts in force."""
        self._cut: Floats | None = None
        """(3, devices) the kW planned, the kW left, and the most kWh that each can move."""

    def cut(self, devices: Records, before_kw: Floats, after_kw: Floats, now_us: int) -> None:
        earlier_kw = self._planned_kw
        self.end(now_us)
        ids = devices["id"].tolist()
        planned_kw = np.array([earlier_kw.get(*own) for own in zip(ids, before_kw.tolist(), strict=True)], float)
        most_kwh = np.where((planned_kw > 0) & (devices["discharge_kw"] == 0), devices["need_kwh"], np.inf)
        self._planned_kw = dict(zip(ids, planned_kw.tolist(), strict=True))
        self._cut, self._since_us = np.abs([planned_kw, after_kw, most_kwh]), now_us

    def end(self, now_us: int) -> None:
        if self._cut is not None:
            hours = (now_us - self._since_us) / HOUR_US
            planned_kwh, moved_kwh = np.minimum(self._cut[:2] * hours, self._cut[2])
            self.kwh += float((planned_kwh - moved_kwh).clip(0.0).sum())
            self._cut, self._planned_kw = None, {}

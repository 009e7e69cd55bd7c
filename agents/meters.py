"""The chargers' meters. They are part of the physical world: a car moves one, and its aggregator reads it."""

import numpy as np

from evcoord.network.arrays import Floats, Ints

from .timeline import HOUR_US


class Meters:
    """One meter for each session."""

    def __init__(self, sessions: int) -> None:
        self.kw = np.zeros(sessions)
        self._since_us = np.zeros(sessions, np.int64)
        self._need_kwh = np.zeros(sessions)
        self._gain_kw = np.zeros(sessions)
        self.stretches: list[tuple[int, int, int, float]] = []
        """Meter, start, end and kW of each finished stretch of constant power."""
        self._last: dict[int, int] = {}

    def need_kwh(self, meters: Ints, now_us: int) -> Floats:
        """What the cars still ask for; negative for a V2G car that is beyond its request."""
        return self._need_kwh[meters] - self._gain_kw[meters] * ((now_us - self._since_us[meters]) / HOUR_US)

    def switch(self, meter: int, now_us: int, kw: float, need_kwh: float, gain_kw: float) -> None:
        """`gain_kw` is the rate at which the need falls, which differs from `kw` where efficiency does."""
        self._gain_kw[meter] = gain_kw
        since_us, before_kw = int(self._since_us[meter]), float(self.kw[meter])
        if before_kw and now_us > since_us:
            self._record(meter, since_us, now_us, before_kw)
        self.kw[meter], self._since_us[meter], self._need_kwh[meter] = kw, now_us, need_kwh

    def _record(self, meter: int, start_us: int, end_us: int, kw: float) -> None:
        last = self._last.get(meter)
        if last is not None and self.stretches[last][2:] == (start_us, kw):
            self.stretches[last] = (meter, self.stretches[last][1], end_us, kw)
        else:
            self._last[meter] = len(self.stretches)
            self.stretches.append((meter, start_us, end_us, kw))

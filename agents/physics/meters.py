"""The chargers' meters. They are part of the physical world: a car moves one, and its aggregator reads it."""

from collections.abc import Callable

import numpy as np

from evcoord.network.arrays import Ints, Records

_READING = np.dtype(
    [(name, float) for name in ("kw", "need_kwh", "gain_kw", "accepts_kw")]
    + [(name, np.int64) for name in ("since_us", "switched_us", "switched_before_us")]
)
"""The power since a time, the need at that time, the rate at which that need falls, the most that the car takes, and
the last two times that it went on or off."""
_STRETCH = np.dtype([("meter", np.int64), ("start_us", np.int64), ("end_us", np.int64), ("kw", float)])
_NEVER_US = -(2**62)


class Meters:
    """One meter for each session."""

    def __init__(self, sessions: int) -> None:
        self.readings: Records = np.zeros(sessions, _READING)
        self.readings["switched_us"] = _NEVER_US
        self._stretches, self._count = np.zeros(1024, _STRETCH), 0
        self.on_change: Callable[[], None] = lambda: None
        self.on_taper: Callable[[int, float, bool], None] = lambda node, less_kw, fixed: None
        """Told where a car has slowed down as its battery fills, by how much, and whether it ignores set-points."""
        self._last: dict[int, int] = {}

    @property
    def stretches(self) -> Records:
        """Each finished stretch of constant power."""
        return self._stretches[: self._count]

    @property
    def drawing(self) -> Ints:
        return np.flatnonzero(self.readings["kw"])

    def switch(self, meter: int, now_us: int, kw: float, need_kwh: float, gain_kw: float, accepts_kw: float) -> None:
        before_kw, _, _, _, since_us, last_us, before_us = self.readings.item(meter)
        if (kw == 0) != (before_kw == 0):  # Going off and on again in one instant is no switching.
            last_us, before_us = (before_us, before_us) if last_us == now_us else (now_us, last_us)
        if before_kw and now_us > since_us:
            self._record(meter, since_us, now_us, before_kw)
        self.readings[meter] = kw, need_kwh, gain_kw, accepts_kw, now_us, last_us, before_us
        if kw != before_kw:
            self.on_change()

    def forget_switching(self, meter: int) -> None:
        """The last time that it went on or off does not count towards its switching time."""
        self.readings["switched_us"][meter] = self.readings["switched_before_us"][meter]

    def _record(self, meter: int, start_us: int, end_us: int, kw: float) -> None:
        last = self._last.get(meter)
        if last is not None and (before := self._stretches.item(last))[2:] == (start_us, kw):
            start_us = before[1]
        else:
            last = self._last[meter] = self._count
            self._count += 1
            if last == len(self._stretches):
                self._stretches = np.resize(self._stretches, 2 * last)
        self._stretches[last] = meter, start_us, end_us, kw

"""The span of a run and its steps. Inside the engine, time is whole microseconds since the start."""

from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from functools import cached_property

HOUR_US = 3_600_000_000
_MICROSECOND = timedelta(microseconds=1)


@dataclass(frozen=True)
class Timeline:
    start: datetime
    """Zone-aware; its zone is the zone of the run."""
    step_us: int
    steps: int

    @cached_property
    def end_us(self) -> int:
        return self.step_us * self.steps

    @cached_property
    def _start_utc(self) -> datetime:
        return self.start.astimezone(UTC)

    @property
    def step_h(self) -> float:
        return self.step_us / HOUR_US

    def step_of(self, time_us: int) -> int:
        return min(time_us // self.step_us, self.steps - 1)

    def time(self, time_us: int) -> datetime:
        # Through UTC, because arithmetic in a zone follows the wall clock over a clock change.
        return (self._start_utc + time_us * _MICROSECOND).astimezone(self.start.tzinfo)

    def offset_us(self, time: datetime) -> int:
        return (time.astimezone(UTC) - self._start_utc) // _MICROSECOND

    def find_us(self, when: str | datetime, from_us: int = 0) -> int:
        """The offset of an ISO time, or of the first time from `from_us` that the clock shows this, as `18:00`."""
        zone = self.start.tzinfo
        if isinstance(when, str) and ":" in when[:3]:
            clock = time.fromisoformat(when if when[2:3] == ":" else f"0{when}")
            days = (self.time(from_us).date() + timedelta(days=ahead) for ahead in range(2))
            return next(us for day in days if (us := self.offset_us(datetime.combine(day, clock, zone))) >= from_us)
        when = datetime.fromisoformat(when) if isinstance(when, str) else when
        return self.offset_us(when if when.tzinfo else when.replace(tzinfo=zone))

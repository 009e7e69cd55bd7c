"""A run as a Mesa model, to advance and to look into."""

import time
from datetime import datetime
from pathlib import Path
from typing import Any

from mesa.agent import AgentSet

from evcoord.agents import Aggregator, Ev
from evcoord.agents.model import Simulation

from ..errors import InputError
from ..inputs.preparation import prepare
from .recording import Recording, quietly
from .result import Run
from .runner import warn, with_policies
from .scenario import DEFAULT, Scenario


class Model(Simulation):
    """A scenario's `mesa.Model`, with the arguments of `run`. Its agents are `evs`, `aggregators` and `dno`.

    However it is advanced, `finish` gives the same result as `run`.
    """

    def __init__(
        self,
        scenario: Scenario | str | Path = DEFAULT,
        *,
        seed: int | None = None,
        allocator: Any = None,
        scheduler: Any = None,
        driver: Any = None,
    ) -> None:
        started = time.perf_counter()
        scenario, objects = with_policies(scenario, seed, allocator=allocator, scheduler=scheduler, driver=driver)
        inputs = prepare(scenario.given, objects)
        warn(inputs.warnings)
        self._recording = Recording(Run(), inputs, quietly, started)
        self._result: Run | None = None
        super().__init__(inputs.setup, self._recording.log.write)
        self._run_to(0)

    @property
    def now(self) -> datetime:
        """The simulated time. All that happens at this instant has happened."""
        return self.timeline.time(self.clock.now_us)

    @property
    def evs(self) -> AgentSet:
        return self.agents.select(agent_type=Ev)

    @property
    def aggregators(self) -> AgentSet:
        return self.agents.select(agent_type=Aggregator)

    def step(self) -> None:
        """Go on to the start of the next time step. `running` turns false at the end of the run."""
        if self.running:
            self._run_to(self._next_step_us())

    def advance_to(self, when: str | datetime) -> None:
        """Go on to an ISO time, or to when the clock next shows `20:00`, calling `step` for each step that ends."""
        try:
            time_us = self.timeline.find_us(when, self.clock.now_us)
        except ValueError:
            raise InputError(f"{when!r} is not a time; write it as 20:00 or 2026-01-14T20:00") from None
        if not self.clock.now_us <= time_us <= self.timeline.end_us:
            end = self.timeline.time(self.timeline.end_us)
            raise InputError(f"{when} is not between now, {self.now.isoformat()}, and the end, {end.isoformat()}")
        while self.running and self._next_step_us() <= time_us:
            self.step()
        if self.running:
            self._run_to(time_us)

    def finish(self) -> Run:
        """Step to the end, and return the run, in memory."""
        if self._result is None:
            self.run_model()
            self._result = self._recording.finish(self)
        return self._result

    def _next_step_us(self) -> int:
        return (self.timeline.step_of(self.clock.now_us) + 1) * self.timeline.step_us

    def _run_to(self, time_us: int) -> None:
        with self._recording.simulating():
            self.run_clock(time_us)
        self.running = time_us < self.timeline.end_us

"""The run's objective, step by step. Each step is charged the rise in what the objective would be if the run ended
there, so the steps add up to the figure that `results` works out."""

from dataclasses import dataclass

import numpy as np

from evcoord.agents.core.objective import Usage
from evcoord.agents.model import Simulation
from evcoord.agents.physics.battery import stored_kw
from evcoord.agents.physics.timeline import HOUR_US
from evcoord.network.arrays import Floats, Ints

from ..results.tables import SHORT_KWH
from ..scenario.keys import Wear
from ..wear import wear_cost


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one step added, for a reward function. Arrays are (aggregators,)."""

    objective: Floats
    """Cost, wear, waiting and the demand charge, with the scenario's weights."""
    unmet_kwh: Floats
    """Energy that can no longer be delivered, even at full power."""
    energy_kwh: Floats
    cost: Floats
    wear_cost: Floats
    wait_h: Floats
    """Summed over the cars."""
    cut_kwh: Floats
    """What the action asked for, and the DNO did not grant or curtailed."""
    load_kw: float
    """The step's mean of all the feeder's load."""


class Ledger:
    def __init__(self, simulation: Simulation, wear: Wear) -> None:
        self._simulation, self._wear, setup = simulation, wear, simulation.setup
        cars, number = setup.sessions, {name: index for index, name in enumerate(setup.aggregators)}
        self._owner = np.array([number[visit.aggregator] for visit in simulation.visits], np.int64)
        self._arrival_us = np.array([car.arrival_us for car in cars], np.int64)
        self._max_kw, self._efficiency, self._asked_kwh = (
            np.array([getattr(car, name) for car in cars], float) for name in ("max_kw", "efficiency", "energy_kwh")
        )
        self._leaves_us, self._finish_us = self._arrival_us.copy(), self._arrival_us.copy()
        self._weights = np.zeros((2, len(cars)))
        self._kwh, self._worn, self._wait_h, self._unmet_kwh = np.zeros((4, len(cars)))
        self._socs: dict[int, list[float]] = {}
        """The path of each V2G car."""
        self._two_way = np.array([car.discharge_kw > 0 for car in cars], bool)
        self._last = np.full(len(cars), -1)
        """Each session's latest stretch, which the meters may yet lengthen."""
        self._read = self._arrived = 0
        self._peak_kw = 0.0

    def close(self, step: int, cut_kwh: Floats) -> Outcome:
        """To be called as each step ends."""
        setup, timeline = self._simulation.setup, self._simulation.timeline
        from_us, now_us = step * timeline.step_us, (step + 1) * timeline.step_us
        self._admit(now_us)
        cars = np.flatnonzero(self._leaves_us[: self._arrived] >= from_us)
        drew, start_us, end_us, kw = self._stretches(cars, from_us, now_us)
        hours, before = (end_us - start_us) / HOUR_US, (self._worn[cars], self._wait_h[cars], self._unmet_kwh[cars])
        kwh, cost = (
            np.bincount(drew, values, len(self._kwh))[cars].astype(float)
            for values in (kw * hours, setup.tariff.cost(start_us, end_us, kw))
        )
        self._kwh[cars] += kwh
        np.maximum.at(self._finish_us, drew, end_us)
        self._wear_out(drew, kw, hours)
        self._wait(cars, now_us)
        worn, wait_h, unmet_kwh = np.subtract((self._worn[cars], self._wait_h[cars], self._unmet_kwh[cars]), before)
        load_kw = float(setup.grid.base_kw[step].sum() + kwh.sum() / timeline.step_h)
        self._peak_kw *= setup.tariff.period_of(step).start != step
        rise_kw, self._peak_kw = max(load_kw - self._peak_kw, 0.0), max(load_kw, self._peak_kw)
        usage = Usage(cars.searchsorted(drew), start_us, end_us, kw, worn, wait_h, rise_kw)
        score = setup.objective.score(setup.prices, usage, self._weights[:, cars])
        objective, unmet_kwh, kwh, cost, worn, wait_h = (
            np.bincount(self._owner[cars], values, len(setup.aggregators)).astype(float)
            for values in (score.by_session, unmet_kwh, kwh, cost, worn, wait_h)
        )
        blame = kwh.clip(0.0) if (kwh > 0).any() else np.ones(len(kwh))
        objective += score.shared * blame / blame.sum()
        return Outcome(objective, unmet_kwh, kwh, cost, worn, wait_h, cut_kwh, load_kw)

    def _admit(self, now_us: int) -> None:
        """A driver's preference and real departure, and what is carried over, are settled on arrival."""
        simulation, first = self._simulation, self._arrived
        self._arrived = int(self._arrival_us.searchsorted(now_us, "right"))
        for car, visit in enumerate(simulation.visits[first : self._arrived], first):
            self._leaves_us[car] = leaves_us = min(visit.departure_us, simulation.timeline.end_us)
            self._asked_kwh[car] = visit.session.energy_kwh
            stay_h = (leaves_us - visit.session.arrival_us) / HOUR_US
            self._weights[:, car] = simulation.setup.objective.weights(visit.preference, stay_h)

    def _stretches(self, cars: Ints, from_us: int, now_us: int) -> tuple[Ints, Ints, Ints, Floats]:
        """The session, start, end and kW of all that was drawn in the step, each session's in order of time."""
        meters, known = self._simulation.meters, self._last[cars]
        rows = np.append(known[known >= 0], np.arange(self._read, len(meters.stretches)))
        ended, self._read = meters.stretches[rows], len(meters.stretches)
        np.maximum.at(self._last, ended["meter"], rows)
        drawing = meters.drawing
        going = (
            drawing,
            meters.readings["since_us"][drawing],
            np.full(len(drawing), now_us),
            meters.readings["kw"][drawing],
        )
        drew, start_us, end_us, kw = (np.append(ended[ended.dtype.names[n]], column) for n, column in enumerate(going))
        start_us = start_us.clip(from_us)
        inside = end_us > start_us
        return drew[inside], start_us[inside], end_us[inside], kw[inside]

    def _wear_out(self, drew: Ints, kw: Floats, hours: Floats) -> None:
        setup, two_way = self._simulation.setup, self._two_way[drew]
        for index, own_kw, own_h in zip(drew[two_way].tolist(), kw[two_way], hours[two_way], strict=True):
            car = self._simulation.visits[index].session
            socs = self._socs.setdefault(index, [car.soc_arrival])
            rate_kw = stored_kw(own_kw, car.efficiency, car.discharge_efficiency, car.battery_kwh, setup.circuit)
            socs.append(socs[-1] + float(rate_kw) * own_h / car.battery_kwh)
        for index in set(drew[two_way].tolist()):
            if (socs := self._socs[index]) != sorted(socs):
                self._worn[index] = wear_cost(socs, setup.sessions[index].battery_kwh, self._wear)

    def _wait(self, cars: Ints, now_us: int) -> None:
        """A car that still needs energy is taken to finish now, or when it left."""
        readings, until_us = self._simulation.meters.readings[cars], self._leaves_us[cars].clip(max=now_us)
        need_kwh = readings["need_kwh"] - readings["gain_kw"] * (now_us - readings["since_us"]) / HOUR_US
        finish_us = np.where(need_kwh * self._efficiency[cars] > SHORT_KWH, until_us, self._finish_us[cars])
        wait_h = (finish_us - self._arrival_us[cars]) / HOUR_US - self._kwh[cars] / self._max_kw[cars]
        self._wait_h[cars] = np.where((wait_h < 1e-6) | (self._asked_kwh[cars] == 0), 0.0, wait_h)
        self._unmet_kwh[cars] = (need_kwh - self._max_kw[cars] * (self._leaves_us[cars] - until_us) / HOUR_US).clip(0.0)

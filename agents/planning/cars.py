"""All that an aggregator knows of its own site: its cars, those on the timetable, and its generators."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evcoord.network.arrays import Floats, Ints, Records, frozen

from ..core.devices import IN_VIEW
from ..messages import PlugIn
from ..physics.session import Session
from ..physics.timeline import HOUR_US
from ..policies.gridmodel import GridModel
from ..policies.views import Expected
from ..world import World
from .meters import SiteMeters
from .outlook import Outlook, Timing
from .roster import Roster
from .stating import Stating

_TIMETABLED = ("max_kw", "battery_kwh", "efficiency", "discharge_kw", "discharge_efficiency", "soc_min", "soc_max")


class Cars:
    def __init__(self, world: World, nodes: Ints, stating: Stating | None = None) -> None:
        self.stating = stating
        """How its scheduler would have them stated to the DNO, if not as they are."""
        self._world, self._timing, own = world, Timing.of(world.setup), set(nodes.tolist())
        self.nodes = nodes
        self.buses = tuple(world.grid.feeder.labels[node] for node in nodes)
        self.roster = Roster(world.setup.objective, nodes)
        units = world.grid.equipment.generators
        self.generators = tuple(index for index, unit in enumerate(units) if unit.nodes[0] in own)
        self.dispatch = np.zeros((2, len(self.generators)))
        """The kW and kvar that the scheduler proposes for each generator."""
        self._expected = {session.id: session for session in world.setup.expected if session.node in own}
        self._outlook: Outlook | None = None
        self.site_meters = SiteMeters(world, nodes)

    @property
    def kw(self) -> float:
        return float(self._world.meters.readings["kw"][self.roster.meters].sum())

    def plug_in(self, message: PlugIn, ev: str) -> None:
        self.roster.add(message, ev, self._world.clock.now_us)
        self._expected.pop(message.session, None)

    def outlook(self, until_us: int = 0) -> Outlook:
        """As the meters read now. Its steps run to the last departure, of a car that is here or expected."""
        now_us = self._world.clock.now_us
        if self.roster.outdated:
            self.roster.update()
            self._outlook = None
        if until_us:
            return Outlook(self.roster, self._world.meters, self._timing, now_us, until_us)
        if self._outlook is None or self._outlook.time_us != now_us:
            if self._expected:
                self._expected = {name: car for name, car in self._expected.items() if car.arrival_us > now_us}
                until_us = max((car.stated_departure_us for car in self._expected.values()), default=0)
            if self.site_meters:  # A site plans for the cars still to come too.
                until_us = self._world.timeline.end_us
            self._outlook = Outlook(self.roster, self._world.meters, self._timing, now_us, until_us)
        return self._outlook

    def read_meters(self) -> Floats:
        """(sessions,) what each draws."""
        return self._world.meters.readings["kw"][self.roster.cars["id"]]

    def in_view(self, outlook: Outlook, rows: Ints, step: int) -> dict[str, Any]:
        """The fields of a `SchedulerView` that describe these rows of the roster, the prices and the feeder."""
        world, roster, steps = self._world, self.roster, len(outlook.step_h)
        texts: dict[str, Sequence[Any]] = {
            "sessions": roster.sessions,
            "evs": roster.evs,
            "buses": roster.buses,
            "preference": roster.preference,
            "waypoints": outlook.waypoints,
        }
        devices, plan_kw = outlook.devices.copy(), roster.planned_kw(steps)
        if len(rows) < len(roster):
            texts = {name: [column[row] for row in rows] for name, column in texts.items()}
            devices, plan_kw = devices[rows], plan_kw[rows]
        frozen(devices)
        return {
            **(self._at_sites(outlook, devices, step) if self.site_meters else {}),
            **{name: devices[name] for name in IN_VIEW},
            **{name: tuple(column) for name, column in texts.items()},
            "planned_kw": frozen(plan_kw),
            "uncontrolled_kw": self._uncontrolled_kw(outlook) if len(rows) < len(roster) else {},
            "step_h": outlook.step_h,
            "price": world.tariff.price[step : step + steps],
            "export_price": world.tariff.paid_for_export[step : step + steps],
            "demand_charge_per_kw": world.tariff.demand_charge_per_kw,
            "wear_per_kwh": world.setup.wear_per_kwh,
            "circuit": world.setup.circuit,
            "grid": GridModel(world.grid, self.nodes[devices["place"]], step, steps, generators=self.generators),
            "generators": tuple(world.grid.equipment.generators[index] for index in self.generators),
            "expected": self._timetable(outlook.time_us) if self._expected else None,
        }

    def _at_sites(self, outlook: Outlook, shown: Records, step: int) -> dict[str, Any]:
        return {
            "sites": self.site_meters.read(outlook.devices, outlook.fixed_kw(), step, len(outlook.step_h)),
            "site_index": frozen(self.site_meters.index(shown)),
            "stationary": shown["stationary"],
            "site_weight": self._world.setup.objective.shared_weight,
            "whole_step_h": self._world.timeline.step_h,
        }

    def _uncontrolled_kw(self, outlook: Outlook) -> dict[str, Floats]:
        by_node_kw = np.zeros((len(self.nodes), len(outlook.step_h)))
        if (fixed_kw := outlook.fixed_kw()) is not None:
            np.add.at(by_node_kw, outlook.devices["place"], fixed_kw)
        return {bus: kw for bus, kw in zip(self.buses, frozen(by_node_kw), strict=True) if kw.any()}

    def _timetable(self, now_us: int) -> Expected:
        sessions: list[Session] = list(self._expected.values())

        def column(name: str) -> Floats:
            return frozen(np.array([getattr(session, name) for session in sessions], float))

        departure_us = np.minimum(column("stated_departure_us"), self._world.timeline.end_us)
        return Expected(
            sessions=tuple(self._expected),
            buses=tuple(self._world.grid.feeder.labels[session.node] for session in sessions),
            need_kwh=column("energy_kwh"),
            arrival_h=frozen((column("arrival_us") - now_us) / HOUR_US),
            departure_h=frozen((departure_us - now_us) / HOUR_US),
            soc=column("soc_arrival"),
            **{name: column(name) for name in _TIMETABLED},
        )

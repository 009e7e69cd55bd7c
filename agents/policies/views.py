"""What a policy sees and returns. A view is read-only, and holds nothing about cars that have not arrived.

An allocator has `allocate(AllocatorView)`, a scheduler `schedule(SchedulerView)`, a driver `decide(DriverView)`.
In every view, step 0 is what is left of the current step.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict

from evcoord.network.arrays import Bools, Floats, Ints, Records, frozen
from evcoord.network.equipment import Generator

from ..core.devices import DEVICE, IN_VIEW, NO_WAYPOINTS, devices_from, waypoints_of
from ..core.flexibility import Flexibility, flexibility_of
from ..core.meter import Meter as Meter
from ..physics.battery import Circuit, stored_kw
from .context.view import View
from .gridmodel import GridModel


class PolicySettings(BaseModel):
    """Subclass this as `Settings` inside a policy, which is then built as `Policy(settings)`.

    Its fields become the scenario keys `policy.<name>.<field>`, and are checked before the run.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class AllocatorView(View):
    """One claim for each bus at which an aggregator has cars. Return kW as (claims, steps).

    An aggregator that is not asking at this instant has its booking as both floor and ceiling.
    """

    aggregators: tuple[str, ...]
    """(claims,)"""
    buses: tuple[str, ...]
    floor_kw: Floats
    """(claims, steps) planned inside earlier allocations. Granting less strands drivers who were counting on it."""
    need_kw: Floats
    """The floor, plus the power of cars that would otherwise leave short."""
    want_kw: Floats
    """The ceiling, except in steps where the aggregator has left power unused."""
    ceiling_kw: Floats
    """The most that its cars could use."""
    step_h: Floats
    """(steps,)"""
    price: Floats
    reserve: Floats
    """(steps, limits) slack that the DNO would keep for cars still to come."""
    grid: GridModel
    """Its rows are the claims."""
    cars: Floats | None = None
    """(claims,) how many want energy."""
    connections: tuple[str, ...] = ()
    """Every bus that has a charger."""
    bids: "Bids | None" = None
    """For an allocator with `takes_bids = True`, from the aggregators whose scheduler has `bids = True`."""
    reserve_share: float = 0.0
    demand_charge_per_kw: float = 0.0
    """As the scenario's objective weighs it."""
    peak_kw: float = 0.0
    """Under a demand charge, the highest step mean of all load so far."""
    base_error_share: float = 0.0
    """The standard deviation of the error in the base load of later steps, as a share of it."""
    days_left: float = 1.0
    """Of the run, or of the month if the demand charge is on each month's peak."""
    later_peak_kw: float = 0.0
    """Under a demand charge, the highest base load in that time beyond the view's steps."""
    export_price: Floats | None = None
    wear_per_kwh: float = 0.0
    sold_kw: Floats | None = None
    """(claims, steps) the discharge that is planned."""
    offer: bool = False
    """Whether the DNO is handing on headroom that has come free, which nobody has requested."""
    round: bool = False
    """Whether the requests open later steps to be shared out again."""
    forecast: "Callable[[], CarsToCome | None]" = field(default=lambda: None, repr=False)
    """Gives the cars that the DNO expects within a day."""


class CarsToCome(NamedTuple):
    """Arrays are (cars,)."""

    cars: Records
    """With the fields of `Bids.cars`. A car's `place` is its index in `buses`."""
    buses: tuple[str, ...]
    stands_for: Floats
    """How many cars each stands for, on average."""
    margin: Floats
    """For how many more headroom is to be held."""
    well_founded: bool
    """Whether they come from earlier days or a timetable, and not merely from the last hour."""


@dataclass(frozen=True, eq=False)
class Bids:
    """What power is worth to the cars behind some claims, with no names. It is the objective of `SchedulerView`."""

    claim: Ints
    """(bids,)"""
    cars: Records
    """(bids,) with the fields that describe a car in `SchedulerView`. `least_kw` is what a charger that may not switch
    off yet must draw now, `fixed_kw` what a car draws that ignores its set-points, and `new` marks a first bid."""
    planned_kw: Floats
    """(bids, steps) the plan in force."""
    round: bool
    """Whether later steps are open to be shared out again."""
    waypoints: Records = field(default_factory=lambda: NO_WAYPOINTS)
    """Each with its `device`, which is the index of its bid, `in_h` and `soc`."""

    def flexibility(self, step_h: Floats) -> Flexibility:
        """Over the view's steps, with each bid's claim as its place."""
        if self.cars.dtype == DEVICE:
            devices = self.cars.copy()
        else:
            devices = devices_from(len(self.cars), {name: self.cars[name] for name in self.cars.dtype.names})
        devices["place"] = self.claim
        return flexibility_of(devices, step_h, self.waypoints)


@dataclass(frozen=True)
class Grants:
    """What an allocator returns if it has planned the bids. Their aggregators then keep to each claim's part."""

    kw: ArrayLike
    by_bid_kw: ArrayLike
    scarce: bool = False
    """Whether the room may not last for everyone, so that no car should be served before its turn."""
    network_price: ArrayLike | None = None
    """(claims, steps) what a kWh costs the others, in losses and in headroom that they would use."""


@dataclass(frozen=True, kw_only=True, eq=False)
class SchedulerView(View):
    """The cars of one aggregator that still want energy, or can give some.

    Return kW as (sessions,) for now, or as (sessions, steps) to book later steps too, or either in a `Schedule`.
    """

    aggregator: str
    new_step: bool
    """Whether this is the first decision since a step began."""
    sessions: tuple[str, ...]
    """(sessions,) in order of arrival."""
    buses: tuple[str, ...]
    preference: tuple[str, ...]
    need_kwh: Floats
    """Still missing, at the meter. It is 0 for a V2G car at or beyond its request."""
    requested_kwh: Floats
    max_kw: Floats
    arrival_h: Floats
    """Hours from now, so never positive."""
    departure_h: Floats
    """As the driver stated it, or the end of the run if that is sooner; less any margin that the scenario keeps."""
    battery_kwh: Floats
    """NaN where unknown, as is `soc`."""
    soc: Floats
    soc_requested: Floats
    efficiency: Floats
    """At `max_kw`; see `stored_kw` for other rates."""
    bid: Floats
    discharge_kw: Floats
    """The rating for giving power back, which is negative kW; 0 for a car that cannot."""
    discharge_efficiency: Floats
    soc_min: Floats
    """A V2G car stops by itself at this, at `soc_max`, and on its way up at its request."""
    soc_max: Floats
    waypoints: tuple[tuple[tuple[float, float], ...], ...]
    """For each session, hours from now with the least SoC wanted by then."""
    cost_weight: Floats
    """The objective is the sum of `cost_weight` x cost + `wait_weight` x hours of waiting."""
    wait_weight: Floats
    step_h: Floats
    """(steps,) up to the last departure, or the horizon."""
    price: Floats
    allocation_kw: Floats
    """What all the cars together may draw. Later steps are 0 for a scheduler that last planned only for now."""
    planned_kw: Floats
    """(sessions, steps) the plan in force."""
    grid: GridModel
    """Its rows are the sessions. It knows the base load, but not the cars of other aggregators."""
    export_price: Floats
    """(steps,)"""
    demand_charge_per_kw: float = 0.0
    generators: tuple[Generator, ...] = ()
    """At the aggregator's buses. A scheduler with `dispatches = True` is asked each step, even with no cars."""
    expected: "Expected | None" = None
    circuit: Circuit | None = field(default=None, repr=False)
    min_kw: Floats | None = None
    """(sessions,) a charger offers nothing below this, and multiples of `step_kw` above. Plans are rounded to fit."""
    step_kw: Floats | None = None
    taper_soc: Floats | None = None
    """(sessions,) above this SoC `max_kw` falls. `departure_h` is brought forward by the time that this will cost."""
    wear_per_kwh: float = 0.0
    """About what a kWh taken from a battery and put back costs it."""
    bus_allocation_kw: Floats | None = None
    """(buses, steps) the part of the allocation at each bus, where the DNO has planned the cars' bids. It is
    negative where they are to give more than they draw."""
    bus_index: Ints | None = None
    """(sessions,) each one's row in that."""
    scarce: bool = False
    """Whether the DNO expects that the room may not last for everyone."""
    network_price: Floats | None = None
    """(buses, steps) as in `Grants`."""
    evs: tuple[str, ...] = ()
    """(sessions,) the agents to which `send` reaches each driver."""
    uncontrolled_kw: Mapping[str, Floats] = field(default_factory=dict)
    """By bus, the (steps,) of the cars that ignore their set-points. They are not among the sessions."""
    sites: tuple[Meter, ...] = ()
    """Those of the aggregator. Any answer is turned down to fit their limits."""
    site_index: Ints | None = None
    """(sessions,) each one's site, or -1."""
    stationary: Bools | None = None
    """(sessions,) true for a site's battery, which is a V2G car that asks for nothing and never leaves."""
    site_weight: float = 1.0
    """Of the sites' bills in the objective. Their prices include it."""
    whole_step_h: float = 0.0
    forecast: Callable[[], CarsToCome | None] = field(default=lambda: None, repr=False)
    """With sites, gives the cars that the aggregator expects within a day."""

    @cached_property
    def flexibility(self) -> Flexibility:
        """The cars' bounds on power and energy in each step. A car's place is its `bus_index`, or else 0."""
        stated = {name: vars(self)[name] for name in IN_VIEW}
        devices = devices_from(len(self.sessions), stated | {"place": self.bus_index, "site_index": self.site_index})
        return flexibility_of(devices, self.step_h, waypoints_of(self.waypoints))

    @cached_property
    def hours(self) -> Floats:
        """(sessions, steps) plugged in during each step."""
        hours = np.minimum(self.departure_h[:, None] - (self.step_h.cumsum() - self.step_h), self.step_h)
        hours[hours <= 1e-12] = 0.0
        return frozen(hours)

    @cached_property
    def wanted_kw(self) -> Floats:
        """(sessions,) the rating of each car that still needs energy."""
        return frozen(self.max_kw * (self.need_kwh > 0))

    @cached_property
    def laxity_h(self) -> Floats:
        """(sessions,) how long each car can wait, and still meet its request and way-points at full power."""
        laxity_h = self.departure_h - self.need_kwh / self.max_kw
        for car, waypoints in enumerate(self.waypoints if any(self.waypoints) else ()):
            per_soc_h = self.battery_kwh[car] / self.efficiency[car] / self.max_kw[car]
            spare_h = [
                in_h - (soc - self.soc[car]) * per_soc_h for in_h, soc in waypoints if soc > self.soc[car] + 1e-9
            ]
            laxity_h[car] = min([laxity_h[car], *spare_h])
        return frozen(laxity_h)

    def stored_kw(self, kw: ArrayLike) -> Floats:
        """The rate at which each battery fills at this power, as (..., sessions)."""
        return stored_kw(kw, self.efficiency, self.discharge_efficiency, self.battery_kwh, self.circuit)

    def fill(self, key: ArrayLike) -> Floats:
        """(sessions,) full power now for each car in turn, lowest key first, while there is room for it."""
        order = np.asarray(key).argsort(kind="stable")
        max_kw = self.wanted_kw[order]
        for number, meter in enumerate(self.sites):
            assert self.site_index is not None
            own = self.site_index[order] == number
            max_kw[own] = (meter.import_room_kw[0] - (max_kw[own].cumsum() - max_kw[own])).clip(0.0, max_kw[own])
        kw = np.empty(len(order))
        kw[order] = np.minimum(np.maximum(self.allocation_kw[0] - (max_kw.cumsum() - max_kw), 0.0), max_kw)
        return kw


@dataclass(frozen=True, kw_only=True, eq=False)
class SurveyView(View):
    """For a scheduler with `surveys = True`, of which one object serves all its aggregators, even those with no cars.

    Its `survey` gets this as each step begins, before any request. Its `curtailed(aggregator, time, kw)`
    is told of each cut.
    """

    aggregators: dict[str, SchedulerView]
    """Each with steps up to the horizon."""


@dataclass(frozen=True, kw_only=True, eq=False)
class PowerRequest:
    """What an aggregator tells the DNO. A scheduler's `request(view, truthful)` may return a changed copy.

    The tiers are (buses, steps), as in `AllocatorView`. Those that are left as they were follow from the cars, which
    are (sessions,), as in `SchedulerView`. An allocator that takes bids reads only the cars.
    """

    buses: tuple[str, ...]
    floor_kw: Floats
    need_kw: Floats
    want_kw: Floats
    ceiling_kw: Floats
    need_kwh: Floats
    max_kw: Floats
    departure_h: Floats
    cost_weight: Floats
    wait_weight: Floats


@dataclass(frozen=True)
class Schedule:
    kw: ArrayLike
    waits_for_price: ArrayLike | None = None
    """(sessions,) true where a car is held back now for a cheaper hour. It becomes the reason in the log."""
    held_by: ArrayLike | None = None
    """(sessions,) the index in `view.grid.limits` of the limit that holds a car back now, or -1. Likewise."""
    generator_kw: ArrayLike | None = None
    """(generators,) proposed for now."""
    generator_kvar: ArrayLike | None = None
    again_h: float | None = None
    """Ask again after this long at the latest, as a timer needs."""
    content: ArrayLike | None = None
    """(sessions,) true where more power now would gain a car nothing, so that none is sought for it."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Expected:
    """The cars in the scenario's forecast that have not arrived. Fields are (cars,), as in `SchedulerView`."""

    sessions: tuple[str, ...]
    buses: tuple[str, ...]
    need_kwh: Floats
    max_kw: Floats
    arrival_h: Floats
    departure_h: Floats
    battery_kwh: Floats
    soc: Floats
    efficiency: Floats
    discharge_kw: Floats
    discharge_efficiency: Floats
    soc_min: Floats
    soc_max: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class DriverView(View):
    """The session that is plugging in, as arrays of shape (sessions,). Return a `Behaviour`.

    In `on_message` it is the session as it then stands, and has none while the car is away.
    """

    evs: tuple[str, ...]
    sessions: tuple[str, ...]
    buses: tuple[str, ...]
    preference: tuple[str, ...]
    """From the sessions file, or empty."""
    stay_h: Floats
    """As stated."""
    need_kwh: Floats
    max_kw: Floats
    aggregators: tuple[str, ...] = ()


@dataclass(frozen=True)
class Behaviour:
    """Each field is one value, or one for each session."""

    preference: ArrayLike | None = None
    """`wait`, `cost`, `both`, or empty for the scenario's objective. None keeps the session's own."""
    early_h: ArrayLike = 0.0
    """How long before the stated time the driver leaves."""
    obeys: ArrayLike = True
    """A car that does not obey charges at full power from its arrival."""

"""What agents say to each other. Messages are immutable, and `detail` is their entry in the log."""

from dataclasses import dataclass
from typing import Any, ClassVar

from evcoord.network import Limit
from evcoord.network.arrays import Floats, Ints, frozen
from evcoord.network.equipment import Equipment

from .physics.session import Session
from .physics.timeline import HOUR_US
from .policies.views import Bids, Grants

DNO = "dno"
NETWORK = "network"
"""The address of the DNO's equipment."""


@dataclass(frozen=True, slots=True)
class Message:
    kind: ClassVar[str]

    def detail(self) -> dict[str, Any]:
        raise NotImplementedError


@dataclass(frozen=True, slots=True)
class PlugIn(Message):
    kind = "plug_in"
    session: str
    car: Session
    """As the driver states it."""
    meter: int
    bus: str
    departure: str

    def detail(self) -> dict[str, Any]:
        car = self.car
        detail = {
            "session": self.session,
            "bus": self.bus,
            "need_kwh": round(car.energy_kwh, 4),
            "max_kw": car.max_kw,
            "stated_departure": self.departure,
            "preference": car.preference or None,
            "bid": round(car.bid, 4),
        }
        if car.soc_arrival == car.soc_arrival:
            detail |= {"battery_kwh": car.battery_kwh, "soc": round(car.soc_arrival, 4)}
        if car.discharge_kw:
            detail |= {"discharge_kw": car.discharge_kw, "soc_min": car.soc_min, "soc_max": car.soc_max}
        if car.waypoints:
            detail["waypoints"] = [{"run_h": time_us / HOUR_US, "soc": soc} for time_us, soc in car.waypoints]
        return detail


@dataclass(frozen=True, slots=True)
class Unplug(Message):
    kind = "unplug"
    session: str
    need_kwh: float

    def detail(self) -> dict[str, Any]:
        return {"session": self.session, "need_kwh": round(self.need_kwh, 4)}


@dataclass(frozen=True, slots=True)
class Charged(Message):
    """The car has stopped by itself. A V2G car stays available."""

    kind = "charged"
    session: str
    at: str = "request"
    """`request`; for a V2G car also `soc_max` or `soc_min`; or `taper`, where it has only slowed down."""

    def detail(self) -> dict[str, Any]:
        return {"session": self.session, "at": self.at}


@dataclass(frozen=True, slots=True)
class Setpoint(Message):
    kind = "setpoint"
    session: str
    kw: float
    reason: str
    """Why it is what it is: one of `reasons.REASONS`."""
    limit: Limit | None

    def detail(self) -> dict[str, Any]:
        return {"session": self.session, "kw": round(self.kw, 4), "reason": self.reason, **_named(self.limit)}


@dataclass(frozen=True, slots=True)
class Request(Message):
    kind = "request"
    step: int
    nodes: Ints
    tiers_kw: Floats
    """(4, nodes, steps from `step`): floor, need, want and ceiling, as in `AllocatorView`."""
    arrived_kw: Floats
    """(nodes,) ratings of the cars that have arrived since the last request."""
    again: bool
    """It follows up an allocation of the same round."""
    cars: Floats | None = None
    """(nodes,) how many want energy."""
    bids: Bids | None = None
    """What power is worth to its cars. `claim` counts in `nodes`."""

    def __post_init__(self) -> None:
        _freeze(self.nodes, self.tiers_kw, self.arrived_kw)

    def detail(self) -> dict[str, Any]:
        floor, need, want, ceiling = self.tiers_kw.sum(axis=1).round(2)
        bids = (
            {"bids": len(self.bids.claim), "bid_kwh": round(self.bids.cars["need_kwh"].sum(), 2)} if self.bids else {}
        )
        return {"step": self.step, "floor_kw": floor, "need_kw": need, "want_kw": want, "ceiling_kw": ceiling, **bids}


@dataclass(frozen=True, slots=True)
class Allocation(Message):
    kind = "allocation"
    step: int
    kw: Floats
    """(steps from `step`,)"""
    limit: Limit | None
    """What kept the first step below the request."""
    by_node_kw: Floats
    """(the aggregator's nodes, steps) the split that the DNO found safe."""
    answers: int | None
    """The message that it answers."""
    plan: Grants | None = None
    """The part for this aggregator of the allocator's plan, if it made one."""

    def __post_init__(self) -> None:
        _freeze(self.kw, self.by_node_kw)

    def detail(self) -> dict[str, Any]:
        return {"step": self.step, "kw": self.kw.round(2), **_named(self.limit)}


@dataclass(frozen=True, slots=True)
class LoadReport(Message):
    """Gives back whatever part of an allocation is not in `plan_kw`."""

    kind = "load_report"
    step: int
    nodes: Ints
    buses: tuple[str, ...]
    plan_kw: Floats
    """(nodes, steps from `step`). The first step is what the meters read."""
    fixed_kw: Floats
    """(nodes,) the part of that which does not follow set-points."""
    wanted_kw: Floats
    """(nodes,) what it would add now if it were offered."""
    urgent: bool
    generators: tuple[int, ...]
    dispatch: Floats
    """(2, generators) the kW and kvar proposed."""
    cars: Floats | None = None
    least_kw: float = 0.0
    """Less than this more is of no use to its chargers."""
    bids: bool = False
    worth: float = 0.0
    """If it bids: what an hour's wait costs for each kWh needed, at most among the cars that are held back."""

    def __post_init__(self) -> None:
        _freeze(self.nodes, self.plan_kw, self.fixed_kw, self.wanted_kw, self.dispatch)

    def detail(self) -> dict[str, Any]:
        drawn_kw = [round(kw, 3) for kw in self.plan_kw[:, 0].tolist()]
        return {
            "kw": round(sum(drawn_kw), 3),
            "by_bus_kw": {bus: kw for bus, kw in zip(self.buses, drawn_kw, strict=True) if kw},
            "fixed_kw": round(sum(self.fixed_kw.tolist()), 3),
            "wanted_kw": round(sum(self.wanted_kw.tolist()), 3),
            **(
                dict(zip(("generator_kw", "generator_kvar"), self.dispatch.round(3), strict=True))
                if self.generators
                else {}
            ),
        }


@dataclass(frozen=True, slots=True)
class Curtail(Message):
    kind = "curtail"
    nodes: Ints
    buses: tuple[str, ...]
    keep: Floats
    """(nodes,) the share of controllable load that may stay."""
    cut_kw: float
    limit: Limit | None
    """None where the power flow has no solution."""

    def __post_init__(self) -> None:
        _freeze(self.nodes, self.keep)

    def detail(self) -> dict[str, Any]:
        keep = dict(zip(self.buses, self.keep.round(4).tolist(), strict=True))
        return {"cut_kw": round(self.cut_kw, 3), "keep_by_bus": keep, **_named(self.limit)}


@dataclass(frozen=True, slots=True)
class Control(Message):
    kind = "control"
    equipment: Equipment
    setting: Floats

    def __post_init__(self) -> None:
        _freeze(self.setting)

    def detail(self) -> dict[str, Any]:
        equipment, setting = self.equipment, self.setting
        closed = {unit.bus: unit.kvar for unit, on in zip(equipment.capacitors, setting, strict=False) if on}
        kw, kvar = equipment.dispatch(setting.round(3))
        dispatch = {"generator_kw": kw, "generator_kvar": kvar} if equipment.generators else {}
        return {"capacitors_kvar": closed, "tap": float(setting[equipment.tap]), **dispatch}


def _named(limit: Limit | None) -> dict[str, Any]:
    return {"limit": limit.name, "limit_bound": limit.bound, "limit_bus": limit.bus} if limit else {}


def _freeze(*arrays: Any) -> None:
    for array in arrays:
        frozen(array)

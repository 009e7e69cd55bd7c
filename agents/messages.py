"""What agents say to each other. Messages are immutable, and `detail` is their entry in the log."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from evcoord.network import Limit
from evcoord.network.arrays import Floats, Ints, Records, frozen
from evcoord.network.equipment import Equipment

from .core.flexibility import Flexibility
from .physics.session import Session
from .physics.timeline import HOUR_US

DNO = "dno"
NETWORK = "network"
"""The address of the DNO's equipment."""


@dataclass(frozen=True, slots=True)
class Message:
    kind: ClassVar[str]

    def detail(self) -> dict[str, Any]:
        raise NotImplementedError


@dataclass(frozen=True, slots=True)
class Talk(Message):
    """What one policy sends to another."""

    own_kind: str
    payload: dict[str, Any]

    @property
    def kind(self) -> str:  # type: ignore[override]
        return self.own_kind

    def detail(self) -> dict[str, Any]:
        return self.payload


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
    """`request`; for a V2G car also `soc_max` or `soc_min`."""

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
    words: str = ""
    """The reason as a policy put it."""

    def detail(self) -> dict[str, Any]:
        detail = {"session": self.session, "kw": round(self.kw, 4), "reason": self.reason, **_named(self.limit)}
        return detail | {"words": self.words} if self.words else detail


class Standing(NamedTuple):
    """On unreliable links, what an aggregator adds to each message to the DNO.

    Arrays are (2, nodes, steps from the message's): kW drawn, and kW given back.
    """

    heard: int
    """The latest clearance that has reached it."""
    held_kw: Floats
    """The most that its cars may come to do with no further word."""
    wanted_kw: Floats | None
    """What it has planned, if this is a report."""


@dataclass(frozen=True, slots=True)
class Request(Message):
    kind = "request"
    step: int
    nodes: Ints
    flexibility: Flexibility
    """Of its devices, whose `place` counts in `nodes`."""
    waypoints: Records
    tiers_kw: Floats
    """(4, nodes, steps from `step`): floor, need, want and ceiling, as in `AllocatorView`."""
    again: bool
    """It follows up an allocation of the same round."""
    round: bool
    """Later steps are open to be shared out again."""
    planned_kw: Floats | None
    """(devices, steps) the plan in force, if the DNO may plan the devices anew."""
    standing: Standing | None = None
    misstated: tuple[str, ...] = ()
    """What its scheduler has changed. It is for the log alone."""

    def __post_init__(self) -> None:
        _freeze(self.nodes, self.tiers_kw)

    def detail(self) -> dict[str, Any]:
        floor, need, want, ceiling = self.tiers_kw.sum(axis=1).round(2)
        detail = {"step": self.step, "floor_kw": floor, "need_kw": need, "want_kw": want, "ceiling_kw": ceiling}
        if self.planned_kw is not None:
            need_kwh = self.flexibility.devices["need_kwh"]
            detail |= {"bids": len(need_kwh), "bid_kwh": round(need_kwh.sum(), 2)}
        return detail | {"misstated": self.misstated} if self.misstated else detail


class DevicePlan(NamedTuple):
    """One aggregator's part of the `Grants` of an allocator that has planned its devices."""

    ids: Ints
    kw: Floats
    """(devices, steps)"""
    sold_kw: Floats
    """(the aggregator's nodes, steps) by how much they give more than they draw."""
    network_price: Floats
    """Likewise."""
    scarce: bool


@dataclass(frozen=True, slots=True)
class Allocation(Message):
    kind = "allocation"
    step: int
    by_node_kw: Floats
    """(the aggregator's nodes, steps from `step`)"""
    limit: Limit | None
    """What kept the first step below the request."""
    answers: int | None
    """The request that it answers; None for an offer, or a change that another's request has caused."""
    plan: DevicePlan | None = None
    each_kw: float = 0.0
    """What each charger keeps, however the rest is shared."""
    cleared_kw: Floats | None = None
    """As in `Clearance`."""
    words: str = ""
    """The allocator's reason for granting no more."""

    def __post_init__(self) -> None:
        _freeze(self.by_node_kw)

    def detail(self) -> dict[str, Any]:
        detail = {"step": self.step, "kw": self.by_node_kw.sum(axis=0).round(2), **_named(self.limit)}
        return detail | {"words": self.words} if self.words else detail


@dataclass(frozen=True, slots=True)
class Clearance(Message):
    """On unreliable links, how much of its plan an aggregator may carry out, whatever the others have heard."""

    kind = "clearance"
    step: int
    cleared_kw: Floats
    """As in `Standing`."""

    def detail(self) -> dict[str, Any]:
        kw, discharge_kw = self.cleared_kw[:, :, 0].sum(axis=1).round(3).tolist()
        return {"step": self.step, "kw": kw, "discharge_kw": discharge_kw}


class Wish(NamedTuple):
    """What an aggregator would add now, if it were offered."""

    more_kw: Floats
    """(nodes,)"""
    urgent: bool
    """Its plan leaves a car short."""
    least_kw: float
    """Less than this is of no use to its chargers."""
    worth: float | None
    """If the DNO plans its devices: what an hour's wait costs for each kWh needed, at most among those held back."""


@dataclass(frozen=True, slots=True)
class LoadReport(Message):
    """Gives back whatever part of an allocation is not in `plan_kw`."""

    kind = "load_report"
    step: int
    nodes: Ints
    buses: tuple[str, ...]
    plan_kw: Floats
    """(nodes, steps from `step`). On perfect links, the first step is what the meters read."""
    fixed_kw: Floats
    """(nodes,) the part of that which does not follow set-points."""
    cars: Floats
    """(nodes,) how many want energy."""
    wish: Wish
    generators: tuple[int, ...]
    dispatch: Floats
    """(2, generators) the kW and kvar proposed."""
    held_kw: Floats | float = 0.0
    """(nodes,) headroom that its sales have freed, and that it needs back if they stop."""
    standing: Standing | None = None

    def __post_init__(self) -> None:
        _freeze(self.nodes, self.plan_kw, self.fixed_kw, self.wish.more_kw, self.dispatch)

    def detail(self) -> dict[str, Any]:
        drawn_kw = [round(kw, 3) for kw in self.plan_kw[:, 0].tolist()]
        detail = {
            "kw": round(sum(drawn_kw), 3),
            "by_bus_kw": {bus: kw for bus, kw in zip(self.buses, drawn_kw, strict=True) if kw},
            "fixed_kw": round(sum(self.fixed_kw.tolist()), 3),
            "wanted_kw": round(sum(self.wish.more_kw.tolist()), 3),
        }
        if self.generators:
            detail["generator_kw"], detail["generator_kvar"] = self.dispatch.round(3)
        return detail


@dataclass(frozen=True, slots=True)
class Curtail(Message):
    kind = "curtail"
    nodes: Ints
    buses: tuple[str, ...]
    flexible_kw: Floats
    """(nodes,) the controllable load that was reported."""
    keep: Floats
    """(nodes,) the share of that which may stay."""
    limit: Limit | None
    """None where the power flow has no solution."""

    def __post_init__(self) -> None:
        _freeze(self.nodes, self.flexible_kw, self.keep)

    @property
    def cut_kw(self) -> float:
        return float(abs(self.flexible_kw) @ (1 - self.keep))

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

"""The loads and generation of an OpenDSS circuit, as devices at its nodes."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from evcoord.network.controls import Holder
from evcoord.network.devices import GENERATION, GROUND, LOAD, PV, STEADY, STORAGE, Device, Part, Profile

from .shapes import NO_YEARLY, Calendar, Shapes
from .solver import disable, keep_models
from .wiring import Node, Wiring

_KINDS = {"generator": GENERATION, "pvsystem": PV, "storage": STEADY}
_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
"""The power of voltage that kW and kvar follow in each load model. Models 4 and 8 state their own."""
_FIXED, _EXEMPT = 1, 2


class Unit(NamedTuple):
    """A device that is not yet placed on nodes."""

    device: Device
    ends: list[int]
    phases: int
    delta: bool
    kv: float
    shares: dict[float, complex]
    """Of its kW and kvar, by the power of voltage that they follow."""
    holds: tuple[float, ...] = ()
    """The pu of its own kV, and the least and the most kvar."""


def disable_cut_off(dss: Any, wiring: Wiring) -> list[str]:
    """Returns the names of the loads and generators that no source reaches."""
    cut_off = []
    for name in map(str.lower, dss.Circuit.AllElementNames()):
        if name.partition(".")[0] in (LOAD, *_KINDS):
            dss.Circuit.SetActiveElement(name)
            if not dss.CktElement.Enabled():
                continue
            ends, title = [at - 1 for at in dss.CktElement.NodeRef() if at], name.replace(".", " ", 1)
            if not wiring.supplied[ends].any():
                cut_off.append(title)
            elif not all(wiring.supplied[at] or (wiring.live[at] and not wiring.phase_of[at]) for at in ends):
                raise ValueError(f"{title} has a conductor that no source reaches; correct its phases")
    disable(dss, cut_off)
    return cut_off


def units_of(dss: Any, calendar: Calendar) -> list[Unit]:
    """It leaves the circuit changed."""
    shapes = Shapes(dss, calendar)
    loads, generation = list(_loads(dss, shapes)), list(_generation(dss, shapes))
    return [*_with_power_factors(dss, loads), *generation]


def placed(units: Sequence[Unit], wiring: Wiring, nodes: Sequence[Node]) -> tuple[list[Device], list[Holder]]:
    """The devices, and those that hold a voltage."""
    node_of = {frozenset((node.one, node.other)): index for index, node in enumerate(nodes)}
    devices, holders = [], dict[tuple[int, ...], Holder]()
    for unit in units:
        name = unit.device.name
        if not all(wiring.phase_of[at] for at in unit.ends if at != GROUND):
            raise ValueError(f"{name} is on a neutral conductor; connect it to phases 1 to 3, or to ground")
        if unit.phases == 3 and unit.ends[3:] == [GROUND] and frozenset(unit.ends[:2]) in node_of:
            unit = unit._replace(delta=True, ends=unit.ends[:3])  # With no neutral, a balanced wye is a delta.
        devices.append(replace(unit.device, parts=tuple(_parts(unit, wiring, nodes, node_of))))
        if unit.holds:
            own = tuple(sorted(devices[-1].nodes))
            if unit.delta or unit.ends[-1] != GROUND:
                raise ValueError(f"{name} holds its voltage, so it must be a grounded wye; or give it model=1")
            holder = Holder(name, own, unit.holds[0] * devices[-1].parts[0].nominal_pu, *unit.holds[1:])
            holders[own] = holder.beside(holders.get(own))
    return devices, list(holders.values())


def _parts(unit: Unit, wiring: Wiring, nodes: Sequence[Node], node_of: dict[frozenset[int], int]) -> Iterator[Part]:
    name, ends, count = unit.device.name, unit.ends, unit.phases
    kv = unit.kv / (math.sqrt(3) if count > 1 and not unit.delta else 1)
    for phase in range(count):
        other, one = sorted([ends[phase], ends[(phase + 1) % len(ends) if unit.delta else count]])
        if one == other:
            raise ValueError(f"{name} has both ends on one conductor; correct its phases")
        node, second = node_of.get(frozenset((one, GROUND))), node_of.get(frozenset((other, GROUND)), GROUND)
        node = node_of.get(frozenset((one, other))) if node is None else node
        if node is None:
            fix = f"connect it between two phases, as in bus1={wiring.bus_of[one]}.1.2, or ground its transformer"
            raise ValueError(f"{name} goes from a phase to ground, on a bus that has no neutral; {fix}")
        nominal_pu = kv / wiring.base_kv[one] / nodes[node].across_pu
        yield from (Part(node, share / count, second, power, nominal_pu) for power, share in unit.shares.items())


def _active(dss: Any, kind: str, kva: complex, shares: dict[float, complex], **fields: Any) -> Unit:
    element = dss.CktElement
    delta, kv = dss.Properties.Value("conn").lower() == "delta", float(dss.Properties.Value("kv"))
    device = Device(element.Name().lower().replace(".", " ", 1), kind, kva, (), **fields)
    return Unit(device, [at - 1 for at in element.NodeRef()], element.NumPhases(), delta, kv, shares)


def _loads(dss: Any, shapes: Shapes) -> Iterator[Unit]:
    multiplier, defaults = dss.Solution.LoadMult(), shapes.calendar.defaults
    for load in dss.Loads:
        model, status, rated_kva = load.Model(), load.Status(), complex(load.kW(), load.kvar())
        scale, fixed_kvar = 1.0 if status else multiplier, status == _FIXED or model in (6, 7)
        if model == 8:
            zipv = load.ZipV()
            terms = [(2 - term, complex(zipv[term], zipv[3 + term])) for term in range(3)]
        else:
            terms = list(zip(_EXPONENTS.get(model) or (load.CVRwatts(), load.CVRvars()), (1, 1j), strict=True))
        shares: dict[float, complex] = defaultdict(complex)
        for exponent, share in terms:
            shares[exponent] += share
        kva = complex(scale * rated_kva.real, rated_kva.imag * (1.0 if fixed_kvar else scale))
        unit = _active(dss, LOAD, kva, shares, fixed_kw=status == _FIXED, fixed_kvar=fixed_kvar)
        own = shapes.of(load.Yearly(), load.Daily())
        if status == _EXEMPT and load.Yearly() not in ("", NO_YEARLY):  # as in OpenDSS's yearly mode
            scale = multiplier
        if status != _FIXED and (found := own or shapes.of(defaults.get("yearly", ""), defaults.get("daily", ""))):
            profile, actual, has_kvar = found
            kvar_per_kw = math.nan if own else rated_kva.imag / (rated_kva.real or math.inf)
            per_kva = complex(1, 1 if has_kvar else kvar_per_kw) if actual else scale * rated_kva
            unit = unit._replace(device=replace(unit.device, profile=profile, profile_kva=per_kva))
        yield unit


def _with_power_factors(dss: Any, loads: list[Unit]) -> Iterator[Unit]:
    """Whether kvar go with a shape in kW depends on the order of a load's properties, so OpenDSS tries 1 kW."""
    unknown = {unit.device.name: unit.device.profile for unit in loads if math.isnan(unit.device.profile_kva.imag)}
    if unknown:
        dss.Text.Command("batchedit load..* model=1")
        keep_models(dss)
        for name in {profile.name for profile in unknown.values() if profile}:
            dss.LoadShape.Name(name)
            dss.LoadShape.PMult([1.0] * dss.LoadShape.Npts())
    drawn_kva = {}
    for mode in ("daily", "yearly") if unknown else ():
        dss.Commands(f"set mode={mode}\nset hour=24 sec=0 loadmult=0")
        dss.Solution.InitSnap()
        dss.Solution.SolveNoControl()
        for name in unknown:
            dss.Loads.Name(name.partition(" ")[2])
            if (dss.Loads.Yearly() == NO_YEARLY) == (mode == "daily"):
                drawn_kva[name] = _drawn_kva(dss, name)
    for unit in loads:
        if kva := drawn_kva.get(unit.device.name):
            unit = unit._replace(device=replace(unit.device, profile_kva=complex(1, round(kva.imag / kva.real, 8))))
        yield unit


def _drawn_kva(dss: Any, name: str) -> complex:
    dss.Circuit.SetActiveElement(name.replace(" ", ".", 1))
    return complex(np.array(dss.CktElement.Powers()).view(complex).sum())


def _generation(dss: Any, shapes: Shapes) -> Iterator[Unit]:
    """Irradiance, curves, limits and dispatch all decide the output, so it is read from a solution."""
    holds: dict[str, tuple[float, ...]] = {}
    for name in dss.Circuit.AllElementNames():
        if name.partition(".")[0].lower() in _KINDS:
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled():
                holds[name], model = (), dss.Properties.Value("model")
                if model == "3" and name.lower().startswith("generator."):
                    holds[name] = tuple(float(dss.Properties.Value(key)) for key in ("vpu", "minkvar", "maxkvar"))
                    dss.Text.Command(f"edit {name} model=1 kvar=0")
                elif model not in ("1", "7"):
                    raise ValueError(f"{name} has model={model}, which is not of constant power; give it model=1")
    if not holds:
        return
    keep_models(dss)
    dss.Solution.SolveNoControl()
    if not dss.Solution.Converged():
        fix = "lower LoadMult, or give conn=delta to what is on a three-wire bus"
        raise ValueError(f"OpenDSS finds no solution, so the output of {next(iter(holds))} is unknown; {fix}")
    drawn_kva = {name: complex(np.round(_drawn_kva(dss, name), 6)) for name in holds}
    stopping = _stopping(dss, {name: kva for name, kva in drawn_kva.items() if name.lower().startswith("storage.")})
    for name, kva in drawn_kva.items():
        dss.Circuit.SetActiveElement(name)
        kind = _KINDS[name.partition(".")[0].lower()]
        fixed = kind == GENERATION and dss.Properties.Value("status").lower() == "fixed"
        unit = _active(dss, kind, kva, {0.0: 1 + 1j}, fixed_kw=fixed, fixed_kvar=fixed or bool(holds[name]))
        device = replace(unit.device, use=STORAGE) if kind == STEADY else unit.device
        if kind == PV:
            device = replace(device, profile=shapes.of_inverter(name.partition(".")[2]), profile_kva=1 + 1j)
        elif name in stopping:
            device = replace(device, profile=stopping[name], profile_kva=1 + 1j)
        elif kind == GENERATION and not fixed and (found := shapes.of(*map(dss.Properties.Value, ("yearly", "daily")))):
            device = replace(device, profile=found[0], profile_kva=-complex(1, found[2]) if found[1] else kva)
        yield unit._replace(device=device, holds=holds[name])


def _stopping(dss: Any, drawn_kva: dict[str, complex]) -> dict[str, Profile]:
    """A battery keeps the power of the present solution until it is full or at its reserve, and then idles."""
    stops_h = {}
    for name in drawn_kva:
        dss.Circuit.SetActiveElement(name)
        state = dict(zip(dss.CktElement.AllVariableNames(), dss.CktElement.AllVariableValues(), strict=True))
        full_kwh, reserve_pct = (float(dss.Properties.Value(key)) for key in ("kwhrated", "%reserve"))
        stored_kw = state["kWIn"] - state["kWOut"] - state["kWTotalLosses"]
        end_kwh = {1: full_kwh * reserve_pct / 100, -1: full_kwh}.get(round(state["State"]))
        if end_kwh is not None and (end_kwh - state["kWh"]) * stored_kw > 0:
            stops_h[name] = (end_kwh - state["kWh"]) / stored_kw
    if not stops_h:
        return {}
    for name in stops_h:
        dss.Text.Command(f"edit {name} dispmode=external state=idling")
    dss.Solution.SolveNoControl()
    idle_kva = {name: complex(np.round(_drawn_kva(dss, name), 6)) for name in stops_h}
    return {name: Profile.until(name, stop_h, drawn_kva[name], idle_kva[name]) for name, stop_h in stops_h.items()}

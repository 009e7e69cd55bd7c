"""The regulators and switched capacitors of an OpenDSS circuit. The admittance at each position is OpenDSS's own."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from evcoord.network.arrays import Complexes, Ints
from evcoord.network.controls import Control, tap_ratio
from evcoord.network.devices import GROUND

from .gauges import Watched
from .rules import Aim, Bank, Regulator, Sensor
from .solver import Moves
from .wiring import Element, Wiring, active

_OFF, _MOST_POSITIONS = -1, 200


class _Plan(NamedTuple):
    element: Element
    moves: Moves
    make: Callable[..., Control]
    """Given the fields that all controls have, and the element's siemens at each position."""


def controls_of(dss: Any, wiring: Wiring, watched: Watched) -> tuple[list[Control], list[Moves], list[str]]:
    """The controls, the commands that move each, and those that cannot be followed. It leaves all at rest."""
    found = [("regcontrol", one.Name(), "transformer", one.Transformer()) for one in dss.RegControls]
    found += [("capcontrol", one.Name(), "capacitor", one.Capacitor()) for one in dss.CapControls]
    if not found or dss.Solution.ControlMode() == _OFF:
        return [], [], []
    dss.Solution.SolveDirect()
    elements = {element.title: element for element in wiring.elements}
    moved = [f"{kind} {name.lower()}" for _, _, kind, name in found]
    plans, unfollowed = list[_Plan](), []
    for (kind, name, _, _), title in zip(found, moved, strict=True):
        if title not in elements or not wiring.fed(elements[title].ends[0]).any():
            continue
        dss.Circuit.SetActiveElement(f"{kind}.{name}")
        given = {key.lower(): dss.Properties.Value(key).lower() for key in dss.Element.AllPropertyNames()}
        if given.get("bus") and not wiring.fed(np.array(dss.CktElement.NodeRef()) - 1)[0]:
            raise ValueError(f"{kind}.{name} regulates {given['bus']}, which no source reaches; correct its bus")
        try:
            if moved.count(title) > 1:
                raise ValueError(f"another control moves {title} too")
            if not (wiring.live[elements[title].ends] | (elements[title].ends == GROUND)).all():
                raise ValueError(f"{title} has a conductor that no source reaches")
            if kind == "regcontrol":
                plans.append(_regulator(dss, wiring, elements[title], given))
            else:
                plans.append(_bank(dss, wiring, elements[title], given, elements.keys() - set(moved)))
        except ValueError as error:
            unfollowed.append(f"{kind}.{name}: {error}")
    controls = []
    for (element, moves, make), siemens in zip(plans, _at_each_position(dss, plans), strict=True):
        ends = element.ends.ravel()
        fed, volts = wiring.fed(ends), wiring.volts_per_pu(ends)
        admittance = (volts[:, None] * siemens * volts / 1000)[:, fed][:, :, fed]
        ratio = tap_ratio(admittance, moves.rest) if element.kind == "transformer" else np.ones(admittance.shape[:2])
        own = watched.conductors.get(element.title, [])
        gauges = tuple((gauge, int(fed[:at].sum()), 1000 / volts[at]) for gauge, at in own)
        fields = {"name": element.title, "ends": wiring.junction[ends[fed]], "rest": moves.rest, "gauges": gauges}
        controls.append(make((siemens * volts)[:, :, fed], admittance=admittance, ratio=ratio, **fields))
    return controls, [plan.moves for plan in plans], unfollowed


def _at_each_position(dss: Any, plans: list[_Plan]) -> Iterator[Complexes]:
    found: list[list[Complexes]] = [[] for _ in plans]
    for position in range(max((len(plan.moves.commands) for plan in plans), default=0)):
        moving = [(plan, own) for plan, own in zip(plans, found, strict=True) if position < len(plan.moves.commands)]
        for plan, _ in moving:
            dss.Commands(plan.moves.commands[position])
        dss.Solution.BuildYMatrix(2, False)
        for plan, own in moving:
            dss.Circuit.SetActiveElement(f"{plan.element.kind}.{plan.element.name}")
            own.append(active(dss).siemens)
    for plan in plans:
        dss.Commands(plan.moves.commands[plan.moves.rest])
    return map(np.array, found)


def _sensor(wiring: Wiring, ends: Ints, factors: Any) -> Sensor:
    """`factors` apply to the volts of each of these conductors."""
    fed = wiring.fed(ends)
    return Sensor(wiring.junction[ends[fed]], (factors * wiring.volts_per_pu(ends))[:, fed])


def _regulator(dss: Any, wiring: Wiring, element: Element, given: dict[str, str]) -> _Plan:
    def number(key: str) -> float:
        return float(given[key])

    sensed = np.array(dss.CktElement.NodeRef()) - 1
    transformer, seen, tapped = dss.Transformers, int(given["winding"]), int(given["tapwinding"])
    transformer.Name(element.name)
    transformer.Wdg(tapped)
    now, low, high, count = transformer.Tap(), transformer.MinTap(), transformer.MaxTap(), transformer.NumTaps()
    if not (0 < count <= _MOST_POSITIONS and 0 < low <= now <= high and low < high):
        raise ValueError(f"it needs 1 to {_MOST_POSITIONS} NumTaps, and a tap from MinTap to MaxTap")
    if not min(number("ptratio"), number("remoteptratio"), number("ctprim")) > 0:
        raise ValueError("its PTRatio and CTPrim must be above 0")
    step = (high - low) / count
    rest = int((now - low) / step + 1e-6)
    taps = now + step * np.arange(-rest, int((high - now) / step + 1e-6) + 1)
    transformer.Wdg(seen)
    ends, phases, delta = element.ends[seen - 1], dss.CktElement.NumPhases(), transformer.IsDelta()
    base_v = 1000 * transformer.kV() / (math.sqrt(3) if phases > 1 and not delta else 1)
    # Which conductor each phase of the winding returns on depends on the vector group, so the solution is asked.
    volts = np.array(dss.CktElement.Voltages()).view(complex).reshape(element.ends.shape)[seen - 1]
    across = np.array(transformer.WdgVoltages()).view(complex)[:phases]
    returns = np.abs((volts[:phases] - across)[:, None] - volts).argmin(axis=1)
    remote = np.array([[1.0, -delta]])[:, : len(sensed)] / number("remoteptratio")
    drop_v = [complex(number(r), number(x)) for r, x in (("r", "x"), ("revr", "revx"))]
    compensated = bool(drop_v[0] or number("ldc_z"))
    reverses = "neutral" if given["revneutral"] == "yes" else "cogen" if given["cogen"] == "yes" else "reverse"
    rule = partial(
        Regulator,
        lowest=round((taps[0] - (low + high) / 2) / step),
        delay_s=number("delay"),
        taps=taps,
        winding=_sensor(wiring, ends, np.eye(phases, len(ends)) - np.eye(len(ends))[returns]),
        remote=_sensor(wiring, sensed[:2], remote) if given["bus"] else None,
        phase=given["ptphase"],
        pt_ratio=number("ptratio"),
        ct_a=number("ctprim"),
        forward=Aim(number("vreg"), number("band"), drop_v[0], number("ldc_z")),
        reverse=Aim(
            number("revvreg"),
            number("revband"),
            drop_v[1] * (compensated and not number("ldc_z")),
            number("rev_z") * bool(number("ldc_z")),
        ),
        on_reversal=reverses if "yes" in (given["reversible"], given["cogen"]) else "",
        reversal_kw=number("revthreshold"),
        limit_v=number("vlimit"),
        volts_per_tap=step * base_v / number("ptratio") * (1 if seen == tapped else -1),
        most_taps=int(given["maxtapchange"]),
    )
    commands = tuple(f"edit transformer.{element.name} wdg={tapped} tap={tap:.15g}" for tap in taps)
    rows = slice((seen - 1) * len(ends), (seen - 1) * len(ends) + phases)
    return _Plan(element, Moves(rest, commands), lambda amperes, **fields: rule(amperes=amperes[:, rows], **fields))


def _bank(dss: Any, wiring: Wiring, element: Element, given: dict[str, str], steady: set[str]) -> _Plan:
    """`steady` are the branches whose admittance no control changes."""
    capacitor, kind, terminal = dss.Capacitors, given["type"], int(given["terminal"]) - 1
    capacitor.Name(element.name)
    states, delta, kvar = list(capacitor.States()), capacitor.IsDelta(), capacitor.kvar()
    phases, rest = dss.CktElement.NumPhases(), 0 if dss.CktElement.IsOpen(1, 0) else sum(states)
    if states != sorted(states, reverse=True):
        raise ValueError(f"the steps of {element.title} are not switched on in order")
    dss.Circuit.SetActiveElement(given["element"] or f"capacitor.{element.name}")
    if not dss.CktElement.Enabled():
        raise ValueError(f"{given['element']} is disabled")
    seen, count = active(dss), dss.CktElement.NumPhases()
    if kind not in ("time", "voltage") and (kind == "follow" or seen.title not in steady):
        raise ValueError(f"type={kind} must watch a line, or a transformer that has no regulator")
    if not min(float(given["ptratio"]), float(given["ctratio"])) > 0:
        raise ValueError("its PTRatio and CTRatio must be above 0")
    ends, pt_phase = seen.ends[terminal], given["ptphase"]
    meter = np.eye(count, len(ends))
    if delta and pt_phase.isdecimal():
        meter = meter - np.eye(len(ends))[(np.arange(count) + 1) % phases % len(ends)]
    override = sensor = _sensor(wiring, ends, meter / float(given["ptratio"]))
    if given["vbus"]:
        there = np.array([at for at, bus in enumerate(wiring.bus_of) if bus == given["vbus"]] or ends)
        override = _sensor(wiring, np.resize(there, len(ends)), meter / float(given["ptratio"]))
    on, off = float(given["onsetting"]), float(given["offsetting"])
    if kind == "powerfactor":  # A negative one leads. Where none is given, OpenDSS has 0.95 lagging and leading.
        on, off = (value % 2 if abs(value) <= 1 else usual for value, usual in ((on, 0.95), (off, 1.05)))
    rows = seen.siemens[terminal * len(ends) :][:count]
    rule = partial(
        Bank,
        delay_s=float(given["delay"]),
        off_delay_s=float(given["delayoff"]),
        kind=kind,
        on=on,
        off=off,
        volts=_sensor(wiring, ends, np.eye(count, len(ends))),
        amperes=_sensor(wiring, seen.ends.ravel(), rows),
        meter=sensor,
        override=override if given["voltoverride"] == "yes" and kind != "voltage" else None,
        band_v=(float(given["vmin"]), float(given["vmax"])),
        pt_phase=pt_phase,
        ct_phase=given["ctphase"],
        ct_ratio=float(given["ctratio"]),
        least_kvar=(kvar * float(given["pctminkvar"]) / 100, kvar / len(states) / 2),
    )
    name = f"capacitor.{element.name}"
    commands = tuple(
        f"edit {name} states={[1] * steps + [0] * (len(states) - steps)}\n{'close' if steps else 'open'} {name} 1"
        for steps in range(len(states) + 1)
    )
    return _Plan(element, Moves(rest, commands), lambda _, **fields: rule(**fields))

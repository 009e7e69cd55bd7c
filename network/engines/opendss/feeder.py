"""Unbalanced feeders from OpenDSS circuits. The admittances are OpenDSS's own, element by element."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from evcoord.network.arrays import frozen
from evcoord.network.devices import GROUND, totals
from evcoord.network.feeder import MAX_NODES, Feeder, Referee
from evcoord.network.listing import some, tally
from evcoord.network.upgrades import Upgrade

from ..reading import confirmed
from ..verdict import holding
from .controls import controls_of
from .gauges import watched
from .loads import disable_cut_off, placed, units_of
from .modes import Modes
from .original import AsWritten
from .rules import Regulator
from .shapes import NO_YEARLY, Calendar
from .solver import Probes, Solver, compiled
from .upgrades import assets_of, edits
from .wiring import Wiring

_UNMODELLED = ("isource", "indmach012", "upfc", "vccs", "vsconverter", "gicline")
_COUNTED = "vsource line transformer reactor capacitor load generator pvsystem storage regcontrol capcontrol swtcontrol"


def feeder_from(
    name: str,
    commands: Sequence[str],
    as_written: Sequence[str] = (),
    unwatched: Collection[str] = (),
    calendar: Calendar | None = None,
) -> Feeder:
    """The feeder that these OpenDSS commands build. Raises `ValueError` for what it cannot model.

    The commands are run as given, so vet a stranger's first: some write files. A line is unrated if its `NormAmps` is
    0. The user's own commands, `as_written`, confirm the reading and give each verdict.
    """
    calendar = calendar or Calendar()
    with compiled(commands) as dss:
        dss.Text.Command("makebuslist")
        if dss.Circuit.NumNodes() > MAX_NODES:
            raise ValueError(f"it has {dss.Circuit.NumNodes():,} nodes, and the most is {MAX_NODES:,}; study a part")
        dss.Solution.BuildYMatrix(2, True)
        counts = _counted(dss)
        wiring = Wiring(dss)
        if cut_off := disable_cut_off(dss, wiring):  # which may number the conductors anew
            dss.Solution.BuildYMatrix(2, True)
            wiring = Wiring(dss)
        no_yearly = {f"load {load.Name().lower()}" for load in dss.Loads if load.Yearly() == NO_YEARLY}
        currents = watched(dss, wiring, unwatched)
        controls, moves, unfollowed = controls_of(dss, wiring, currents)
        units = units_of(dss, calendar)
    nodes = wiring.nodes(at for unit in units for at in unit.ends)
    devices, holders = placed(units, wiring, nodes)
    buses, phases, one, other, across_pu = zip(*nodes, strict=True)
    joined = [(element, list(wiring.joined(element))) for element in wiring.elements]
    branches = tuple(dict.fromkeys(pair for _, pairs in joined for pair in pairs))
    transformers = {
        pair
        for element, pairs in joined
        if element.kind == "transformer" and np.ptp(wiring.base_kv[element.ends.max(axis=1)])
        for pair in pairs
    }
    terminals, junction, powers = (
        [*wiring.terminals, ""],
        np.append(wiring.junction, GROUND),
        totals(devices, len(nodes)),
    )
    conductors = tuple((terminals[node.one], terminals[node.other]) for node in nodes)
    probes = Probes(conductors, wiring.base_kv[list(one)] * across_pu)
    solver = Solver(tuple(as_written or commands), probes, powers["special"], tuple(moves))
    notes = [f"no source reaches these, so they are left out: {some(cut_off)}"] * bool(cut_off)
    if reversing := [one.name for one in controls if isinstance(one, Regulator) and one.on_reversal]:
        notes.append(f"these reverse at once, and only while more than RevThreshold flows back: {some(reversing)}")
    stiff = f"too little impedance to give a current, so the rating is not used: {some(currents.too_stiff)}"
    warnings, switched = [stiff] * bool(currents.too_stiff), [control.name for control in controls]
    if wiring.rebased:
        bases = some((f"{bus} ({1000 * kv:,.0f} V)" for bus, kv in wiring.rebased.items()), 4)
        notes.append(f"OpenDSS's base voltage does not fit the winding that feeds these, so 1 pu to ground is: {bases}")
    if wiring.unlisted:
        unlisted = some(wiring.unlisted, 4)
        warnings.append(f"Set VoltageBases lacks the level of {unlisted}, so 1 pu is its winding's nameplate; add it")
    feeder = Feeder(
        name=name,
        buses=buses,
        admittance=wiring.admittance,
        sources=tuple(wiring.junction[len(wiring.terminals) :].tolist()),
        source_pu=frozen(wiring.source_pu),
        **powers,
        branches=branches,
        referee=Referee("OpenDSS", 1e-4, holding(solver, tuple(holders))),
        junction=frozen(junction[list(one)]),
        phases=phases,
        gauges=currents.gauges,
        transformers=tuple(pair for pair in branches if pair in transformers),
        roots=tuple(dict.fromkeys(source.buses[0] for source in wiring.sources)),
        ungrounded=tuple(dict.fromkeys(node.bus for node in nodes if wiring.floating[node.one])),
        notes=tuple(f"{name}: {note}" for note in notes),
        across=frozen(junction[list(other)]),
        across_pu=frozen(np.array(across_pu)),
        controls=tuple(controls),
        holders=tuple(holders),
        warnings=tuple(f"{name}: {warning}" for warning in warnings),
        unfollowed_controls=tuple(unfollowed),
        no_loss=wiring.no_loss(switched),
        rebuild=partial(_rebuilt, name, commands, as_written, unwatched, calendar),
        assets=partial(assets_of, commands),
    )
    if not as_written:
        return feeder
    gauges = feeder.gauges
    rated = {branch for branch, a in zip(gauges.branch, gauges.rating_a, strict=True) if a < np.inf}
    modes = Modes(calendar, no_yearly)
    written = AsWritten(tuple(as_written), probes, modes, rated, currents.too_stiff, cut_off, switched)
    original, note, warnings = written.nominal(feeder.referee.tolerance_pu)
    feeder = replace(
        feeder,
        origin=f"OpenDSS: {tally(counts)}",
        notes=(*feeder.notes, f"{name}: {note}"),
        warnings=(*feeder.warnings, *(f"{name}: {warning}" for warning in warnings)),
        over_time=written,
    )
    return confirmed(feeder, original)


def _rebuilt(
    name: str,
    commands: Sequence[str],
    as_written: Sequence[str],
    unwatched: Collection[str],
    calendar: Calendar,
    upgrades: Sequence[Upgrade],
) -> Feeder:
    more = edits(commands, upgrades)
    return feeder_from(name, [*commands, *more], as_written and [*as_written, *more], unwatched, calendar)


def _counted(dss: Any) -> dict[str, int]:
    """The number of enabled elements of each class."""
    counts = Counter[str]()
    for name in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(name)
        if dss.CktElement.Enabled():
            if (kind := name.partition(".")[0].lower()) in _UNMODELLED:
                raise ValueError(f"{name} is of a kind that is not modelled; disable it, or give it as a negative load")
            counts[kind] += 1
    return {kind: counts[kind] for kind in _COUNTED.split()}

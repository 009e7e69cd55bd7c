"""How a feeder from outside was understood, and what its base load does to it, in words."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from evcoord.experiments.readers.feeders.reader import read_feeder
from evcoord.experiments.scenario.keys import Keys
from evcoord.network import Feeder, Grid
from evcoord.network.devices import CHARGERS, GENERATION, PV, STEADY
from evcoord.network.flow.nominal import nominal_flow
from evcoord.network.listing import some, tally

from .base_load import OwnLoad, shape_name

_TITLES = {PV: "PV", GENERATION: "other generation", STEADY: "storage and wards"}
_SLOW_NODES_BY_EVS = 1_000_000


def feeder_rows(feeder: Feeder) -> list[tuple[str, str]]:
    """For `evcoord check`."""
    if not feeder.origin:
        return []
    flow, gauges = nominal_flow(feeder), feeder.gauges
    power = [f"{feeder.load_kw.sum():,.1f} kW and {feeder.load_kvar.sum():,.1f} kvar"]
    power += [f"{kva.real.sum():,.1f} kW from {_TITLES[kind]}" for kind, kva in feeder.generation_kva.items()]
    solution, rated = "no solution", np.isfinite(gauges.rating_a)
    ratings = f"{rated.sum():,} of the {len(rated):,} monitored currents have a rating"
    if flow.solved[0]:
        vm_pu, loading_pct = flow.vm_pu[0], 100 * flow.current_a[0] / gauges.rating_a
        solution = f"loss {flow.loss_kw[0]:,.1f} kW, lowest voltage {vm_pu.min():.4f} pu at "
        solution += f"{feeder.labels[vm_pu.argmin()]}, highest {vm_pu.max():.4f} pu"
        if rated.any():
            ratings += (
                f"; at nominal load, {gauges.names[loading_pct.argmax()]} is most loaded, at {loading_pct.max():.1f} %"
            )
    return [
        ("Read as", feeder.origin),
        ("Buses", f"{some(feeder.nodes_of, 4)}; fed at {some(feeder.source_buses, 4)}"),
        ("Nominal load", "; ".join(power)),
        ("Nominal flow", solution),
        ("Ratings", ratings),
    ]


def _following(keys: Keys, grid: Grid, own_loads: Sequence[OwnLoad]) -> Iterator[str]:
    """What each class of load and kind of generation does over time."""
    counts: dict[str, Counter[str]] = {}
    replaced = {device for one in own_loads for device, _ in one.pieces}
    for device in grid.feeder.devices:
        name = shape_name(device, grid.classes)
        if device in replaced:
            way = "on their own series"
        elif device.fixed_kw or not (name in keys.load.shapes or device.profile):
            way = "constant"
        elif name in keys.load.shapes:
            way = f"on {Path(keys.load.shapes[name]).name}" + " in place of the file's shapes" * bool(device.profile)
        elif device.profile and device.profile.once:
            way = "until full or empty"
        else:
            way = f"on the file's {'yearly' if device.profile and device.profile.yearly else 'daily'} shapes"
        title = device.use.replace("_", " ") or ("wards" if name == STEADY else _TITLES.get(name, f"{name} load"))
        counts.setdefault(title, Counter())[way] += 1
    return (f"{title}: {tally(own)}" for title, own in counts.items())


def feeder_notes(keys: Keys, grid: Grid, own_loads: Sequence[OwnLoad]) -> list[str]:
    """What was assumed that the file could not say, and any trouble that is there before the first car."""
    feeder = grid.feeder
    if not feeder.origin:
        return list(feeder.notes)
    notes = [f"{'; '.join(_following(keys, grid, own_loads))}; load.classes and load.shapes change this"]
    if chargers := sum(device.use == CHARGERS for device in feeder.devices):
        notes.append(
            f"{chargers:,} of its loads are its own EV chargers, which charge beside the fleet; "
            'load.leave_out = ["chargers"] takes them out'
        )
    if stops_h := {one.name: one.profile.hours[1] for one in feeder.devices if one.profile and one.profile.once}:
        stops = some(f"{name} after {hours:.3g} h" for name, hours in stops_h.items())
        notes.append(f"batteries keep their power from the start of the run until they are full or empty: {stops}")
    if controls := read_feeder(keys.network.feeder).controls:
        standing = some((f"{one.name} at {one.rest + one.lowest:+d}" for one in controls), 20)
        notes.append(f"controls {'act in the run, and start' if feeder.controls else 'are frozen'} with {standing}")
    if feeder.ungrounded:
        notes.append(f"with no neutral, cars and voltage limits are between two phases at {some(feeder.ungrounded, 4)}")
    if feeder.unfollowed_series:
        notes.append(f"held constant, since load.shapes replaces the file's series: {some(feeder.unfollowed_series)}")
    if negative := [feeder.labels[node] for node in np.flatnonzero(feeder.load_kw < 0)]:
        notes.append(f"negative loads follow the shape of their class like any other, at {some(negative)}")
    if not np.isfinite(feeder.gauges.rating_a[~np.array(feeder.gauges.transformer, bool)]).any():
        notes += ["no line has a rating; limits.current_a sets one for all"] * (keys.limits.current_a == np.inf)
    if not keys.fleet.sessions and len(feeder.buses) * keys.fleet.size > _SLOW_NODES_BY_EVS:
        notes.append("with so many buses and EVs a run can take many minutes; try a smaller fleet.size first")
    if unsolved := int((~grid.base_flow.solved).sum()):
        notes.append(f"the base load alone has no solution in {unsolved:,} steps; check the units, or lower load.scale")
    broken, least = grid.base_broken, grid.base_room.min(axis=0)
    for name in dict.fromkeys(grid.limits[at].name for at in np.flatnonzero(broken.any(axis=0))):
        own = np.flatnonzero([limit.name == name for limit in grid.limits])
        index = own[least[own].argmin()]
        limit = grid.limit_at(index, int(grid.base_room[:, index].argmin()))
        worst = f"{limit.at(least[own].min()):.5g} {limit.unit}" + (f" at {limit.bus}" if limit.bus else "")
        steps = broken[:, own].any(axis=1).sum()
        notes.append(
            f"the base load alone breaks limits.{name} = {limit.bound:g} in {steps:,} steps, with "
            f"{worst}. Cars may not worsen that, so some may not get their energy; change the limit or load.scale"
        )
    return [*feeder.notes, *(f"{feeder.name}: {note}" for note in notes)]

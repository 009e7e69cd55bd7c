"""The base load: what the feeder's own loads and generators draw in each step.

A device follows its `OwnLoad` if it has one, or else the scenario's shape for its class or kind, or else its profile.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.keys import Keys
from evcoord.network import Feeder
from evcoord.network.arrays import Complexes, Floats
from evcoord.network.clocks import Clocks
from evcoord.network.devices import APPLIANCES, GENERATION, LOAD, PV, Device, Part, apart
from evcoord.network.listing import some

from ..series import added_kw

DEFAULT_CLASS = "residential"


class BaseLoad(NamedTuple):
    kw: Floats
    """(steps, nodes) special loads included."""
    kvar: Floats
    special_kva: Complexes
    """(steps, special loads)"""


class OwnLoad(NamedTuple):
    """A series in place of some of the feeder's load, which keeps its proportions and power factor."""

    pieces: Sequence[tuple[Device, Part]]
    nodes: tuple[int, ...]
    """Which share it evenly, if the pieces draw nothing."""
    kw: Floats

    @property
    def nominal_kw(self) -> float:
        return sum(device.kva.real * part.share.real for device, part in self.pieces)


def shape_name(device: Device, classes: Sequence[str]) -> str:
    """The key under `load.shapes` that overrides its profile, or nothing."""
    if device.kind != LOAD:
        return device.kind
    return "" if device.use in APPLIANCES else classes[device.parts[0].node]


def clocks_of(timeline: Timeline) -> Clocks:
    starts = [timeline.time(at) for at in range(0, timeline.end_us, timeline.step_us)]
    return Clocks(timeline.start, starts, timeline.step_h)


def base_load_of(
    keys: Keys,
    feeder: Feeder,
    classes: Sequence[str],
    series: Mapping[str, Floats],
    timeline: Timeline,
    own: Sequence[OwnLoad] = (),
) -> BaseLoad:
    shapes = {name: series[f"load.shapes.{name}"] for name in keys.load.shapes if f"load.shapes.{name}" in series}
    if feeder.unfollowed_series and not shapes.keys() & {*classes}:
        raise InputError(
            f"{feeder.name}: a run cannot follow {some(feeder.unfollowed_series)} over time; take it out, or set "
            f'load.shapes.{classes[0]} = "evening-peak" or a file, to replace the load\'s shapes and hold it constant'
        )
    flat, special = np.ones(timeline.steps), feeder.special
    shape = keys.load.scale * np.stack([shapes.get(name, flat) for name in classes], axis=1)
    kw, kvar = shape * feeder.load_kw, shape * feeder.load_kvar
    special_kva = shape[:, special.node] * special.kva * (special.kind == LOAD)
    outputs = {kind: shapes.get(kind, flat) if kind in (PV, GENERATION) else flat for kind in feeder.generation_kva}
    for kind, kva in feeder.generation_kva.items():
        output = outputs[kind]
        if output.sum() < 0 and output.min() < -0.05:  # Meters read a little below zero at night.
            raise InputError(f"load.shapes.{kind} is negative, and would make generation draw power; give its output")
        kw, kvar = kw - np.outer(output, kva.real), kvar - np.outer(output, kva.imag)
        special_kva += np.outer(output, special.kva * (special.kind == kind))

    def add(part: Part, more_kva: Complexes) -> None:
        nodes = list(part.nodes)
        kw[:, nodes] += more_kva.real[:, None] / len(nodes)
        kvar[:, nodes] += more_kva.imag[:, None] / len(nodes)
        if part.row is not None:
            special_kva[:, part.row] += more_kva

    for one in own:
        nominal_kw, own_kw = one.nominal_kw, keys.load.scale * one.kw
        if nominal_kw <= 0:
            kw[:, list(one.nodes)] += own_kw[:, None] / len(one.nodes)
        for device, part in one.pieces:
            factor = own_kw / nominal_kw if nominal_kw > 0 else 0.0
            add(part, apart(device.kva, part.share) * (factor - shape[:, part.node]))
    replaced = {piece for one in own for piece in one.pieces}
    for device, kva in _own_kva(feeder, classes, shapes, timeline):
        if device.kind == LOAD:
            more_kva = keys.load.scale * kva - device.kva * shape[:, device.parts[0].node]
        else:
            more_kva = kva - device.kva * outputs.get(device.kind, flat)
        for part in device.parts:
            if (device, part) not in replaced:
                add(part, apart(more_kva, part.share))
    return BaseLoad(kw + added_kw(keys, feeder, series, timeline.steps), kvar, special_kva)


def _own_kva(
    feeder: Feeder, classes: Sequence[str], shapes: Mapping[str, Floats], timeline: Timeline
) -> Iterator[tuple[Device, Complexes]]:
    """Each device that is more than its nominal power times its bus's shape, with its kVA before `load.scale`."""
    clocks = clocks_of(timeline)
    for device in feeder.devices:
        shape = shapes.get(shape_name(device, classes))
        if shape is None and device.profile:
            try:
                yield device, clocks.kva(device)
            except ValueError as error:
                raise InputError(f"{feeder.name}: {error}") from None
        elif shape is not None and (device.fixed_kw or device.fixed_kvar):
            yield device, device.with_fixed(device.kva * shape)

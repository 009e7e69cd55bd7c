"""Nodes for cars that draw a third of their power from each phase."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..feeder import GROUND, Extras, Feeder


def with_three_phase_nodes(feeder: Feeder, buses: Iterable[str]) -> Feeder:
    """The feeder with a node `BUS.abc` at each of these buses, which must have three sockets."""
    buses = tuple(buses)
    if not buses or feeder.phases is None:
        return feeder
    thirds = tuple(tuple(feeder.sockets[bus]) for bus in buses)

    def longer(values: Any, fill: float = 0) -> Any:
        return None if values is None else np.append(values, np.full(len(buses), fill, values.dtype))

    return replace(
        feeder,
        buses=(*feeder.buses, *buses),
        phases=(*feeder.phases, *["abc"] * len(buses)),
        junction=np.append(feeder.junctions, feeder.junctions[[own[0] for own in thirds]]),
        across=longer(feeder.across, GROUND),
        across_pu=longer(feeder.across_pu, 1),
        load_kw=longer(feeder.load_kw),
        load_kvar=longer(feeder.load_kvar),
        generation_kva={kind: longer(kva) for kind, kva in feeder.generation_kva.items()},
        referee=replace(feeder.referee, solve=_OnPhases(feeder.referee.solve, thirds)),
        thirds=thirds,
    )


def on_phases(power: Floats, thirds: Sequence[tuple[int, ...]]) -> Floats:
    """(cases, nodes) without the three-phase nodes, whose power is shared out."""
    shared = power[:, : -len(thirds)].copy()
    shared[:, np.array(thirds)] += power[:, -len(thirds) :, None] / 3
    return shared


def with_lowest(vm_pu: Floats, thirds: Sequence[tuple[int, ...]]) -> Floats:
    return np.hstack([vm_pu, vm_pu[:, np.array(thirds)].min(axis=2)])


@dataclass(frozen=True)
class _OnPhases:
    solve: Callable[..., Floats]
    thirds: tuple[tuple[int, ...], ...]

    def __call__(self, load_kw: Floats, load_kvar: Floats, extras: Extras | None = None) -> Floats:
        if extras and extras.shunt_kvar is not None:
            extras = replace(extras, shunt_kvar=on_phases(extras.shunt_kvar, self.thirds))
        kw, kvar = on_phases(load_kw, self.thirds), on_phases(load_kvar, self.thirds)
        return with_lowest(self.solve(kw, kvar, extras), self.thirds)

"""The check on reading. A run's referee is given the loads as we read them; here the engine solves the original."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..clocks import Clocks
from ..devices import totals
from ..feeder import Feeder
from ..flow.nominal import drawn_kva, nominal_flow
from ..flow.solver import Flow
from .verdict import ORDINARY_PU

_SHARE, _KVA, _PCT = 1e-3, 1e-3, 0.15
"""Differences up to this share, plus these kVA or points of loading, are not misreadings."""
_ROUNDING = 1e-14
"""Of the largest admittance. A loss is the difference of flows of that size."""
_INSTANT_H = 1e-5


@dataclass(frozen=True)
class Original:
    """An engine's solution of the user's own model, by the names that the feeder uses."""

    vm_pu: Floats
    """(nodes,)"""
    drawn_kva: Mapping[str, complex]
    """By each load and generator."""
    loading_pct: Mapping[str, float]
    """Of each branch with a rating, where it is fullest."""
    loss_kw: float


class Moment(NamedTuple):
    """What `Feeder.over_time(start, times, without)` gives, near each of the times at which it finds a solution."""

    time: datetime
    original: Original
    without: Collection[str]
    """The devices that were switched off for it."""


def confirmed(feeder: Feeder, original: Original | None) -> Feeder:
    """At nominal load. Raises `ValueError` with what differs. `original` is None where the engine finds no solution."""
    if _compared(feeder, original, ""):
        return feeder
    doubt = f"{feeder.referee.name} finds no solution of the file as written, so it cannot confirm the reading"
    return replace(feeder, warnings=(*feeder.warnings, f"{feeder.name}: {doubt}"))


def confirm_over_time(feeder: Feeder, start: datetime, times: Sequence[datetime], without: Collection[str]) -> set[str]:
    """Likewise near these times of a run from `start`, `without` some devices. Returns those that it could compare."""
    compared = set[str]()
    for moment in feeder.over_time(start, times, without) if feeder.over_time else ():
        clocks, devices = Clocks(start, [moment.time], _INSTANT_H), []
        for device in feeder.devices:
            if device.name not in moment.without:
                devices.append(replace(device, kva=complex(clocks.kva(device)[0])))
        holders = tuple(one for one in feeder.holders if set(one.name.split(" + ")).isdisjoint(moment.without))
        then = replace(feeder, **totals(devices, len(feeder.buses)), holders=holders)
        if _compared(then, moment.original, f"at {moment.time:%Y-%m-%d %H:%M}, "):
            compared |= {device.name for device in devices}
    return compared


def _compared(feeder: Feeder, original: Original | None, when: str) -> bool:
    flow, engine = nominal_flow(feeder), feeder.referee.name
    if original is None or not flow.solved[0]:
        if original and (np.abs(original.vm_pu - 1) < ORDINARY_PU).all():
            fix = "look for parts that are barely fed or grounded"
            raise ValueError(f"{when}{engine} solves it and evcoord cannot; {fix}")
        return False
    if found := list(_differences(feeder, flow, original))[:5]:
        fix = "so something there is not modelled; simplify it, or what it connects"
        raise ValueError(f"{when}{engine} differs from evcoord {'; '.join(found)}, {fix}")
    return True


def _differences(feeder: Feeder, flow: Flow, original: Original) -> Iterator[str]:
    ours_kva = {device.name: drawn_kva(feeder, device, flow) for device in feeder.devices}
    holding = {name for holder in feeder.holders for name in holder.name.split(" + ")}
    for name in dict(original.drawn_kva) | ours_kva:
        ours, theirs = ours_kva.get(name, 0j), original.drawn_kva.get(name, 0j)
        if not abs((ours - theirs).real if name in holding else ours - theirs) <= _KVA + _SHARE * abs(theirs):
            yield f"in {name}, which draws {theirs:.5g} kVA and not {ours:.5g}"
    difference_pu = np.abs(flow.vm_pu[0] - original.vm_pu)
    if not difference_pu.max() <= feeder.referee.tolerance_pu:
        yield f"by {difference_pu.max():.1e} pu at bus {feeder.labels[difference_pu.argmax()]}"
    ours_pct: dict[str, float] = {}
    for name, pct in zip(feeder.gauges.branch, 100 * flow.current_a[0] / feeder.gauges.rating_a, strict=True):
        ours_pct[name] = max(ours_pct.get(name, 0.0), pct)
    for name in ours_pct | dict(original.loading_pct):
        ours_now, theirs_now = ours_pct.get(name, 0.0), original.loading_pct.get(name, 0.0)
        if not abs(ours_now - theirs_now) <= _PCT + _SHARE * theirs_now:
            yield f"in {name}, which is loaded to {theirs_now:.1f} % and not {ours_now:.1f} %"
    allowed_kw = _KVA + _SHARE * abs(original.loss_kw) + _ROUNDING * abs(feeder.admittance).max()
    if not abs(flow.loss_kw[0] - original.loss_kw) <= allowed_kw:
        yield f"in the loss, which is {original.loss_kw:.5g} kW and not {flow.loss_kw[0]:.5g}"

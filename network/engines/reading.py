"""The check on reading. A run's referee is given the loads as we read them; here the engine solves the original."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..feeder import Feeder
from ..flow.nominal import drawn_kva, nominal_flow
from ..flow.solver import Flow
from .verdict import ORDINARY_PU

_SHARE, _KVA, _PCT = 1e-3, 1e-3, 0.15
"""Differences up to this share, plus these kVA or points of loading, are not misreadings."""


@dataclass(frozen=True)
class Original:
    """An engine's solution of the user's own model, by the names that the feeder uses."""

    vm_pu: Floats
    """(nodes,)"""
    drawn_kva: Mapping[str, complex]
    """By each load and generator."""
    loading_pct: Mapping[str, float]
    """Of each branch with a rating, where it is fullest."""


def confirmed(feeder: Feeder, original: Original | None) -> Feeder:
    """Raises `ValueError` with what differs. `original` is None where the engine finds no solution."""
    flow, engine = nominal_flow(feeder), feeder.referee.name
    if original is None or not flow.solved[0]:
        if original and (np.abs(original.vm_pu - 1) < ORDINARY_PU).all():
            raise ValueError(f"{engine} solves it and evcoord cannot; look for parts that are barely fed or grounded")
        doubt = f"{feeder.name}: {engine} finds no solution of the file as written, so it cannot confirm the reading"
        return replace(feeder, warnings=(*feeder.warnings, doubt))
    if found := list(_differences(feeder, flow, original))[:5]:
        fix = "so something there is not modelled; simplify it, or what it connects"
        raise ValueError(f"{engine} differs from evcoord {'; '.join(found)}, {fix}")
    return feeder


def _differences(feeder: Feeder, flow: Flow, original: Original) -> Iterator[str]:
    ours_kva = {device.name: drawn_kva(feeder, device, flow) for device in feeder.devices}
    holding = {name for holder in feeder.holders for name in holder.name.split(" + ")}
    for name, theirs in original.drawn_kva.items():
        ours = ours_kva.get(name, 0j)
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

"""A site, as the simulation is given it. Its cars and its battery are sessions that name it."""

from dataclasses import dataclass

import numpy as np

from evcoord.network.arrays import Floats, Ints

from ..economics import Tariff


@dataclass(frozen=True, eq=False)
class Site:
    """Arrays are (steps,)."""

    name: str
    nodes: Ints
    """Which share its own load and its PV evenly."""
    load_kw: Floats
    pv_kw: Floats
    limit_kw: Floats
    """On the net flow at its meter, either way; infinite for none."""
    tariff: Tariff
    plugs: int | None = None
    patience_us: int | None = None
    """How long a driver queues for a plug, if the stay does not end first."""
    leave_when_charged: bool = False

    @property
    def own_kw(self) -> Floats:
        """Its load less all of its PV."""
        return self.load_kw - self.pv_kw

    @property
    def base_kw(self) -> Floats:
        """What the feeder carries for it with no cars. PV that would break the limit is turned down."""
        return np.maximum(self.own_kw, -self.limit_kw)


def import_room_kw(own_kw: Floats, limit_kw: Floats) -> Floats:
    """The most that a site's devices may draw, on balance."""
    return np.maximum(limit_kw - own_kw, 0.0)


def export_room_kw(own_kw: Floats, limit_kw: Floats) -> Floats:
    return np.maximum(limit_kw + own_kw, 0.0)

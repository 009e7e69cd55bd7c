"""How much of a later step's headroom a plan may count on.

A plan that fills every step until the cars leave has no way to make up for one that delivers less. So it keeps a
reserve: what real chargers will fail to use, and a likely error in the forecast of the base load. With ideal chargers
and a perfect forecast there is none.
"""

import numpy as np

from evcoord.network.arrays import Floats, Records

from ...core.flexibility import Flexibility
from ...core.limits import SharedLimits
from ...physics.charger import TRICKLE_ROOM
from ..gridmodel import GridModel
from ..views import AllocatorView
from .watch import Watch, shifted

_ERROR_SD = 1.5
"""Of one bus's load. The errors of many partly cancel, so this is about two of their sum."""


def usable_share(devices: Records, step_h: float) -> float:
    """Of the headroom that these devices hold.

    A car holds the power that it accepts as a step begins. Over its taper it so leaves half a step of the whole fall in
    power unused, and about as much again of one step of current.
    """
    if not (devices["step_kw"].any() or (devices["taper_soc"] < 1).any()):
        return 1.0
    room, wanted_room = (np.maximum(1 - devices[soc], TRICKLE_ROOM) for soc in ("soc", "soc_requested"))
    kept = np.where(devices["taper_soc"] < 1, wanted_room / np.minimum(room, 1 - devices["taper_soc"] + 1e-9), 1.0)
    fall_kw = devices["max_kw"] * (1 - np.nan_to_num(kept, nan=1.0)).clip(0.0) + devices["step_kw"]
    need_kwh = devices["need_kwh"].sum()
    unused_kwh = np.minimum(fall_kw * step_h / 2, devices["need_kwh"]).sum()
    return float(need_kwh / (need_kwh + unused_kwh)) if unused_kwh else 1.0


def could_make_up_kwh(flexibility: Flexibility) -> Floats:
    """(steps,) how much more the devices could take after each. Half of their chargers' time is taken to be free."""
    rated_kwh = flexibility.table(flexibility.slots["most_kw"] * flexibility.slots["hours"])
    after_kwh = rated_kwh.sum(axis=1, keepdims=True) - rated_kwh.cumsum(axis=1)
    here = ~flexibility.devices["pooled"]
    return np.minimum(after_kwh, flexibility.due_kwh[:, None])[here].clip(0.0).sum(axis=0) / 2


class Reserve:
    def __init__(self, watch: Watch) -> None:
        self._watch, self._step, self._next_base_kw = watch, -1, 0.0
        self._error_share = 0.0
        """By which the base load of later steps may well exceed its forecast."""
        self._borrowed_kw, self._borrowed_step = np.zeros((0, 0)), 0

    def note(self, view: AllocatorView) -> None:
        """Errors last for hours, so that of the present step is added to the margin."""
        step, base_kw = view.grid.step, view.grid.base_kw
        if step != self._step:
            measured = base_kw[0] / self._next_base_kw - 1 if step == self._step + 1 and self._next_base_kw > 0 else 0.0
            self._error_share = _ERROR_SD * view.base_error_share + min(max(measured, 0.0), 1.0)
            self._step, self._next_base_kw = step, 0.0
        if len(base_kw) > 1:
            self._next_base_kw = base_kw[1]

    def whole_kw(self, limits: SharedLimits, grid: GridModel, usable: float) -> Floats:
        """(limits, steps) the part of the headroom that later steps may fail to deliver."""
        headroom_kw = sure_kw = limits.headroom_kw.clip(0.0)
        if self._error_share and len(limits.names):
            sure_kw = sure_kw - self._error_share * self._watch.base_kw(grid)[:, limits.steps]
        return (headroom_kw - usable * sure_kw.clip(0.0)) * (limits.steps > 0)

    def lend(self, borrowed_kw: Floats) -> None:
        """Note what a round has borrowed, as (limits, steps)."""
        self._borrowed_kw, self._borrowed_step = borrowed_kw, self._step

    def taken_from(self, limits: SharedLimits, grid: GridModel, usable: float) -> SharedLimits:
        """The limits without what the last round has left in reserve."""
        if len(limits.steps) == 1 or not (self._error_share or usable < 1):
            return limits
        kept_kw = self.whole_kw(limits, grid, usable)
        borrowed_kw = shifted(self._borrowed_kw, self._step - self._borrowed_step, len(limits.steps))
        kept_kw[: len(borrowed_kw), 1:] -= borrowed_kw[:, 1 : len(limits.steps)]
        return limits._replace(headroom_kw=limits.headroom_kw - kept_kw.clip(0.0, limits.headroom_kw.clip(0.0)))

"""Operating envelopes, as in Australia: a limit for each connection, such that the feeder holds if all use theirs.

Every bus with a charger is a connection, with or without a car. All rise alike until a limit stops those who weigh on
it. Room that one leaves unused is not passed on. The envelopes are set anew for each time step.
"""

from dataclasses import replace

import numpy as np

from evcoord.network.arrays import Floats

from .context.memory import Memory
from .parts.sharing import Contest, share_out
from .views import AllocatorView


class Envelopes:
    def __init__(self) -> None:
        self._kw: Memory[dict[int, Floats]] = Memory(dict)
        """Under the number of the present step, the (connections, steps) that were set in it."""

    def allocate(self, view: AllocatorView) -> Floats:
        steps, known = len(view.step_h), self._kw.of(view)
        kw = known.get(view.grid.step)
        if kw is None or steps > kw.shape[1]:
            known.clear()
            kw = known[view.grid.step] = _envelopes_kw(view)
        row = {bus: row for row, bus in enumerate(view.connections)}
        return np.minimum(view.ceiling_kw, kw[[row[bus] for bus in view.buses], :steps])


def _envelopes_kw(view: AllocatorView) -> Floats:
    none_kw = np.zeros((len(view.connections), len(view.step_h)))
    top_kw = none_kw + max(10 * view.grid.base_peak_kw / len(none_kw), 350.0)
    tiers = {"floor_kw": none_kw, "need_kw": none_kw, "want_kw": top_kw, "ceiling_kw": top_kw}
    everyone = replace(view, grid=view.grid.at(view.connections), reserve=0 * view.reserve, **tiers)  # type: ignore[arg-type]
    return share_out(everyone, Contest.pro_rata)

"""Operating envelopes, as in Australia: a limit for each connection, such that the feeder holds if all use theirs.

Every bus with a charger is a connection, with or without a car. All rise alike until a limit stops those who weigh on
it. Room that one leaves unused is not passed on. The envelopes are set anew for each time step.
"""

from dataclasses import replace

import numpy as np

from evcoord.network.arrays import Floats

from .parts.sharing import Contest, share_out
from .views import AllocatorView


class Envelopes:
    def __init__(self) -> None:
        self._step, self._kw = -1, np.zeros((0, 0))

    def allocate(self, view: AllocatorView) -> Floats:
        steps = len(view.step_h)
        if view.grid.step != self._step or steps > self._kw.shape[1]:
            none_kw = np.zeros((len(view.connections), steps))
            top_kw = none_kw + max(10 * view.grid.base_peak_kw / len(none_kw), 350.0)
            tiers = {"floor_kw": none_kw, "need_kw": none_kw, "want_kw": top_kw, "ceiling_kw": top_kw}
            everyone = replace(view, grid=view.grid.at(view.connections), reserve=0 * view.reserve, **tiers)  # type: ignore[arg-type]
            self._step, self._kw = view.grid.step, share_out(everyone, Contest.pro_rata)
        row = {bus: row for row, bus in enumerate(view.connections)}
        return np.minimum(view.ceiling_kw, self._kw[[row[bus] for bus in view.buses], :steps])

"""The feeder during a run: it takes the DNO's settings, and its own regulators and capacitors follow the real load."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Floats, Ints

from .meters import Meters

_UNFELT = 0.01
"""On a large feeder, controls look again within a step once this share of its nominal load has moved."""


class Wires:
    def __init__(self, grid: Grid, meters: Meters, nodes: Sequence[int]) -> None:
        """`nodes` has the node of each meter."""
        self._grid, self._meters, self._nodes = grid, meters, np.array(nodes, np.int64)
        self.settings: list[tuple[int, Floats]] = [(0, grid.equipment.neutral)]
        """When the setting of the DNO's equipment changed, and to what."""
        self.positions: list[tuple[int, Ints]] = [(0, np.array([one.rest for one in grid.feeder.controls], np.int64))]
        """Likewise for the feeder's own controls, with one entry for each instant."""
        self._seen: tuple[int, Any] = -1, 0.0
        self._unfelt_kw = _UNFELT * grid.large * np.abs(grid.feeder.load_kw).sum()
        self.on_move: Callable[[], None] = lambda: None

    def begin(self, step: int) -> None:
        self._grid.positions[step] = self.positions[-1][1]

    def regulate(self, now_us: int, step: int) -> dict[str, int]:
        """Let the controls settle. Returns the new position of each that moved."""
        drawing = self._meters.drawing
        kw = np.bincount(self._nodes[drawing], self._meters.readings["kw"][drawing], len(self._grid.feeder.buses))
        if step == self._seen[0] and np.abs(kw - self._seen[1]).sum() < self._unfelt_kw:
            return {}
        self._seen = step, kw
        since_us, before = self.positions[-1]
        after = self._grid.positions[step] = self._grid.settle(kw.astype(float), step, before, self.settings[-1][1])
        moves = zip(self._grid.feeder.controls, before.tolist(), after.tolist(), strict=True)
        moved = {control.name: now + control.lowest for control, was, now in moves if was != now}
        if moved:
            self.positions[len(self.positions) - (since_us == now_us) :] = [(now_us, after)]
            self.on_move()
        return moved

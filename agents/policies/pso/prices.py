"""What the last round found a kWh to cost the others, by bus and step."""

import numpy as np

from evcoord.network.arrays import Floats

from ..views import AllocatorView
from .programme import Solution
from .watch import shifted


class NetworkPrices:
    """Arrays over steps start at the present one."""

    def __init__(self) -> None:
        self._row: dict[str, int] = {}
        self._loss, self._congestion = np.zeros((2, 1, 0))
        self._step = 0

    def learn(self, buses: tuple[str, ...], solution: Solution) -> None:
        """A bus that had no car in the round, and expected none, gets the mean."""
        loss, congestion = solution.loss_price[: len(buses)], solution.congestion_price[: len(buses)]
        self._row = {bus: row for row, bus in enumerate(buses)}
        self._loss, self._congestion = (np.vstack([price, price.mean(axis=0)]) for price in (loss, congestion))

    def move_to(self, step: int, steps: int) -> None:
        if step != self._step or steps > self._loss.shape[1]:
            self._loss = shifted(self._loss, step - self._step, steps)
            self._congestion = shifted(self._congestion, step - self._step, steps)
            self._step = step

    def at(self, view: AllocatorView, with_losses: bool = True) -> Floats:
        """(claims, steps). Headroom that is free now would otherwise be lost, so it has no price."""
        rows, steps = [self._row.get(bus, -1) for bus in view.buses], len(view.step_h)
        price = self._loss[rows, :steps] * with_losses
        price[:, 1:] += self._congestion[rows, 1:steps]
        return price

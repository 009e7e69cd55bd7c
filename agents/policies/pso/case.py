"""The bids of one decision, followed by the cars that are expected, as the kernels take them."""

import numpy as np

from evcoord.network.arrays import Floats, Records
from evcoord.network.jit import jit

from ..views import AllocatorView, Bids
from .arrivals import Arrivals
from .kernels import CAR, STEP, Arrays
from .settings import Settings

_PRESENT = 12.0
"""What a kWh is worth to a car that would be left short, in the dearest kWh."""
_USUAL_RESERVE = 0.15
"""The `policy.reserve_share` at which the whole guess of arrivals is kept room for."""


class Case:
    def __init__(
        self, view: AllocatorView, bids: Bids, settings: Settings, peak_kw: float, arrivals: Arrivals | None
    ) -> None:
        self.view, self.bids, self.grid, self.base_kw = view, bids, view.grid, view.grid.base_kw
        self.extra_rows = 0
        asked, rows, real = bids.cars, bids.claim, len(bids.claim)
        counts, arrival_h, rank = np.ones(real), np.zeros(real), np.full(real, _PRESENT)
        if arrivals and view.reserve_share and len(view.step_h) > 1:
            guess = arrivals.guess(view.time.timestamp() / 3600, asked.dtype)
            row_of = {bus: row for row, bus in enumerate(dict.fromkeys(guess.buses), len(view.buses))}
            self.grid, self.extra_rows = view.grid.at([*view.buses, *row_of]), len(row_of)
            asked = np.concatenate([asked, guess.cars], dtype=asked.dtype)
            rows = np.append(rows, np.array([row_of[bus] for bus in guess.buses], np.int64))
            counts = np.append(counts, guess.counts * view.reserve_share / _USUAL_RESERVE)
            arrival_h = np.append(arrival_h, np.maximum(guess.arrival_h, view.step_h[0]))
            rank = np.append(rank, guess.rank)
        self.steps = np.empty(len(view.step_h), STEP)
        self.steps["start_h"], self.steps["price"] = view.step_h.cumsum() - view.step_h, view.price
        dearest = float(np.abs(view.price).max())
        self.steps["loss_price"] = settings.loss_weight * np.maximum(view.price, 0.1 * dearest)
        sizes = (dearest, 2 * view.demand_charge_per_kw / view.step_h.max(), max(peak_kw, 1.0))
        self.cars, self.hours, self.dearest = _cars(
            asked, (rows, counts, arrival_h, rank), self.grid.loss_share, view.step_h, sizes
        )
        self.start_kw = np.zeros(self.hours.shape)
        self.start_kw[:real] = bids.planned_kw * (self.hours[:real] > 0)
        # A car that cannot wait for the next round goes ahead of the others at its aggregator.
        pressed = (self.cars["laxity_h"] < view.step_h[0]) & (not bids.round)
        self.start_kw[pressed, 0] = self.cars["max_kw"][pressed]
        self.flat = np.zeros((1, len(self.steps)))
        self.problem: Arrays = ()
        wanting = np.flatnonzero(self.cars["end"] > self.cars["first"])
        guessed = 1e9 * (wanting >= real)
        self.by_laxity = wanting[np.argsort(self.cars["laxity_h"][wanting] + guessed, kind="stable")]
        own = self.cars[wanting]
        haste = np.where(
            own["laxity_h"] < own["need_kwh"] / own["max_kw"],
            own["laxity_h"] - 1e3,
            own["need_kwh"] / (own["wait_weight"] + 1e-9),
        )
        self.by_haste = wanting[np.argsort(haste, kind="stable")]
        """Those who can hardly wait, and then by the energy that it takes to end a unit of waiting."""
        self.by_need = self.by_haste[self.by_haste < real]


@jit
def _cars(asked: Records, places: Arrays, loss: Floats, step_h: Floats, sizes: Arrays) -> tuple[Records, Floats, float]:
    """The `CAR`s, their hours, and what a kWh typically costs at its dearest, waiting included."""
    (rows, counts, arrival_h, rank), (price, peak_price, peak_kw) = places, sizes
    cars, hours, dearest = np.zeros(len(asked), CAR), np.zeros((len(asked), len(step_h))), np.empty(len(asked))
    usual_loss = max(loss.mean(), 1e-12)
    for index in range(len(asked)):
        car, bid, start_h = cars[index], asked[index], 0.0
        for t in range(len(step_h)):
            if (
                start_h >= arrival_h[index] - 1e-9
                and bid.departure_h - start_h > 1e-9
                and bid.need_kwh * counts[index] > 1e-9
            ):
                hours[index, t] = min(bid.departure_h - start_h, step_h[t])
                car.first, car.end = car.first if car.end else t, t + 1
            start_h += step_h[t]
        # What can wait until after the last step is not planned yet, but it keeps pace.
        within = min(start_h / max(bid.departure_h, 1e-9), 1.0)
        need_kwh = min(
            bid.need_kwh * (within if arrival_h[index] or bid.need_kwh > bid.max_kw * start_h else 1.0),
            bid.max_kw * hours[index].sum(),
        )
        car.need_kwh, car.max_kw = max(need_kwh * counts[index], 1e-12), max(bid.max_kw * counts[index], 1e-12)
        car.requested_kwh = max(bid.requested_kwh * counts[index], car.need_kwh)
        car.lost_kwh = max(bid.need_kwh - bid.max_kw * bid.departure_h, 0.0) * (not arrival_h[index])
        car.cost_weight, car.wait_weight = bid.cost_weight, bid.wait_weight * counts[index]
        car.laxity_h, car.min_kw, car.step_kw = bid.departure_h - bid.need_kwh / bid.max_kw, bid.min_kw, bid.step_kw
        car.row, car.loss = rows[index], max(loss[rows[index]], 0.0)
        car.lift = car.loss / usual_loss / peak_kw
        dearest[index] = bid.cost_weight * price + car.wait_weight * min(bid.departure_h, 4.0) / max(
            car.requested_kwh, 1e-3
        )
    typical = max(np.median(dearest[arrival_h == 0]), 1e-6)
    for index in range(len(asked)):
        own = cars[index].wait_weight * asked[index].departure_h / cars[index].need_kwh
        cars[index].worth = rank[index] * typical + min(own, 20 * typical) + peak_price
        cars[index].marginal = typical / 2
    return cars, hours, typical

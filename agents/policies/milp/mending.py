"""Makes the first step of a plan safe by the AC power flow, and keeps the plan good between solves."""

import numpy as np
from numpy.typing import NDArray

from evcoord.network.arrays import Bools, Floats, Ints

from ..views import Schedule, SchedulerView
from .cars import SLIGHT

_WEIGHS = 0.25
"""A car weighs on a limit if its kW uses this share of what the worst-placed car's does."""
_CAUTION = 1.1
"""On sensitivities, which are measured without cars."""
_PASSES = 30
_FILLS = 3
"""Each takes up most of what the caution of the last has left."""
_LEAST_KW = 0.05


class Mending:
    def __init__(self, view: SchedulerView, plan_kw: Floats, generator_kva: NDArray[np.complex128]) -> None:
        self._view, self._plan_kw, self._kva = view, np.where(view.hours > 0, plan_kw, 0.0), generator_kva.copy()
        self._kw = self._plan_kw[:, 0]
        self._was_on = self._kw >= view.max_kw - SLIGHT
        self._held_by = np.full(len(plan_kw), -1)
        soc = np.array([max((soc for in_h, soc in own if in_h > 0), default=0.0) for own in view.waypoints])
        self._wants = (view.need_kwh > 0) | (view.soc < np.minimum(soc, view.soc_max) - SLIGHT)
        self._urgent = self._wants & (view.laxity_h < view.hours[:, 0] - 1e-9)
        self.stopped = 0
        """How many cars the AC check or the allocation has switched off."""

    def carry_on(self) -> None:
        """Bring an earlier plan up to date: stop the cars that are done, and book for those that it leaves short."""
        view, plan_kw = self._view, self._plan_kw
        gains = (view.price[0] < 0) | (plan_kw < 0).any(axis=1)  # from charging beyond its request
        self._kw[(self._kw > 0) & ~self._wants & (~gains | (view.soc >= view.soc_max - SLIGHT))] = 0.0
        self._kw[(self._kw < 0) & (view.soc <= view.soc_min + SLIGHT)] = 0.0
        missing_kwh, free_kw = self._missing_kwh(), view.allocation_kw - plan_kw.sum(axis=0)
        for car in self._by_laxity(missing_kwh > 1e-4):
            for step in view.price.argsort(kind="stable").tolist():
                if missing_kwh[car] > SLIGHT and (hours := view.hours[car, step]) and plan_kw[car, step] >= 0:
                    more_kw = min(view.max_kw[car] - plan_kw[car, step], free_kw[step])
                    if step:
                        more_kw = max(min(more_kw, missing_kwh[car] / hours), 0.0)
                    elif more_kw < view.max_kw[car] - SLIGHT or (plan_kw[car] < 0).any():
                        continue
                    plan_kw[car, step] += more_kw
                    free_kw[step] -= more_kw
                    missing_kwh[car] -= more_kw * hours
        self._kw[self._urgent] = view.max_kw[self._urgent]

    def schedule(self, at_once: bool) -> Schedule:
        """With `at_once`, no car waits for a cheaper step."""
        view, plan_kw = self._view, self._plan_kw
        # Among cars that cannot wait, the plan has already chosen.
        slack = self._shed(view.laxity_h - 1e4 * (self._urgent & self._was_on))
        # Charging now takes the place of the last step booked.
        later = plan_kw[:, 1:] > SLIGHT
        last_price = np.where(
            later.any(axis=1), view.price[(later * np.arange(1, len(view.price))).max(1, initial=0)], -np.inf
        )
        pressed = self._urgent | (self._missing_kwh() > 1e-3) | at_once
        eager = self._wants & (pressed | (view.price[0] <= last_price)) & (self._urgent | (plan_kw >= 0).all(axis=1))
        for _ in range(_FILLS):
            before_kw = self._kw.copy()
            self._fill(slack, eager & (self._kw < view.max_kw - SLIGHT), pressed)
            if (self._kw == before_kw).all():
                break
            if not self._holds(slack := self._slack()):
                self._take_back(before_kw)
                break
        charging_kw = np.maximum(plan_kw, 0.0).sum(axis=0)
        over_kw = np.maximum(plan_kw.sum(axis=0) - view.allocation_kw, 0.0)
        plan_kw *= np.where(plan_kw > 0, 1 - over_kw / np.maximum(charging_kw, SLIGHT), 1.0)
        waits = ~eager & (self._kw <= 0) & (self._wants | (self._kw < 0)) & (self._held_by < 0)
        return Schedule(plan_kw, waits, self._held_by, self._kva.real, self._kva.imag)

    def _take_back(self, before_kw: Floats) -> None:
        """Undo as much of a fill as the limits ask, beginning with the cars that can wait longest."""
        added = self._by_laxity(self._kw != before_kw)
        while added and not self._holds(self._slack()):
            cars, added = added[len(added) * 3 // 4 :], added[: len(added) * 3 // 4]
            self._kw[cars] = before_kw[cars]

    def _missing_kwh(self) -> Floats:
        view = self._view
        after_kwh = view.max_kw * np.maximum(view.departure_h - view.step_h.sum(), 0.0)
        return view.need_kwh - after_kwh - (np.maximum(self._plan_kw, 0.0) * view.hours).sum(axis=1)

    def _by_laxity(self, chosen: Bools) -> list[int]:
        return np.flatnonzero(chosen)[self._view.laxity_h[chosen].argsort(kind="stable")].tolist()

    def _slack(self) -> Floats:
        return self._view.grid.slack(self._kw, 0, self._kva[None] if len(self._kva) else None)

    def _holds(self, slack: Floats) -> bool:
        return bool((slack >= -self._view.grid.noise).all())

    def _shed(self, can_wait: Floats) -> Floats:
        """Switch cars off, those that can wait longest first, until every limit holds. Returns the slack."""
        view, kw, order = self._view, self._kw, np.argsort(-can_wait, kind="stable")
        for _ in range(_PASSES):
            if (over_kw := kw.sum() - view.allocation_kw[0]) > SLIGHT:
                self._stop(order[kw[order] > 0], kw, over_kw, -1)
            if self._holds(slack := self._slack()):
                return slack
            if np.isnan(slack).any():
                self._stop(order[kw[order] != 0], np.abs(kw), np.abs(kw).sum() / 4, -1)
                continue
            limit = int((slack / view.grid.noise).argmin())
            weight = view.grid.sensitivity[limit] * np.sign(kw)
            if weight.max(initial=0.0) > 0:
                self._stop(order[weight[order] >= _WEIGHS * weight.max()], weight * np.abs(kw), -slack[limit], limit)
            elif self._kva.any():
                self._kva *= 0.7
            else:
                break
        self.stopped += int(np.count_nonzero(kw))
        kw[:], self._kva[:] = 0.0, 0.0
        return self._slack()

    def _stop(self, cars: Ints, use: Floats, excess: float, limit: int) -> None:
        cars = cars[: np.searchsorted(use[cars].cumsum(), excess) + 1]
        self._kw[cars], self._held_by[cars] = 0.0, limit
        self.stopped += len(cars)

    def _fill(self, slack: Floats, eager: Bools, pressed: Bools) -> None:
        """Give free room to these cars: their rating or nothing, or what fits to one that would leave short."""
        view, kw = self._view, self._kw
        if not eager.any() or np.isnan(slack).any():
            return
        cars = np.array(self._by_laxity(eager))
        use = np.maximum(view.grid.sensitivity[:, cars], 0.0) * _CAUTION
        more_kw, free_kw = view.max_kw[cars] - kw[cars], view.allocation_kw[0] - kw.sum()
        limits = np.flatnonzero(use @ more_kw >= slack)
        use, slack = use[limits], np.maximum(slack[limits], 0.0)
        least_kw = np.where(pressed[cars], np.minimum(_LEAST_KW, more_kw), more_kw)
        while len(cars):
            rooms_kw = np.divide(slack[:, None], use, out=np.full(use.shape, np.inf), where=use > 0)
            room_kw = rooms_kw.min(axis=0, initial=np.inf)
            if (held := room_kw < more_kw).any():
                self._held_by[cars[held]] = limits[rooms_kw[:, held].argmin(axis=0)]
            fits = np.flatnonzero(np.minimum(room_kw, free_kw + SLIGHT / 10) >= least_kw)
            if not len(fits):
                return
            first, rest = fits[0], fits[1:]
            given_kw = min(more_kw[first], room_kw[first], free_kw + SLIGHT / 10)
            kw[cars[first]] += given_kw
            slack, free_kw = slack - use[:, first] * given_kw, free_kw - given_kw
            cars, use, more_kw, least_kw = cars[rest], use[:, rest], more_kw[rest], least_kw[rest]

"""The one scheduler behind the environments, a saved episode and a trained function. Only the source of its shares
differs between them, so they give the same result."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evcoord.agents.physics.session import SOC_DUST
from evcoord.agents.policies import SchedulerView
from evcoord.agents.policies.rules import Llf
from evcoord.agents.policies.views import SurveyView
from evcoord.network.arrays import Floats

from ..errors import InputError
from .observation import Observe

Observation = NDArray[np.float32]


class Shares:
    """Each aggregator draws its share of the way from full discharge, or nothing, to full power for every car.

    The share holds for a step, and applies to whichever cars are there.
    """

    surveys = True

    def __init__(self) -> None:
        self.views: dict[str, SchedulerView] = {}
        """As the current step began."""
        self._shares: dict[str, float] = {}
        self._charging: dict[str, bool] = {}
        self._withheld: dict[str, tuple[float, float]] = {}
        """Since when, in seconds, and how many kW."""
        self._cut_kwh: dict[str, float] = defaultdict(float)

    def survey(self, view: SurveyView) -> None:
        self.views, self._charging = view.aggregators, {}

    def observed(self, observe: Observe) -> Observation:
        """(aggregators, features)"""
        rows = [np.asarray(observe(view), np.float32) for view in self.views.values()]
        if any(row.ndim != 1 or row.shape != rows[0].shape for row in rows) or not np.isfinite(rows).all():
            raise InputError("observation: return the same number of finite values for every view, even with no cars")
        return np.array(rows)

    def follow(self, action: Any) -> list[float]:
        """Take a share for each aggregator, in order or by name. Returns them, clipped to between 0 and 1."""
        names = list(self.views)
        try:
            if isinstance(action, dict):
                action = [np.asarray(action[name], float).item() for name in names]
            shares = np.asarray(action, float).reshape(len(names))
        except KeyError as error:
            raise InputError(f"the action has no share for {error}; give one for each agent") from None
        except (TypeError, ValueError):
            raise InputError(
                f"an action is one number for each of {len(names)} aggregators, not {action!r:.60}"
            ) from None
        if not np.isfinite(shares).all():
            raise InputError("the action holds NaN or an infinite number; a share is from 0 to 1")
        self._shares = dict(zip(names, shares.clip(0.0, 1.0).tolist(), strict=True))
        return list(self._shares.values())

    def schedule(self, view: SchedulerView) -> Floats:
        name, share = view.aggregator, self._shares[view.aggregator]
        if view.new_step:
            view.note(share=share)
        kw, giving_kw = share * view.wanted_kw.sum(), view.discharge_kw
        if giving_kw.any():
            giving_kw = giving_kw * (view.soc > view.soc_min + SOC_DUST)
            kw -= (1 - share) * giving_kw.sum()
            # Cars that stop at their bounds could turn the sign ever faster, so a step keeps its first direction.
            if kw and self._charging.setdefault(name, kw > 0) != (kw > 0):
                kw = 0.0
        self._withhold(name, view.time, max(kw - view.allocation_kw[0], 0.0))
        if kw < 0:
            return -_in_turn(-view.laxity_h, giving_kw, -kw)
        return _in_turn(Llf.urgency(view), view.wanted_kw, min(kw, view.allocation_kw[0]))

    def curtailed(self, aggregator: str, time: datetime, kw: float) -> None:
        self._withhold(aggregator, time, self._withheld.get(aggregator, (0.0, 0.0))[1] + kw)

    def take_cuts_kwh(self, names: Sequence[str], time: datetime) -> Floats:
        """What the DNO has not granted, or has curtailed, since this was last called."""
        for name, (_, kw) in self._withheld.items():
            self._withhold(name, time, kw)
        return np.array([self._cut_kwh.pop(name, 0.0) for name in names])

    def _withhold(self, name: str, time: datetime, kw: float) -> None:
        now_s = time.timestamp()
        since_s, before_kw = self._withheld.get(name, (now_s, 0.0))
        self._cut_kwh[name] += before_kw * (now_s - since_s) / 3600
        self._withheld[name] = now_s, kw if kw > 1e-6 else 0.0


def _in_turn(key: Floats, max_kw: Floats, total_kw: float) -> Floats:
    order, kw = key.argsort(kind="stable"), np.empty(len(key))
    max_kw = max_kw[order]
    kw[order] = np.minimum(np.maximum(total_kw - (max_kw.cumsum() - max_kw), 0.0), max_kw)
    return kw

"""Whether drivers went short because their cars were kept waiting, and which setting would help."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from evcoord.agents.model import Trace
from evcoord.agents.physics.timeline import HOUR_US
from evcoord.agents.policies.parts.declarations import Declarations
from evcoord.agents.policies.proportional import Proportional
from evcoord.agents.policies.rules import Llf
from evcoord.agents.world import Setup

from .tables import SHORT_KWH, Results
from .yardsticks import replayed


def may_have_waited_too_long(trace: Trace, results: Results) -> bool:
    """Whether a car was held back by choice, and one left short that its charger could have given more."""
    cars = results.tables["sessions"]
    held_back = cars.short & (cars.delivered_kwh < cars.max_kw * (cars.stay_h - cars.get("queue_h", 0.0)) - SHORT_KWH)
    return bool(held_back.any()) and any(visit.put_off for visit in trace.visits)


def charging_sooner(setup: Setup, trace: Trace, results: Results, progress: Callable[[int], None]) -> dict[str, Any]:
    """`charging_sooner` of the summary, if a rule that never waits delivers more to the same drivers."""
    rule = replace(setup, allocator=Proportional, schedulers=dict.fromkeys(setup.schedulers, Llf))
    cars, by_rule = results.tables["sessions"], replayed(rule, trace, progress).tables["sessions"]
    served, unmet_kwh = cars[cars.short & ~by_rule.short], float(by_rule.unmet_kwh.sum())
    if not len(served) or unmet_kwh > cars.unmet_kwh.sum() - SHORT_KWH:
        return {}
    found = {"sessions_served": len(served), "unmet_kwh": unmet_kwh, "setting": _helpful_setting(setup, served)}
    return {"charging_sooner": found}


def _helpful_setting(setup: Setup, served: pd.DataFrame) -> str:
    if (served.departure < served.stated_departure).mean() > 0.5:
        return "policy.early_margin_h"
    bids = all(Declarations.of(make()).bids for make in setup.schedulers.values())
    if not (bids and Declarations.of(setup.allocator()).takes_bids):
        return "policy.scheduler"
    if not setup.reserve_share:
        return "policy.reserve_share"
    if setup.expected:  # A timetable that is sure has no spread for a margin to cover.
        return "policy.arrivals_margin_sd" if setup.expected_wrong_share else "policy.scheduler"
    earlier, timeline = setup.earlier_days(), setup.tariff.timeline
    whole_day = timeline.time(round(((earlier.since_h if earlier else 0.0) + 24) * HOUR_US))
    return "fleet.expected" if (served.arrival < whole_day).mean() > 0.5 else "policy.arrivals_margin_sd"

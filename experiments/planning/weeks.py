"""The critical weeks of a year: those of the highest load and of the highest export."""

from collections.abc import Mapping
from datetime import date, datetime, time, timedelta

from ..errors import InputError
from ..inputs.preparation import prepare
from ..running.scenario import Scenario

_YEAR_H = 8760


def critical_weeks(scenario: Scenario, shares: Mapping[str, float], days: int) -> dict[str, datetime]:
    """The start of each by its name, from the load without cars at these shares. It has its peak in the middle."""
    first = datetime(scenario["time.start"].year, 1, 1)
    year = {"time": {"start": first, "hours": _YEAR_H, "step_minutes": 60}, "output.baseline": False}
    homes = {f"homes.{name}": share for name, share in shares.items()} | {"homes.ev_share": 0}
    given = scenario.with_settings(year | homes).given
    try:
        setup = prepare({key: table for key, table in given.items() if key not in ("policy", "links")}).setup
    except InputError as error:
        raise InputError(
            f"finding the critical weeks needs inputs for all of {first.year}; or give --week", *error.args
        ) from None
    load_kw, timeline = setup.grid.base_total_kw, setup.tariff.timeline
    peaks = {"load": int(load_kw.argmax())} | ({"export": int(load_kw.argmin())} if load_kw.min() < 0 else {})
    weeks = {}
    for name, step in peaks.items():
        day = (timeline.time(step * timeline.step_us) - timedelta(hours=12)).date() - timedelta(days // 2)
        weeks[name] = noon_of(min(max(day, first.date()), first.date() + timedelta(364 - days)))
    return weeks


def noon_of(day: date) -> datetime:
    """Few cars are at home then."""
    return datetime.combine(day, time(12))

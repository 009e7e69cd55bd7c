"""The upgrades that one policy needs, and the year of each.

They are sized for the last year, so that nothing is replaced twice. Any that the last year can do without is dropped.
Each of the others is then put off until a year fails without it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from .remedies import Chosen, Option, Remedies
from .trials import Network, Placement, Trials


@dataclass(frozen=True)
class Reinforcement:
    by_year: dict[int, Chosen]
    """All that stands in each."""
    unmet: dict[int, list[str]]
    """The years in which the criteria fail even so, each with how."""

    def new_in(self, year: int) -> list[Option]:
        earlier = {name for other, chosen in self.by_year.items() if other < year for name in chosen}
        return [option for name, option in self.by_year[year].items() if name not in earlier]


def network_of(chosen: Chosen) -> Network:
    return tuple(option.upgrade for _, option in sorted(chosen.items()))


def reinforce(policy: str, years: Sequence[int], trials: Trials, remedies: Remedies) -> Reinforcement:
    def holds(year: int, chosen: Chosen) -> bool:
        return trials.holds(policy, year, network_of(chosen))

    def failing(year: int, chosen: Chosen) -> list[Placement]:
        """The mildest first, of those that must be mended. Those that may fail are the worst."""
        found = sorted(
            (one for one in trials.placements(policy, year, network_of(chosen)) if one.faults), key=_severity
        )
        return found[: max(len(found) - trials.may_fail, 0)]

    def mended(year: int, chosen: Chosen) -> Chosen:
        while found := failing(year, chosen):
            better = next((own for one in found[::-1] if (own := remedies.improved(chosen, one)) != chosen), None)
            if better is None:
                break
            chosen = better
        return chosen

    last = mended(years[-1], {})
    if holds(years[-1], last):
        for name in sorted(last, key=lambda name: -last[name].cost):
            if holds(years[-1], without := {other: own for other, own in last.items() if other != name}):
                last = without

    by_year, unmet, standing = {}, {}, Chosen()
    for year in years:
        if year == years[-1]:
            standing = standing | last
        while standing != last and not holds(year, standing):
            wanted = remedies.improved(standing, failing(year, standing)[-1])
            due = {name: last[name] for name in wanted if name in last and name not in standing}
            standing = standing | (due or last)
        by_year[year] = standing
        if found := failing(year, standing):
            unmet[year] = list(dict.fromkeys(fault for one in found for fault in one.faults))
    return Reinforcement(by_year, unmet)


def _severity(placement: Placement) -> tuple[float, ...]:
    loading_pct = placement.assets.loading_pct[placement.assets.over]
    return float(loading_pct.sum()), max(*placement.outside_pu.values(), 0.0), placement.short_share

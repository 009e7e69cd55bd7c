"""The report of one run. A section is a function from `Facts` to HTML, and a line in `_SECTIONS`."""

from collections.abc import Callable

from ..store.run_data import RunData
from .document import page
from .facts import Facts
from .sections import (
    demand,
    drivers,
    equipment,
    feeder,
    grid,
    links,
    messages,
    phases,
    planning,
    policies,
    satisfaction,
    sites,
    v2g,
    verdict,
)

_SECTIONS: dict[str, Callable[[Facts], str]] = {
    "Verdict": verdict.verdict,
    "Sites": sites.sites,
    "Limits that vary": sites.windows,
    "Closest to a limit": planning.ranking,
    "Load and price": grid.load,
    "Demand": demand.demand,
    "Voltage": grid.voltage,
    "Phases": phases.phases,
    "Unbalance": planning.unbalance,
    "Losses": grid.losses,
    "Loading": equipment.loading,
    "Transformer ageing": planning.ageing,
    "Taps": equipment.taps,
    "Control": equipment.control,
    "Feeder": feeder.diagram,
    "Aggregators": messages.aggregators,
    "Network prices": policies.network_prices,
    "Convergence": policies.convergence,
    "Links": links.links,
    "Sessions": drivers.timeline,
    "Satisfaction": satisfaction.satisfaction,
    "Cost and waiting": drivers.spread,
    "Savings": drivers.savings,
    "Vehicle to grid": v2g.discharge,
    "Limits broken": verdict.broken,
    "Agent inspector": messages.inspector,
}


def render(run: RunData) -> str:
    """The page, from the run's stored files alone."""
    facts = Facts(run)
    policy = facts.settings["policy"]
    schedulers = ", ".join(dict.fromkeys([policy["scheduler"], *policy.get("schedulers", {}).values()]))
    return page(
        f"EV charging on {facts.network['name']}",
        [(title, section(facts)) for title, section in _SECTIONS.items()],
        f"Allocator {policy['allocator']} · scheduler {schedulers} · {facts.setting()}",
    )

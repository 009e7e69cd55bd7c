"""The built-in policies. A new one is a file and a line here; nothing is imported until it is used."""

from importlib import import_module
from typing import Any

METHODS = {"allocator": "allocate", "scheduler": "schedule", "driver": "decide"}

BUILT_IN = {
    "allocator": {
        "pso": (
            "pso:Pso",
            "a linear programme plans the cars over all steps, and a swarm refines it. With policy.pso.method = paper, "
            "the published swarm: from random positions, one step at a time, for least loss and voltage drop",
        ),
        "prices": ("prices:Prices", "the DNO sends prices and aggregators answer with totals, until the limits hold"),
        "proportional": ("proportional:Proportional", "everyone gets the same share of what they ask"),
        "delegated": (
            "delegated:Delegated",
            "grants everything to a scheduler that models the grid; the DNO still checks",
        ),
        "dimming": ("dimming:Dimming", "Germany's section 14a: chargers are turned down, but not below 4.2 kW"),
        "envelopes": (
            "envelopes:Envelopes",
            "operating envelopes: a limit for each connection that is safe if all use it",
        ),
        "unlimited": ("unlimited:Unlimited", "no coordination: grants everything and never curtails"),
    },
    "scheduler": {
        "ga": (
            "ga:Ga",
            "a genetic algorithm, seeded by rules, orders the cars as they book for cost, waiting or both. With "
            "policy.ga.method = paper, the published one: random connection times and powers, and no seeds",
        ),
        "immediate": ("rules:Immediate", "every car charges at once"),
        "fcfs": ("rules:Fcfs", "first come, first served"),
        "edf": ("rules:Edf", "earliest departure first"),
        "llf": ("rules:Llf", "least laxity first"),
        "cheapest": ("cheapest:Cheapest", "each car books its cheapest steps"),
        "solar": ("sites.solar:Solar", "at a site, cars charge on the PV's surplus until they can wait no longer"),
        "timer": ("timers:Timer", "every car starts when the cheap period does"),
        "gb-smart": (
            "timers:GbSmart",
            "Great Britain's default: off in weekday peaks, and a random delay to each start",
        ),
        "capso": ("capso:Capso", "a particle swarm sets the rates now for most satisfaction, within the grid's limits"),
        "flexibility": ("flexibility:Flexibility", "cars wait for the cheapest period they can, then go slowly"),
        "levelling": ("levelling:Levelling", "cars charge and discharge to flatten the load, by swarm or exact QP"),
        "milp": ("milp:Milp", "a rolling MILP switches cars and generators for least cost, within the grid's limits"),
    },
    "driver": {
        "punctual": ("drivers:Punctual", "does what the session says"),
        "stay": ("drivers:ByStay", "a short stay wants an early charge, a long one a cheap charge"),
        "mixed": ("drivers:Mixed", "shares of drivers with each preference, who leave early, or ignore set-points"),
    },
}


def built_in(name: str) -> Any:
    """The class of the built-in policy of this name, such as `ga`, to wrap or subclass."""
    paths = {own: path for policies in BUILT_IN.values() for own, (path, _) in policies.items()}
    if name not in paths:
        raise ValueError(f"{name!r} is not a built-in policy; choose from {', '.join(paths)}")
    module, class_name = paths[name].split(":")
    return getattr(import_module(f".{module}", __package__), class_name)

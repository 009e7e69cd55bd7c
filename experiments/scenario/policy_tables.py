"""Keeps the settings of one user's policy out of the runs of the others, where they would be unknown keys."""

from collections.abc import Sequence

from evcoord.agents.policies.catalogue import BUILT_IN, METHODS

from .keys import Policy
from .layers import Table


def without_foreign_settings(scenarios: Sequence[Table], others: Sequence[Table] = ()) -> list[Table]:
    """Each scenario without the `policy.<name>` tables that only the rest, or `others`, have a use for."""
    every = {name for table in (*scenarios, *others) for name in _names(table)}
    every -= {*Policy.model_fields, *(name for names in BUILT_IN.values() for name in names)}
    kept = []
    for table in scenarios:
        foreign, policy = every - _names(table), table.get("policy")
        if isinstance(policy, dict):
            table = table | {"policy": {key: value for key, value in policy.items() if key.lower() not in foreign}}
        kept.append(table)
    return kept


def table_name(spec: str) -> str:
    """A policy's settings are the keys `policy.<this name>.*`, in any case."""
    return spec.rpartition(":")[2].lower()


def _names(table: Table) -> set[str]:
    policy = table.get("policy")
    if not isinstance(policy, dict):
        return set()
    own = policy.get("schedulers")
    specs = [*(policy[role] for role in METHODS if role in policy), *(own.values() if isinstance(own, dict) else ())]
    return {table_name(str(spec)) for spec in specs}

"""A scenario's checked keys, over the defaults that follow from its feeder and its habits."""

from ..errors import InputError, Problems
from ..readers import feeders
from ..scenario.bundled import bundled
from ..scenario.keys import Fleet, Keys, Policy, Spread
from ..scenario.layers import Table, flat, overlay, read_toml
from ..scenario.validation import dotted_keys, likely_key, validated
from .fleet.habits.preset import fleet_defaults, is_preset

_KW_PER_EV = 3715 / 992
"""Of nominal load, as in the default scenario on IEEE-33."""


def keys_of(given: Table) -> tuple[Keys, Problems]:
    """A bad key is a problem, and its default stands in for it so that checking can go on."""
    problems = Problems()
    keys = validated(Keys, overlay(_defaults(given), given), problems)
    assert keys, "every key has a default"
    for name, value in (keys.policy.model_extra or {}).items():
        if not isinstance(value, dict):
            problems.append(f"policy.{name} is not a key; {likely_key(f'policy.{name}', list(dotted_keys(Keys)))}")
    tables = {name: value for name, value in keys.policy if name in Policy.model_fields or isinstance(value, dict)}
    return keys.model_copy(update={"policy": Policy(**tables)}), problems


def _defaults(given: Table) -> Table:
    """Those of tables that may be given in part, the feeder and the habits. Sites with arrivals need no fleet."""
    spreads = {name: field.default for name, field in Fleet.model_fields.items() if isinstance(field.default, Spread)}
    table = {"fleet": {name: spread.model_dump() for name, spread in spreads.items()}}
    network, sites = given.get("network"), given.get("sites")
    visited = isinstance(sites, dict) and any(isinstance(site, dict) and "arrivals" in site for site in sites.values())
    feeder = network.get("feeder") if isinstance(network, dict) else None
    path = bundled("feeders", ".toml").get(feeder if isinstance(feeder, str) else Keys().network.feeder)
    table = overlay(table, read_toml(path) if path else _of_own_feeder(str(feeder), given))
    if flat(given).get("homes.ev_share", "") != "":
        table = overlay(table, {"fleet": {"home_share": 1, "work_share": 0}})
    return overlay(table, {"fleet": _of_habits(given) or ({"size": 0} if visited else {})})


def _of_habits(given: Table) -> Table:
    said = flat(given)
    habits, ambient_c = said.get("fleet.habits"), said.get("thermal.ambient_c")
    if not habits or not isinstance(habits, str):
        return {}
    follows = is_preset(habits) and type(ambient_c) in (int, float)
    return fleet_defaults(habits) | ({"air_c": ambient_c} if follows else {})


def _of_own_feeder(source: str, given: Table) -> Table:
    try:
        feeder = feeders.read_feeder(source)
    except InputError:  # It is reported with the scenario's other problems.
        return {}
    # Where the file has series for a kind, those of that kind that name none are constant, as in its own engine.
    fleet, shaped = dict[str, object](by_load=True), {device.kind for device in feeder.devices if device.profile}
    shapes = {} if "load" in shaped or feeder.unfollowed_series else {"residential": "evening-peak"}
    if "pv" in feeder.generation_kva.keys() - shaped:
        shapes["pv"] = "clear-day"
    if not (isinstance(given.get("fleet"), dict) and given["fleet"].get("sessions")):
        fleet["size"] = min(max(round(feeder.premises_kw.clip(min=0).sum() / _KW_PER_EV), 1), Fleet().size)
    return {"network": {"aggregators": "zones"}, "load": {"shapes": shapes}, "fleet": fleet}

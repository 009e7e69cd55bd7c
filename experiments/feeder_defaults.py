"""What a scenario stands on when its feeder is the user's own, or one of pandapower's."""

from .errors import InputError
from .keys import Fleet
from .layers import Table

_KW_PER_EV = 3715 / 992
"""Of nominal load, as in the default scenario on IEEE-33."""


def defaults_for(source: str, given: Table) -> Table:
    from .readers.feeders import read_feeder

    try:
        feeder = read_feeder(source)
    except InputError:  # It is reported with the scenario's other problems.
        return {}
    fleet, shapes = dict[str, object](by_load=True), {"residential": "evening-peak"}
    if "pv" in feeder.generation_kva:
        shapes["pv"] = "clear-day"
    if not (isinstance(given.get("fleet"), dict) and given["fleet"].get("sessions")):
        fleet["size"] = min(max(round(feeder.load_kw.clip(min=0).sum() / _KW_PER_EV), 1), Fleet().size)
    return {"network": {"aggregators": "zones"}, "load": {"shapes": shapes}, "fleet": fleet}

"""A generated fleet whose size and places follow `homes.ev_share`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.keys import MAX_SESSIONS, Keys
from evcoord.network import Feeder

from ..grid.homes import Homes
from .from_file import Past, Taken


def sized_by_homes(keys: Keys, homes: Homes) -> Keys:
    if keys.homes.ev_share is None:
        return keys
    for name in ("sessions", "site", "phase_shares"):
        if getattr(keys.fleet, name):
            raise InputError(f"homes.ev_share and fleet.{name} both say where the cars are; take one out")
    if (size := homes.count(keys.homes.ev_share)) > MAX_SESSIONS // 2:
        raise InputError(f"homes.ev_share gives {size:,} cars, and the most is {MAX_SESSIONS // 2:,}; lower it")
    return keys.model_copy(update={"fleet": keys.fleet.model_copy(update={"size": size, "nested": True})})


def at_homes(taken: Taken, keys: Keys, homes: Homes, feeder: Feeder) -> Taken:
    if keys.homes.ev_share is None:
        return taken
    # A car at a home with several phases takes one of them, which stays as the fleet grows.
    nodes = [
        homes.nodes[home][car % len(homes.nodes[home])]
        for car, home in enumerate(homes.chosen("cars", keys.homes.ev_share))
    ]

    def moved(table: pd.DataFrame) -> pd.DataFrame:
        if not len(table):
            return table
        own = np.array(nodes)[table.ev.str.removeprefix("ev").to_numpy(int) - 1]
        away = table.session.str.contains("-work-").to_numpy(bool)
        table = table.assign(bus=np.where(away, table.bus, np.array(feeder.buses, object)[own]))
        return table.assign(phase=np.where(away, "", np.array(feeder.phases, object)[own])) if feeder.phases else table

    def past() -> Past | None:
        found = taken.past()
        return found and found._replace(table=moved(found.table))

    buses = taken.buses | {feeder.buses[own[0]] for own in homes.nodes}
    return replace(taken, table=moved(taken.table), buses=buses, past=past)

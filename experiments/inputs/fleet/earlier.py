"""The days before the run, from which the DNO forecasts the cars to come.

For a generated fleet they are other draws, and for a file its own past. Neither says anything about the run itself.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evcoord.agents.core.devices import FROM_SESSION, devices_from
from evcoord.agents.core.objective import Objective
from evcoord.agents.forecast import EarlierDays
from evcoord.agents.physics.timeline import HOUR_US, Timeline
from evcoord.experiments.scenario.keys import Keys
from evcoord.network import Feeder

from .from_file import Taken
from .phases import nodes_of
from .v2g import with_discharge

_HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True, eq=False)
class Earlier:
    """Called only if the DNO's allocator asks for a forecast."""

    taken: Taken
    keys: Keys
    timeline: Timeline
    feeder: Feeder
    objective: Objective

    def __call__(self) -> EarlierDays | None:
        past = self.taken.past()
        if past is None or not len(past.table):
            return None
        table = past.table.sort_values(["arrival", "session"]).assign(efficiency=self.keys.fleet.efficiency)
        table = with_discharge(table, self.keys)
        if "phase" in table:  # The feeder has a node for three phases only where a car of the run needs one.
            known = (table.bus + "." + table.phase).isin(self.feeder.node_of)
            table = table.assign(phase=table.phase.where(known, ""))
        arrival_h, departure_h = (
            ((table[name] - self.timeline.start) / _HOUR).to_numpy() for name in ("arrival", "stated_departure")
        )
        weights = np.array(list(map(self.objective.weights, table.preference, (departure_h - arrival_h).tolist())))
        stated = {name: table[column].to_numpy(float) for name, column in FROM_SESSION.items() if column in table}
        stated["soc_requested"] = stated["soc"] + stated["need_kwh"] * stated["efficiency"] / stated["battery_kwh"]
        charger, taper_soc = self.keys.charger, self.keys.battery.taper_soc
        fields = {
            "arrival_h": arrival_h,
            "departure_h": departure_h,
            "cost_weight": weights[:, 0],
            "wait_weight": weights[:, 1],
            "place": nodes_of(table, self.feeder, self.keys, []),
            # They only decide how long before its departure a car aims to be done.
            "min_kw": max(charger.min_a, charger.step_a) * charger.volts / 1000,
            "taper_soc": taper_soc,
        }
        return EarlierDays(devices_from(len(table), stated | fields), self.timeline.offset_us(past.since) / HOUR_US)

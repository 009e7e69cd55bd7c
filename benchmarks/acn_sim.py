"""ACN-Sim with least-laxity-first on a native sessions file. `peers.py` runs it in ACN-Sim's own environment.

It has no feeder, so one limit on the total stands for the network. Usage: acn_sim.py SESSIONS START MINUTES LIMIT_KW
"""

import csv
import sys
from datetime import datetime

from acnportal import acnsim, algorithms

VOLTS = 240


def main(path, start, minutes, limit_kw):
    network, events = acnsim.ChargingNetwork(), []
    with open(path) as file:  # noqa: PTH123
        rows = list(csv.DictReader(file))
    for row in rows:
        arrival, departure = (
            int((datetime.fromisoformat(row[name]) - start).total_seconds() / 60 / minutes)
            for name in ("arrival", "departure")
        )
        kwh, kw, name = float(row["energy_kwh"]), float(row["max_kw"]), row["session"]
        network.register_evse(acnsim.EVSE(name, max_rate=1000 * kw / VOLTS), VOLTS, 0)
        car = acnsim.EV(arrival, max(departure, arrival + 1), kwh, name, name, acnsim.Battery(kwh, 0, kw))
        events.append(acnsim.PluginEvent(arrival, car))
    network.add_constraint(acnsim.Current(network.station_ids), 1000 * limit_kw / VOLTS, name="feeder")
    scheduler = algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first)
    simulator = acnsim.Simulator(network, scheduler, acnsim.EventQueue(events), start, period=minutes, verbose=False)
    simulator.run()
    print(acnsim.total_energy_delivered(simulator))


if __name__ == "__main__":
    main(sys.argv[1], datetime.fromisoformat(sys.argv[2]), float(sys.argv[3]), float(sys.argv[4]))

"""The homes of a feeder, and the heat pumps and PV on a share of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from evcoord.agents.physics.timeline import Timeline
from evcoord.agents.streams import stream
from evcoord.experiments.errors import InputError, Problems
from evcoord.experiments.scenario.keys import Homes as HomeKeys
from evcoord.experiments.scenario.keys import Keys
from evcoord.network import Feeder
from evcoord.network.arrays import Floats, Ints
from evcoord.network.devices import LOAD

from .base_load import DEFAULT_CLASS, shape_name
from .build import known_buses

_ONE_HOME_KW, _KW_EACH = 15.0, 4.0
"""A load up to the first is one home. A larger one stands for many, each with the second after diversity."""
_NO_HEATING_C, _RATED_AT_C = 15.5, 0.0
_HEATING_HOURS, _HEATING = (0, 4, 7, 10, 14, 18, 21, 24), (0.4, 0.4, 1.0, 0.65, 0.6, 0.85, 0.6, 0.4)
"""Of many heat pumps together. The morning peak, and nights at 40 % of it, are from a British trial."""
_COLDEST_DAY, _DAILY_SWING_K = 20, 3.0


@dataclass(frozen=True, eq=False)
class Homes:
    nodes: list[tuple[int, ...]]
    """Those that supply each."""
    seed: int

    def count(self, share: float) -> int:
        return int(share * len(self.nodes) + 0.5)

    def chosen(self, what: str, share: float) -> Ints:
        """A larger share begins with the homes of a smaller. Above 1, every home has one before any has two."""
        rng, count = stream(self.seed, "homes", what), self.count(share)
        turns = [rng.permutation(len(self.nodes)) for _ in range(count // max(len(self.nodes), 1) + 1)]
        return np.concatenate(turns)[:count]

    def weights(self, what: str, share: float, nodes: int) -> Floats:
        """(nodes,) how many each supplies."""
        counts = np.zeros(nodes)
        for home in self.chosen(what, share).tolist():
            counts[list(self.nodes[home])] += 1 / len(self.nodes[home])
        return counts


def homes_of(keys: Keys, feeder: Feeder, classes: Sequence[str], problems: Problems) -> Homes:
    given, nodes = keys.homes, list[tuple[int, ...]]()
    for load in feeder.devices:
        kw, bus = load.kva.real, feeder.buses[load.nodes[0]]
        if load.kind != LOAD or load.use or kw <= 0 or bus in given.at or shape_name(load, classes) != DEFAULT_CLASS:
            continue
        count = 1 if not given.kw_each and kw <= _ONE_HOME_KW else max(round(kw / (given.kw_each or _KW_EACH)), 1)
        nodes += [
            tuple(node for node in load.nodes if node in feeder.sockets[bus]) or tuple(feeder.sockets[bus])
        ] * count
    for bus in known_buses("homes.at", given.at, feeder, problems):
        nodes += [tuple(feeder.sockets[bus])] * given.at[bus]
    if not nodes and given.in_use:
        raise InputError(f"homes: {feeder.name} has no {DEFAULT_CLASS} load; give homes.at, a table of bus = homes")
    return Homes(nodes, keys.seed)


def homes_kw(keys: Keys, homes: Homes, timeline: Timeline, series: Mapping[str, Floats], nodes: int) -> Floats:
    """(steps, nodes) of the heat pumps, less the PV."""
    given, total_kw = keys.homes, np.zeros((timeline.steps, nodes))
    if not (given.heat_pump_share or given.pv_share):
        return total_kw
    middles = [timeline.time(at) for at in range(timeline.step_us // 2, timeline.end_us, timeline.step_us)]
    day = np.array([time.timetuple().tm_yday for time in middles])
    hour = np.array([time.hour + time.minute / 60 for time in middles])
    air_c = series["thermal.ambient_c"] if "thermal.ambient_c" in series else _seasons_c(given, day, hour)
    heating_kw = given.heat_pump_kw * np.interp(hour, _HEATING_HOURS, _HEATING) * _draw(air_c) / _draw(_RATED_AT_C)
    solar_hour = hour - np.array([(time.dst() or time - time).total_seconds() / 3600 for time in middles])
    sun = series["homes.pv"] if "homes.pv" in series else _clear_sky(given.latitude, day, solar_hour)
    total_kw += np.outer(heating_kw, homes.weights("heat pumps", given.heat_pump_share, nodes))
    return total_kw - np.outer(given.pv_kw * sun, homes.weights("pv", given.pv_share, nodes))


def _draw(air_c: Floats | float) -> Floats:
    """The heat needed over the COP, which is that of When2Heat (Ruhnau et al., 2019) for air and radiators."""
    lift_k = np.maximum(40 - 2 * np.asarray(air_c), 15.0)
    return np.maximum(_NO_HEATING_C - air_c, 0.0) / (0.85 * (6.08 - 0.0941 * lift_k + 0.000464 * lift_k**2))


def _seasons_c(given: HomeKeys, day: Ints, hour: Floats) -> Floats:
    winter = (1 + np.cos(2 * np.pi * (day - _COLDEST_DAY) / 365)) / 2
    mean_c = given.july_c + (given.january_c - given.july_c) * winter
    return mean_c + _DAILY_SWING_K * np.cos(2 * np.pi * (hour - 15) / 24)


def _clear_sky(latitude: float, day: Ints, hour: Floats) -> Floats:
    """On level ground, in kW/m², after Haurwitz (1945). Noon is at 12:00 standard time."""
    declination, north = np.radians(23.45) * np.sin(2 * np.pi * (day + 284) / 365), np.radians(latitude)
    height = np.sin(north) * np.sin(declination) + np.cos(north) * np.cos(declination) * np.cos(np.pi * (hour / 12 - 1))
    return 1.098 * height.clip(0.0) * np.exp(-0.059 / height.clip(1e-3))


def homes_notes(keys: Keys, homes: Homes, series: Mapping[str, Floats]) -> list[str]:
    given = keys.homes
    if not given.in_use:
        return []
    shares = {"cars": given.ev_share, "heat pumps": given.heat_pump_share, "PV systems": given.pv_share}
    fitted = ", ".join(f"{homes.count(share):,} {what}" for what, share in shares.items() if share is not None)
    notes = [f"the feeder has {len(homes.nodes):,} homes, with {fitted}; homes.kw_each and homes.at correct the homes"]
    if given.heat_pump_share and "thermal.ambient_c" not in series:
        notes.append(
            f"the heat pumps follow assumed seasons, from {given.january_c:g} °C in January to {given.july_c:g} in "
            "July, with no cold spell; give thermal.ambient_c a weather file"
        )
    if given.pv_share and "homes.pv" not in series:
        notes.append(f"the homes' PV has a clear sky every day, at latitude {given.latitude:g}; homes.pv takes a file")
    return notes

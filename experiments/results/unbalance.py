"""Voltage unbalance: the negative sequence over the positive."""

import numpy as np

from evcoord.network import Feeder
from evcoord.network.arrays import Complexes, Floats

UNBALANCE_PCT = 2.0
"""EN 50160 allows more than this for 5 % of the time."""


def mostly_below(values: Floats) -> Floats:
    """For each column, the least value that is not passed in 95 % of the rows."""
    return np.percentile(values, 95, axis=0, method="inverted_cdf")


def three_phase(feeder: Feeder) -> dict[str, list[int]]:
    """The junctions of each bus that has three phases."""
    found = {}
    for bus in feeder.nodes_of:
        for phases in (("a", "b", "c"), ("ab", "bc", "ca")):
            if all(f"{bus}.{phase}" in feeder.node_of for phase in phases):
                found[bus] = [feeder.junctions[feeder.node_of[f"{bus}.{phase}"]] for phase in phases]
                break
    return found


def unbalance_pct(phasors: Complexes) -> Floats:
    """From (steps, buses, 3). The positive sequence is the larger, whichever way a bus's phases turn."""
    turn = np.exp(2j * np.pi / 3 * np.arange(3))
    one, other = np.abs(phasors @ turn), np.abs(phasors @ turn.conj())
    return 100 * np.minimum(one, other) / np.maximum(one, other)

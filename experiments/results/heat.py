"""The hot spot of each transformer and its loss of life, after IEC 60076-7, for paper that is not thermally upgraded.

The load is constant between instants, so the three lags are followed exactly. Ageing is summed minute by minute.
"""

from dataclasses import dataclass

import numpy as np

from evcoord.network.arrays import Floats, Ints
from evcoord.network.jit import jit

from ..scenario.keys import Thermal

_NORMAL_C, _DOUBLING_K = 98.0, 6.0


@dataclass(frozen=True)
class Heat:
    """Each is (steps, transformers), and NaN from the first load that is unknown."""

    top_oil_c: Floats
    """At the end of the step."""
    hot_spot_c: Floats
    """The highest in the step."""
    life_lost_h: Floats


def steady(model: Thermal, load_pu: Floats, ambient_c: float) -> Floats:
    """(3, transformers) the top oil, and the two terms of the hot spot's rise over it, after a long time."""
    oil_k = model.oil_rise_k * ((1 + model.loss_ratio * load_pu**2) / (1 + model.loss_ratio)) ** model.oil_exponent
    rise_k = model.gradient_k * load_pu**model.winding_exponent
    return np.array([ambient_c + oil_k, model.k21 * rise_k, (model.k21 - 1) * rise_k])


def heat_of(model: Thermal, start: Floats, step: Ints, minutes: Floats, load_pu: Floats, ambient_c: Floats) -> Heat:
    """`load_pu` is (intervals, transformers), each interval has its `step` and `minutes`, and each step its ambient."""
    lags_min = [model.k11 * model.oil_minutes, model.k22 * model.winding_minutes, model.oil_minutes / model.k22]
    heat, state = np.zeros((3, len(ambient_c), load_pu.shape[1])), np.array(start, float)
    heat[1] = -np.inf
    size = max(200_000 // load_pu.shape[1], 1)
    for rows in (slice(first, first + size) for first in range(0, len(step), size)):
        aims = steady(model, load_pu[rows].astype(float), 0.0)
        aims[0] += ambient_c[step[rows], None]
        _follow(state, aims, np.array(lags_min), step[rows], minutes[rows], heat)
    heat[1, np.isnan(heat[0])] = np.nan
    return Heat(*heat)


@jit
def _follow(state: Floats, aims: Floats, lags_min: Floats, step: Ints, minutes: Floats, heat: Floats) -> None:
    for row in range(len(step)):
        parts = int(np.ceil(minutes[row]))
        kept, part_h = np.exp(-minutes[row] / parts / lags_min), minutes[row] / parts / 60
        for unit in range(state.shape[1]):
            before_c = state[0, unit] + state[1, unit] - state[2, unit]
            for _ in range(parts):
                for lag in range(3):
                    state[lag, unit] = aims[lag, row, unit] + kept[lag] * (state[lag, unit] - aims[lag, row, unit])
                hot_c = state[0, unit] + state[1, unit] - state[2, unit]
                heat[1, step[row], unit] = max(heat[1, step[row], unit], before_c, hot_c)
                heat[2, step[row], unit] += part_h * 2 ** (((before_c + hot_c) / 2 - _NORMAL_C) / _DOUBLING_K)
                before_c = hot_c
            heat[0, step[row], unit] = state[0, unit]

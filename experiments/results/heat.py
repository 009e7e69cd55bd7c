"""The hot spot of each transformer and its loss of life, after IEC 60076-7.

The load is constant between instants, so the three lags are followed exactly. Ageing is summed minute by minute.
"""

from dataclasses import dataclass

import numpy as np

from evcoord.network.arrays import Floats, Ints
from evcoord.network.jit import jit

from ..scenario.keys import Thermal

_NORMAL_C, _DOUBLING_K = 98.0, 6.0
_UPGRADED_NORMAL_K, _ARRHENIUS_K = 383.0, 15_000.0
"""Thermally upgraded paper ages at its normal rate at 110 °C, in IEEE C57.91 and in IEC 60076-7 alike."""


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
        _follow(state, aims, np.array(lags_min), step[rows], minutes[rows], model.ageing == "ieee", heat)
    heat[1, np.isnan(heat[0])] = np.nan
    return Heat(*heat)


@jit
def _follow(
    state: Floats, aims: Floats, lags_min: Floats, step: Ints, minutes: Floats, upgraded: bool, heat: Floats
) -> None:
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
                mean_c = (before_c + hot_c) / 2
                if upgraded:
                    rate = np.exp(_ARRHENIUS_K / _UPGRADED_NORMAL_K - _ARRHENIUS_K / (mean_c + 273))
                else:
                    rate = 2 ** ((mean_c - _NORMAL_C) / _DOUBLING_K)
                heat[2, step[row], unit] += part_h * rate
                before_c = hot_c
            heat[0, step[row], unit] = state[0, unit]

"""The currents that a real charger can offer, and the power that a battery accepts as it fills.

Above its `taper_soc` a battery takes rating x (1 - soc) / (1 - taper_soc), as in ACN-Sim's two-stage battery, and from
99 % a constant trickle, or it would never be full. Power is constant between events, so the curve is followed in short
bands of SoC, each at the power that crosses it in the exact time.
"""

import math

from evcoord.network.jit import jit

_DUST_KW = 1e-7
TRICKLE_ROOM = 0.01
BAND = 0.07
"""The logarithm of the fall in power from one band to the next."""


@jit
def level_below(kw: float, min_kw: float, step_kw: float) -> float:
    """The most that can be offered without passing `kw`, which is not negative."""
    if kw < min_kw - _DUST_KW:
        return 0.0
    return min_kw + math.floor((kw - min_kw + _DUST_KW) / step_kw) * step_kw if step_kw else max(kw, min_kw)


@jit
def _level_above(kw: float, min_kw: float, step_kw: float) -> float:
    below_kw = level_below(kw, min_kw, step_kw)
    return below_kw if below_kw >= kw - _DUST_KW else below_kw + step_kw if below_kw else min_kw or step_kw


@jit
def offered_below(kw: float, min_kw: float, step_kw: float, one_phase_kw: float) -> float:
    """As `level_below`, for a charger that may also switch between one phase and three; see `Session`."""
    if not one_phase_kw:
        return level_below(kw, min_kw, step_kw)
    return max(level_below(min(kw, one_phase_kw), min_kw, step_kw), level_below(kw, 3 * min_kw, 3 * step_kw))


@jit
def offered_above(kw: float, min_kw: float, step_kw: float, one_phase_kw: float) -> float:
    """The least that it can offer without falling below `kw`."""
    above_kw = _level_above(kw, min_kw, step_kw)
    if one_phase_kw and above_kw > one_phase_kw + _DUST_KW:
        return _level_above(kw, 3 * min_kw, 3 * step_kw)
    return above_kw


@jit
def taper_time(soc: float, until_soc: float, taper_soc: float) -> float:
    """The time from one SoC to a higher one, in units of that from empty to full at the rating."""
    knee, start, end = 1 - taper_soc, 1 - soc, max(1 - until_soc, 0.0)
    trickle = min(TRICKLE_ROOM, knee)
    if start <= end or knee == 0:
        return max(start - end, 0.0)
    curve = math.log(min(max(start, trickle), knee) / min(max(end, trickle), knee))
    return max(start, knee) - max(end, knee) + knee * (curve + (min(start, trickle) - min(end, trickle)) / trickle)


def taper_band(soc: float, taper_soc: float, first_soc: float, requested_soc: float) -> tuple[float, float]:
    """The share of its rating that the battery accepts, and the SoC up to which that holds.

    Bands also end at the SoC of arrival and at the request, so that a whole charge takes the exact time.
    """
    if soc < taper_soc - 1e-9:
        return 1.0, taper_soc
    knee = 1 - taper_soc
    band = math.floor(math.log(knee / max(1 - soc, min(TRICKLE_ROOM, knee))) / BAND + 1e-6)
    low, high = (1 - knee * math.exp(-BAND * edge) for edge in (band, band + 1))
    high = high if 1 - high > TRICKLE_ROOM else 1 - TRICKLE_ROOM
    low, high = (low, high) if soc < high - 1e-9 else (max(high, taper_soc), 1.0)
    for edge in (first_soc, requested_soc):
        low, high = (max(low, edge), high) if soc >= edge - 1e-9 else (low, min(high, edge))
    return ((high - low) / taper_time(low, high, taper_soc), high) if high > low else (min(TRICKLE_ROOM / knee, 1), 2)

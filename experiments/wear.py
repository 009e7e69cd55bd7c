"""Battery wear from depth of discharge, and its cost.

Cycle life is a power of the depth, through two given points; by default those of Sabillon Antunez et al., IEEE
Trans. Sustainable Energy (2016). Cycles are counted by rainflow, and each uses its share of the battery's life.
"""

import math
from collections.abc import Sequence

from .scenario.keys import Wear


def cycle_life(depth: float, wear: Wear) -> float:
    """How many cycles of this depth, as a share of capacity, the battery lasts."""
    try:
        return wear.cycles[0] * math.pow(wear.depths[0] / depth, _exponent(wear))
    except (ZeroDivisionError, OverflowError):
        return math.inf


def _exponent(wear: Wear) -> float:
    return math.log(wear.cycles[0] / wear.cycles[1]) / math.log(wear.depths[1] / wear.depths[0])


def annual_cost(battery_cost: float, depth: float, wear: Wear, interest: float = 0.1) -> float:
    """The annuity that pays for a battery cycled once a day, over its life rounded to whole years."""
    years = max(round(cycle_life(depth, wear) / 365), 1)
    return battery_cost * interest / (1 - (1 + interest) ** -years) if interest else battery_cost / years


def cycle_depths(socs: Sequence[float]) -> list[float]:
    """The rainflow count of a path that returns to its start, as driving makes it do. All its cycles are whole."""
    top = socs.index(max(socs))
    depths, turns = list[float](), list[float]()
    for soc in (*socs[top:], *socs[: top + 1]):
        if len(turns) > 1 and (turns[-1] - turns[-2]) * (soc - turns[-1]) >= 0:
            turns.pop()
        turns.append(soc)
        while len(turns) > 2 and abs(soc - turns[-2]) >= abs(turns[-2] - turns[-3]):
            depths.append(abs(turns[-2] - turns[-3]))
            del turns[-3:-1]
    return [depth for depth in depths if depth]


def wear_cost(socs: Sequence[float], battery_kwh: float, wear: Wear) -> float:
    """What this path of SoC costs beyond going straight from its start to its end."""
    used = sum(1 / cycle_life(depth, wear) for depth in cycle_depths(socs))
    anyway = 1 / cycle_life(max(socs[-1] - socs[0], 0.0), wear)
    return max(used - anyway, 0.0) * battery_kwh * wear.battery_cost_per_kwh


def wear_floors(asked: float, wear: Wear) -> list[tuple[float, float]]:
    """Lines `(at_0, slope)` under the wear of each kWh of a battery whose SoC rises by `asked` or more.

    They are in how far its SoC strays below its start and above its end, which is what deepens its deepest cycle.
    Each share of the battery by which it rises less takes at most the steepest slope off them.
    """
    exponent = _exponent(wear)

    def cost(depth: float) -> float:
        return wear.battery_cost_per_kwh / cycle_life(depth, wear) if depth else 0.0

    if exponent < 1:  # The deeper, the cheaper each further kWh.
        return [(0.0, exponent * cost(1.0))]
    depths = [asked + (1 - asked) * (n / 8) ** 2 for n in range(9)]
    slopes = [(depth, exponent * cost(depth) / depth) for depth in depths if depth]
    return [(cost(depth) - cost(asked) - slope * (depth - asked), slope) for depth, slope in slopes]


def marginal_cost_per_kwh(wear: Wear) -> float:
    """Of going a kWh deeper, at the first of the two depths."""
    depth, more = wear.depths[0], 1e-6
    return wear.battery_cost_per_kwh * (1 / cycle_life(depth + more, wear) - 1 / cycle_life(depth, wear)) / more

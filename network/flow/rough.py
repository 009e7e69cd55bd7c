"""Slack without a power flow, for loads that are near one that was solved and far enough from every limit."""

import numpy as np

from ..arrays import Floats, Ints
from ..jit import jit

_DOUBT = 2.0
"""A sensitivity is taken to be wrong by up to this many times itself, either way."""


class Anchor:
    def __init__(self, key: object, kw: Floats, slack: Floats) -> None:
        self.key, self.kw, self.slack = key, kw.copy(), slack.copy()
        self._solved_kw, self._spare = kw.copy(), slack.copy()

    def moved(self, kw: Floats, nodes: Ints, use: Floats, noise: Floats) -> bool:
        """Follow the load, which differs at these nodes. Says whether every limit is still sure to hold."""
        more_kw, before_kw = kw[nodes] - self.kw[nodes], np.abs(self.kw[nodes] - self._solved_kw[nodes])
        further_kw = np.abs(kw[nodes] - self._solved_kw[nodes]) - before_kw
        self.kw[nodes] = kw[nodes]
        return _follow(nodes, (more_kw, _DOUBT * further_kw), use, noise, self.slack, self._spare)


@jit
def _follow(
    nodes: Ints, moves: tuple[Floats, Floats], use: Floats, noise: Floats, slack: Floats, spare: Floats
) -> bool:
    for index, node in enumerate(nodes):
        more_kw, doubt_kw = moves[0][index], moves[1][index]
        for limit in range(len(slack)):
            slack[limit] -= use[node, limit] * more_kw
            spare[limit] -= abs(use[node, limit]) * doubt_kw
    return bool((spare >= -noise).all())

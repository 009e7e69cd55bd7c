"""Algorithm 1 as published: a swarm from random positions chooses each aggregator's power for the step.

It minimises PLI + VDI (Eq. 1-4) within the limits (Eq. 5-10), for a set number of iterations. Where the paper is silent
or cannot work as printed:

- The least power of Eq. 7 is what is promised already, or is needed for a car to finish. The most is what is asked.
- Least loss alone would grant no more than that least. So a particle is repaired until no headroom is left over, and
  the swarm chooses who gets it. If all that is asked fits, there is nothing to choose.
"""

import numpy as np

from evcoord.network.arrays import Floats, Ints

from ...streams import SeededGlobals
from ..parts.sharing import Contest
from ..views import AllocatorView
from .settings import Settings
from .swarms import Swarms, pli_vdi


def choose(settings: Settings, view: AllocatorView, contest: Contest) -> Floats:
    def objective(extra_kw: Floats, cases: Ints) -> Floats:
        return pli_vdi(contest, contest.held_kw[cases] + extra_kw, cases)

    steps, claims = contest.asked_kw.shape
    with SeededGlobals(view.rng):
        swarms = Swarms(contest, np.arange(steps), objective, view.rng.random((steps, settings.particles, claims)))
        first = swarms.lowest
        history = swarms.fly(settings, np.inf, first)
    view.note_search("pso paper", len(history), first.sum(), swarms.lowest.sum(), history, steps=steps)
    return swarms.best_shares

"""Random numbers: a stream for each agent and purpose, and a way to lend one to the global generators."""

import hashlib
import random
import threading
from typing import Any

import numpy as np

_LOCK = threading.RLock()


def stream(*key: object) -> np.random.Generator:
    """Random numbers that depend on the key alone, so that one agent's draws never move another's."""
    return np.random.default_rng(int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=16).digest()))


class SeededGlobals:
    """Inside the block, `random` and `numpy.random`, from which pyswarms and DEAP draw, are seeded from `rng`.

    The caller's states are put back afterwards. A second block goes on where the first one stopped.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._seed = int(rng.integers(2**32))
        self._aside: Any = None

    def __enter__(self) -> None:
        _LOCK.acquire()
        self._swap()

    def __exit__(self, *error: object) -> None:
        self._swap()
        _LOCK.release()

    def _swap(self) -> None:
        states, self._aside = self._aside, (random.getstate(), np.random.get_state())
        if states:
            random.setstate(states[0])
            np.random.set_state(states[1])
        else:
            random.seed(self._seed)
            np.random.seed(self._seed)

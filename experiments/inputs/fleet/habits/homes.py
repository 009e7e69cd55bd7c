"""Which car lives where. A larger fleet leaves the cars of a smaller one in their places."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from evcoord.agents.streams import stream
from evcoord.network import Feeder


def homes_of(size: int, buses: Sequence[str], feeder: Feeder, seed: int) -> pd.DataFrame:
    """The `bus` of each car, and its `phase` on a three-phase feeder. A bus listed twice gets twice as many."""
    listed = Counter(buses)
    share = np.array(list(listed.values())) / len(buses)
    offset, first_socket = stream(seed, "habits", "homes").random((len(listed), 2)).T
    # Each bus takes a car at even intervals, from its own offset, and the cars go to them in that order.
    most = np.ceil((size + len(listed)) * share).astype(int)
    place = np.repeat(np.arange(len(listed)), most)
    turn = np.arange(len(place)) - np.repeat(np.cumsum(most) - most, most)
    taken = np.argsort((turn + offset[place]) / share[place], kind="stable")[:size]
    place, turn = place[taken], turn[taken]
    homes = pd.DataFrame({"bus": pd.Series(np.array(list(listed), object)[place], dtype=object)})
    if feeder.phases is None:
        return homes
    sockets = [feeder.sockets[bus] for bus in homes.bus]
    nodes = [
        own[int(n + first * len(own)) % len(own)]
        for own, n, first in zip(sockets, turn, first_socket[place], strict=True)
    ]
    return homes.assign(phase=pd.Series([feeder.phases[node] for node in nodes], dtype=object))

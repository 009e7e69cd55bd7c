"""The bundled feeders. A new one is a function and a line in the table."""

from collections.abc import Callable
from functools import cache

from .feeder import Feeder


def _ieee33() -> Feeder:
    """Baran and Wu's 33-bus feeder (1989), as pandapower ships it, with buses named from 1."""
    from pandapower.networks import case33bw

    from .pandapower_net import feeder_from

    net = case33bw()
    return feeder_from("ieee33", net, [str(index + 1) for index in net.bus.index])


FEEDERS: dict[str, Callable[[], Feeder]] = {"ieee33": _ieee33}


@cache
def load_feeder(name: str) -> Feeder:
    """The bundled feeder of this name."""
    if name not in FEEDERS:
        raise ValueError(f"unknown feeder {name!r}; choose from {', '.join(FEEDERS)}")
    return FEEDERS[name]()

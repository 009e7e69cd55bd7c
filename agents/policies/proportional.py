"""Everyone gets the same share of what they ask, until a limit stops those who weigh on it; the rest go on."""

from evcoord.network.arrays import Floats

from .parts.sharing import Contest, share_out
from .views import AllocatorView


class Proportional:
    def allocate(self, view: AllocatorView) -> Floats:
        return share_out(view, Contest.pro_rata)

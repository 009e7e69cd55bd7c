"""No coordination: every request is granted, and the DNO never curtails."""

from evcoord.network.arrays import Floats

from .views import AllocatorView


class Unlimited:
    def allocate(self, view: AllocatorView) -> Floats:
        return view.ceiling_kw

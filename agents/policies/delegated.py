"""Grants every request, and leaves the network to a scheduler that uses the grid model. The DNO still checks."""

from evcoord.network.arrays import Floats

from .views import AllocatorView


class Delegated:
    def allocate(self, view: AllocatorView) -> Floats:
        return view.ceiling_kw

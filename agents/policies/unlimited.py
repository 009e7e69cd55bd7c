"""No coordination: every request is granted, and the DNO never curtails."""

from evcoord.network.arrays import Floats

from .views import AllocatorView


class Unlimited:
    @property
    def uncoordinated(self) -> bool:
        """Tells the DNO to stand aside. A subclass is a policy of its own, and keeps the DNO's check."""
        return type(self) is Unlimited

    def allocate(self, view: AllocatorView) -> Floats:
        return view.ceiling_kw

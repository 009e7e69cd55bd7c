"""Balanced feeders from pandapower, which takes seconds to import and so is loaded only when it is asked."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

"""Each engine builds a `Feeder` from its own model, and gives the verdict on our power flows."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

"""A feeder's name or file goes in, and a `Feeder` that its engine confirms comes out."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

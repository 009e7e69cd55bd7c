"""A scenario's keys and files go in, and the `Setup` of a simulation comes out."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

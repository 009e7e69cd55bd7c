"""Unbalanced feeders from OpenDSS, which is loaded only when it is asked."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

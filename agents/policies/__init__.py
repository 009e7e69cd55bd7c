"""What a policy sees and returns, the built-in policies by name, and views to test one with no simulation."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

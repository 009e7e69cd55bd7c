"""Scenarios, runs and what is made of them. The folders follow the path of a run; see docs/architecture.md."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

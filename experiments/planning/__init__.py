"""A planner's questions: what to reinforce and when, how large a load fits, and a run's figures for other tools."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

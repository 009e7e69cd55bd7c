"""A `Setup` goes in, the EV, aggregator and DNO agents talk, and a `Trace` comes out. Reads and writes no files."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

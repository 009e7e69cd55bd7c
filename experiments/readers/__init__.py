"""Users' data files. What has one meaning is read, however it was saved; what has two is noted or refused."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

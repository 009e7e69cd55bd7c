"""A paper's name goes in, and its figures come out beside ours."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

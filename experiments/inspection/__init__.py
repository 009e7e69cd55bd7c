"""A stored run goes in, and its log comes out as lines or stories. It uses PyArrow alone, to answer quickly."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

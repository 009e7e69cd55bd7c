"""A text file, workbook, JSON or Parquet file goes in, and a table of cells comes out."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

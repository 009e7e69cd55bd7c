"""Summaries go in; the figures that a planner reads first come out, with their caveats, for every command and page.

A new figure is a line in `figures.FIGURES`, and a new caveat a line in `caveats.CAVEATS`.
"""

from .records import record as record
from .single import columns as columns
from .single import header as header
from .single import optimum_of as optimum_of
from .single import remarks as remarks
from .single import rows as rows

from .reader import Table as Table
from .reader import read_table as read_table
from .sheet import Cells as Cells
from .sheet import Mask as Mask

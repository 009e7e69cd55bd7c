"""Self-contained HTML pages: the report of a run, that of a comparison, and the parts to build others from."""

from .charts import chart
from .document import Section, note, page, side_by_side, table
from .overlay import render_comparison
from .sections import render

__all__ = ["Section", "chart", "note", "page", "render", "render_comparison", "side_by_side", "table"]

from .charts import chart as chart
from .document import Section as Section
from .document import note as note
from .document import page as page
from .document import side_by_side as side_by_side
from .document import table as table
from .overlay import render_comparison as render_comparison
from .single import render as render

"""Has the feeder's own engine confirm, at several times of the run, what was read of its file's shapes."""

import numpy as np

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments.errors import InputError
from evcoord.experiments.readers.feeders.reader import read_feeder
from evcoord.experiments.scenario.keys import Keys
from evcoord.network import Grid
from evcoord.network.devices import STORAGE
from evcoord.network.engines.reading import confirm_over_time
from evcoord.network.listing import some

from .base_load import shape_name

_EVEN_TIMES = 4


def confirm_shapes(keys: Keys, grid: Grid, timeline: Timeline) -> list[str]:
    """Raises `InputError` with what differs, or returns a note."""
    feeder = read_feeder(keys.network.feeder)  # The run's own may have lost loads, and gained nodes.
    replaced = {device.name for device in feeder.devices if shape_name(device, grid.classes) in keys.load.shapes}
    shaped = [one.name for one in feeder.devices if (one.profile or one.use == STORAGE) and one.name not in replaced]
    if not feeder.over_time or not shaped:
        return []
    evenly = np.linspace(0, timeline.steps - 1, _EVEN_TIMES).astype(int)
    steps = {*evenly.tolist(), int(grid.base_total_kw.argmin()), int(grid.base_total_kw.argmax())}
    times = [timeline.time(step * timeline.step_us) for step in sorted(steps)]
    try:
        compared = confirm_over_time(feeder, timeline.start, times, replaced)
    except ValueError as error:
        raise InputError(f"{keys.network.feeder}: {error}") from None
    unconfirmed = [name for name in shaped if name not in compared]
    note = f"{feeder.referee.name} confirms the loads, the loss and the voltages at several times of the run"
    if len(unconfirmed) == len(shaped):
        note = f"{feeder.referee.name} cannot confirm how its shapes were read"
    elif unconfirmed:
        note += f", except for the shapes of {some(unconfirmed)}"
    return [f"{feeder.name}: {note}"]

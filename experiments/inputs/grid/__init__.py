"""The feeder of a run, with its base load, limits and equipment."""

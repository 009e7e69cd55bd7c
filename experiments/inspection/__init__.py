"""Reads a run's log back: as lines, and as each agent's story. Uses PyArrow alone, so that it answers quickly."""

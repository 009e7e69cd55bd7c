"""The sessions of a run: generated or read, then placed and rated."""

"""An OpenDSS script, read as data."""

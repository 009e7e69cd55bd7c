"""The sections of a run's report. Each is a function from `Facts` to HTML."""

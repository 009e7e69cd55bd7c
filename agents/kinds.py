"""The kinds of entry that the agents themselves write in the log. Policies name their own."""

KINDS = (
    *("plug_in", "unplug", "request", "allocation", "setpoint", "charged", "load_report", "control", "curtail"),
    *("search", "note", "no_plan", "clipped", "ignoring", "error", "lost", "fallback", "applied", "clearance", "tap"),
    *("unread", "queue", "turned_away", "limited"),
)

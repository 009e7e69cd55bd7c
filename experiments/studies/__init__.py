"""Published studies, set beside our runs.

A new study is a module with a `STUDY`, a file `configs/published/NAME.toml`, and a line in `STUDIES`.
"""

STUDIES = {
    "two-stage": "two_stage",
    "priority": "priority",
    "satisfaction": "satisfaction",
    "levelling": "levelling",
    "unbalanced": "unbalanced",
}

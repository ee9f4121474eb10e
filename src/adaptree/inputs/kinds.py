"""The kinds of column that a model knows, and the inputs that each gives."""

NUMBER, CATEGORY, DATETIME, TIME = range(4)
MISSING = -1
"""The kind of a missing value, and of a column that holds nothing else."""
KIND_NAMES = ("number", "category", "datetime", "time")
KIND_WORDS = {NUMBER: "numbers", CATEGORY: "text", DATETIME: "dates", TIME: "times of day"}

_CLOCK = ("hour", "day sine", "day cosine")
PARTS = (
    ("",),
    ("mean target", "bit 0", "bit 1", "code"),
    (*_CLOCK, "weekday", "year sine", "year cosine"),
    _CLOCK,
)

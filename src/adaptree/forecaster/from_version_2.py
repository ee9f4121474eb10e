"""A series that was saved in format version 2, as version 3 describes it.

What version 3 adds starts so that the series forecasts as it did, until it learns again.
"""

from typing import Any

import numpy as np

from adaptree.forecaster.mixer import DEMAND
from adaptree.inputs.kinds import KIND_NAMES, NUMBER
from adaptree.storage.migrations import Arrays


def upgrade_description(description: dict[str, Any]) -> dict[str, Any]:
    kinds = [KIND_NAMES.index(k) for k in description["columns"]["kinds"] if k in KIND_NAMES[:2]]
    return description | {
        "seasons_in_use": description["seasons"],
        "groups": [[kind, column] for column, kind in enumerate(kinds)],
        "modelled": True,
        "history_rows": 4096,
        "numbering": None,
        "episodes": [],
        "holidays": {},
    }


def upgrade_arrays(saved: Arrays, description: dict[str, Any], new: Arrays) -> Arrays:
    """`description` has been upgraded, and `new` has the arrays of one that has learned nothing."""
    added = "ranges", "priors", "long_sizes", "runs", "shock", "demand", "squares", "adjustments"
    arrays = {name: a.copy() for name, a in new.items() if name.endswith(added)} | saved
    arrays["tracker.progress"] = np.pad(saved["tracker.progress"], ((0, 0), (0, 3)))

    history = saved["history"]
    targets, known = history[:, 1], history[:, 3:]
    for kind, column in description["groups"]:
        values = known[:, column].clip(-1e100, 1e100)
        if kind == NUMBER and not np.isnan(values).all():
            arrays["tracker.channels.ranges"][column] = np.nanmin(values), np.nanmax(values)
    demand = arrays["mixer.demand"].view(DEMAND)
    demand["paused"] = 1.0
    if not np.isnan(targets).all():
        demand["mean"] = np.nanmean(targets.clip(-1e100, 1e100))
    return arrays

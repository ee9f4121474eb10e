"""What the first kernel hands on: a row for the inner model, and a record for the mixer."""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.forecaster.channels import LOGARITHM, PLAIN, VIEWS, Channels
from adaptree.forecaster.origins import KNOWN_FEATURES, Experts
from adaptree.forecaster.smoothing import CHANGE, FIRST_LEVEL, LAST_SEASON, PARTS
from adaptree.inputs.kinds import NUMBER
from adaptree.simd.compiling import rare_step

# A forecast for one of the caller's rows; an earlier forecast whose truth has come, with NaN for
# that if the step was a gap; and an old row for the inner model to learn.
ANSWER, TEST, REPLAY = range(3)

# The opinions: the last season, the smoothers and the regression in each view, and the model.
REPEATED, SMOOTHED, CORRECTED, MODELLED = 0, 1, 1 + VIEWS, 1 + 2 * VIEWS
EVENT = np.dtype(
    [(name, np.int64) for name in ("kind", "row", "band", "slot", "steps", "position")]
    # Of the forecast that takes a tested one's slot, and whether the first season has just ended.
    + [(name, np.int64) for name in ("next_steps", "next_position", "afresh")]
    + [(name, np.float64) for name in ("truth", "scale", "floor")]
    + [("opinions", np.float64, MODELLED + 1)]
)

LARGEST_TARGET = 5.0  # In typical errors.
_FIXED_INPUTS = ("steps ahead", "forecast", "change", "smoothers", "recent level", "usual level")


class Events(NamedTuple):
    """The model learns what the regressions' mean forecast misses, in units of its usual error."""

    records: np.ndarray
    inputs: np.ndarray
    targets: np.ndarray


def new_events(count: int, width: int) -> Events:
    return Events(np.empty(count, EVENT), np.empty((count, width)), np.empty(count))


def input_names(seasons: tuple[float, ...], smoothers: int) -> list[str]:
    """Those that come before the known columns'."""
    phases = [f"phase in {season:g}" for season in seasons]
    profiles = [f"profile {number + 1}" for number in range(smoothers - LAST_SEASON)]
    return [*_FIXED_INPUTS, *phases, *profiles]


@rare_step
def describe(
    events: Events,
    event: int,
    experts: Experts,
    channels: Channels,
    seasons: np.ndarray,
    known: np.ndarray,
) -> None:
    """Fill in the model's row, from the event's record and its finished slot."""
    record: Any = events.records[event]
    origin, x = experts.origins[record.slot], experts.features[record.slot, PLAIN]
    row, centre = events.inputs[event], record.opinions[MODELLED]
    unit = 1 / record.scale if record.scale > 0 else math.nan
    knee = channels.notes[LOGARITHM]
    row[0], row[1] = math.log(record.steps), centre / knee if knee else math.nan
    row[2] = (centre - origin.latest[PLAIN]) * unit
    row[3] = (origin.smoothed[PLAIN] - centre) * unit
    row[4], row[5] = x[FIRST_LEVEL] * unit, x[PARTS - 1] * unit
    at = len(_FIXED_INPUTS)
    for season in seasons:
        row[at] = record.position % season
        at += 1
    for smoother in range(LAST_SEASON, len(experts.bank.smoothers)):
        row[at] = x[smoother * PARTS + CHANGE] * unit + row[3]
        at += 1
    for column in range(len(known)):
        row[at] = known[column]
        at += 1
        if channels.kinds[column] == NUMBER:
            first = experts.ridges[PLAIN].own + KNOWN_FEATURES * (channels.starts[column] - VIEWS)
            row[at] = x[first]
            at += 1
    target = (record.truth - centre) * unit
    events.targets[event] = (
        math.copysign(LARGEST_TARGET, target) if abs(target) > LARGEST_TARGET else target
    )

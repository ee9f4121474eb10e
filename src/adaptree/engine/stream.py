"""What the row loop keeps about the stream, for every model alike."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.effects import Effects, new_effects
from adaptree.engine.encoding import BUCKET_SIZE, BUCKETS, ENTRY
from adaptree.engine.missing import Gaps, new_gaps
from adaptree.engine.quantiles import Calibrator, new_calibrator
from adaptree.engine.ranges import new_ranges
from adaptree.engine.repeats import Repeats, new_repeats
from adaptree.engine.residuals import new_errors
from adaptree.engine.scaling import new_scales
from adaptree.engine.targets import new_history
from adaptree.inputs.kinds import CATEGORY, PARTS
from adaptree.simd.lanes import aligned_zeros
from adaptree.simd.vectors import padded

SAMPLE_ROWS = 32

# Only a model from format version 1 has rows to learn before it knows of delays. `input_clip` is
# where scaled inputs are cut off at the latest, or 0 for no such limit.
ROW_COUNTS = np.dtype(
    [(name, np.float64) for name in ("rows", "skipped", "weight", "largest")]
    + [
        (name, np.float64)
        for name in ("rows_until_delay_aware", "input_clip", "rows_without_ranges")
    ]
)

# The scaled prediction for the row at hand: the model's `own`, and what is `added` to it. Of that,
# the gaps give the `offset`, and the model learns the target less `subtracted_effects`.
GUESS = np.dtype(
    [(name, np.float64) for name in ("own", "added", "offset", "subtracted_effects")]
    + [(name, np.float64) for name in ("effect", "recurring")]
    + [(name, np.int64) for name in ("gappy", "is_kept")]
)


class Loop(NamedTuple):
    """What every model keeps about its stream."""

    scales: np.ndarray  # The target's, then each input's.
    errors: np.ndarray
    calibrator: Calibrator
    history: np.ndarray
    counts: np.ndarray
    categories: np.ndarray
    arrivals: np.ndarray  # How many categories each column has met.
    effects: Effects
    repeats: Repeats
    gaps: Gaps
    ranges: np.ndarray
    sample: np.ndarray  # A few recent rows, on which the inputs' importance is measured.
    kinds: np.ndarray
    roles: np.ndarray  # By place in x: 1 for the constant, NaN for an input, and 0 for padding.
    given: np.ndarray  # By place: the row's inputs, and NaN where there is none.
    raw: np.ndarray  # 1, then the row's inputs in the user's units, then zeros.
    x: np.ndarray  # The same, scaled.
    novelty: np.ndarray  # By place: 1 for an unknown input. Place 0 has the row's remoteness.
    guess: np.ndarray
    plain: bool  # Whether each column is one input.
    scaled: bool
    fixed_rate: bool
    long_tails: bool
    infers_floor: bool
    measures_delays: bool
    lowest: float  # The bounds of the target.
    highest: float

    def saved(self) -> dict[str, Any]:
        return {
            "scales": self.scales,
            "errors": self.errors,
            "calibrator": self.calibrator,
            "history": self.history,
            "tally": self.counts,
            "categories": self.categories,
            "arrivals": self.arrivals,
            "effects": self.effects,
            "repeats": self.repeats,
            "gaps": self.gaps,
            "ranges": self.ranges,
            "sample": self.sample,
        }


def new_loop(
    kinds: Sequence[int],
    scaled: bool,
    fixed_rate: bool,
    long_tails: bool,
    infers_floor: bool,
    has_effects: bool,
    measures_delays: bool,
    bounds: tuple[float, float],
) -> Loop:
    size = 1 + sum(len(PARTS[kind]) for kind in kinds)
    tables = sum(kind == CATEGORY for kind in kinds)
    roles, given, raw, x, novelty = aligned_zeros((5, padded(size)))
    roles[0], roles[1:size], given[:] = 1.0, np.nan, np.nan
    kind_codes = np.array(kinds, np.int64)
    roles.flags.writeable = kind_codes.flags.writeable = False  # So that a fleet shares them.
    return Loop(
        scales=new_scales(size, scaled),
        errors=new_errors(),
        calibrator=new_calibrator(len(x)),
        history=new_history(),
        counts=np.zeros(1, ROW_COUNTS),
        categories=np.zeros((tables, BUCKETS * BUCKET_SIZE), ENTRY),
        arrivals=np.zeros(tables),
        effects=new_effects(kinds if has_effects and scaled else ()),
        repeats=new_repeats(kinds if has_effects and scaled else ()),
        gaps=new_gaps(size - 1),
        ranges=new_ranges(len(kinds)),
        sample=np.full((SAMPLE_ROWS, len(kinds)), np.nan),
        kinds=kind_codes,
        roles=roles,
        given=given,
        raw=raw,
        x=x,
        novelty=novelty,
        guess=np.zeros(1, GUESS),
        plain=size == 1 + len(kinds),
        scaled=scaled,
        fixed_rate=fixed_rate,
        long_tails=long_tails,
        infers_floor=infers_floor,
        measures_delays=measures_delays,
        lowest=bounds[0],
        highest=bounds[1],
    )

"""The series that the smoothers follow: the target, its logarithm, and the known columns.

A number gives two channels: itself, and its distance from its mean, since heat and cold may both
raise a load. Text gives one for each of its first few values, of which missing may be one.
"""

import math
from typing import NamedTuple

import numpy as np

from adaptree.inputs.kinds import CATEGORY, NUMBER
from adaptree.simd.compiling import rare_step, step

PLAIN, LOGARITHM = range(2)
VIEWS = 2  # The target's channels. On the second, seasons and trends multiply.
CATEGORIES = 4
WIDTHS = {NUMBER: 2, CATEGORY: CATEGORIES}
KNEE = 0.01  # Below this share of the first target, the logarithm turns into a line through 0.
HUGE = 1e100  # Values are cut off here, so that their squares stay finite.


class Channels(NamedTuple):
    kinds: np.ndarray  # Of the known columns.
    starts: np.ndarray  # Each one's first channel, and then the number of channels.
    counts: np.ndarray  # By column: how many values it has had, or how many distinct ones.
    notes: np.ndarray  # By channel: a number's first value and its mean, or a text's value.

    def saved(self) -> dict[str, np.ndarray]:
        return {"counts": self.counts, "notes": self.notes}


def new_channels(kinds: tuple[int, ...]) -> Channels:
    starts = np.cumsum([VIEWS, *(WIDTHS[kind] for kind in kinds)])
    return Channels(np.array(kinds, np.int64), starts, np.zeros(len(kinds)), np.zeros(starts[-1]))


@rare_step
def observe(channels: Channels, target: float, known: np.ndarray) -> None:
    notes = channels.notes
    if notes[LOGARITHM] == 0:
        notes[LOGARITHM] = KNEE * abs(target)
    for column in range(len(known)):
        value, at, count = known[column], channels.starts[column], channels.counts[column]
        if channels.kinds[column] == CATEGORY:
            is_new = count < CATEGORIES
            for other in range(CATEGORIES):
                is_new = is_new and not (other < count and notes[at + other] == _code(value))
            if is_new:
                notes[at + max(int(count), 0)] = _code(value)
                channels.counts[column] += 1
        elif not math.isnan(value):
            if count == 0:
                notes[at] = value
            notes[at + 1] += (value - notes[at + 1]) / (count + 1)
            channels.counts[column] += 1


@rare_step
def encode(channels: Channels, target: float, known: np.ndarray, values: np.ndarray) -> None:
    """Each known channel starts at 0, which is the past that it has if it joins late."""
    notes = channels.notes
    values[PLAIN] = target
    values[LOGARITHM] = math.asinh(target / notes[LOGARITHM]) if notes[LOGARITHM] else 0.0
    for column in range(len(known)):
        value, at, count = known[column], channels.starts[column], channels.counts[column]
        if channels.kinds[column] == CATEGORY:
            for other in range(CATEGORIES):
                found = other < count and notes[at + other] == _code(value)
                values[at + other] = found - (other == 0 and count > 0)
        elif count == 0:
            values[at] = values[at + 1] = math.nan
        else:
            values[at], values[at + 1] = value - notes[at], abs(value - notes[at + 1])


@step
def from_logarithm(channels: Channels, value: float) -> float:
    return channels.notes[LOGARITHM] * math.sinh(min(max(value, -700.0), 700.0))


@step
def _code(value: float) -> float:
    return 0.0 if math.isnan(value) else value  # No text has the code 0.

"""What a model misses about each category, learned from its errors as random effects.

A category's few inputs cannot give each of hundreds of shops its own slope. So the prediction gets
a sum of *terms*. In each, a *key*, which is a category or a calendar day, picks a coefficient for a
factor. The coefficients are learned jointly, as by a Kalman filter with no covariances. Each term
also learns how far to shrink its own toward 0, so that a useless term adds nothing.

References
    Robinson (1991), That BLUP is a good thing: the estimation of random effects, Statistical
        Science 6(1).
    Duchi, Hazan and Singer (2011), Adaptive subgradient methods for online learning and stochastic
        optimization, JMLR 12.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.encoding import places_in_x
from adaptree.inputs.kinds import CATEGORY, DATETIME, NUMBER, PARTS
from adaptree.inputs.times import DAY
from adaptree.simd.compiling import rare_step, shared_step, step
from adaptree.simd.vectors import clamp

# A key's terms: a level, a level that soon forgets, a share of the prediction, a slope in each
# numeric column, and a level for each pair with an earlier key.
PARTNERS = 8  # Only so many keys have slopes and pairs, in so many columns, which bounds the time.
LEVEL, QUICK, SHARE, SLOPES, PAIRS, TERMS = 0, 1, 2, 3, 3 + PARTNERS, 3 + 2 * PARTNERS
SLOW_FADE, QUICK_FADE = 0.9995, 0.8  # What a coefficient keeps of its evidence, at each use.
QUICK_DELAY = 100.0  # At this delay the quick levels count half.
BARELY_KNOWN = 1.5  # A key younger than so many delays has learned most of its effect within one.
LARGEST_FACTOR = 2.0  # In standard deviations, for a share. Slopes go twice as far.

PRIOR = 0.05  # The variance of a row's terms together at the start, as a share of the noise.
SHRINK_RATE, PACE_FADE = 0.3, 0.9995  # Of the steps in a term's shrinkage.
FIRST_PACE, LEAST_PACE = 1e-3, 1e-12
LEAST_SHRINKAGE, MOST_SHRINKAGE = 1e-5, 30.0
NOISE_RATE, NOISE_FLOOR = 0.01, 1e-12
_CATEGORY_WIDTH = len(PARTS[CATEGORY])

# A key's coefficients are hashed into buckets, where a new one displaces the least known.
BUCKETS, BUCKET_SIZE = 4096, 4
# A coefficient is `total / (evidence + its term's shrinkage)`. It was `born` after so many rows.
ENTRY = np.dtype([(name, np.float32) for name in ("tag", "evidence", "total", "born")])
TUNING = np.dtype([(name, np.float64) for name in ("shrinkage", "pace")])
# `partner` is the place in x of a slope's input or of a level's category, or a pair's other column.
# From `place` on they are scratch.
TERM = np.dtype(
    [(name, np.int64) for name in ("key", "slot", "column", "partner", "place")]
    + [(name, np.float64) for name in ("tag", "factor", "variance", "part")]
)


class Effects(NamedTuple):
    entries: np.ndarray  # By key and place.
    tuning: np.ndarray  # By key and slot.
    noise: np.ndarray  # The recent mean squared error, and the count of rows.
    terms: np.ndarray

    def saved(self) -> dict[str, Any]:
        return {"entries": self.entries, "tuning": self.tuning, "noise": self.noise}


def new_effects(kinds: Sequence[int]) -> Effects:
    keys = [column for column, kind in enumerate(kinds) if kind in (CATEGORY, DATETIME)]
    places = places_in_x(kinds).tolist()
    numbers = [place for place, kind in zip(places, kinds, strict=True) if kind == NUMBER]
    terms = []
    for key, column in enumerate(keys):
        first_input = places[column] if kinds[column] == CATEGORY else 0
        slots = [(LEVEL, first_input), (QUICK, 0), (SHARE, 0)]
        if key < PARTNERS:
            slots += [*enumerate(numbers[:PARTNERS], SLOPES), *enumerate(keys[:key], PAIRS)]
        terms += [(key, slot, column, partner, 0, 0, 0, 0, 0) for slot, partner in slots]
    tuning = np.zeros((len(keys), TERMS), TUNING)
    tuning["shrinkage"], tuning["pace"] = 1.0, FIRST_PACE
    entries = np.zeros((len(keys), BUCKETS * BUCKET_SIZE), ENTRY)
    return Effects(entries, tuning, np.zeros(2), np.array(terms, TERM))


@shared_step
def sum_effects(
    effects: Effects,
    kinds: np.ndarray,
    X: np.ndarray,
    row: int,
    x: np.ndarray,
    prediction: float,
    delay: float,
) -> float:
    """What the row's keys add to a scaled prediction."""
    found, scale = 0.0, len(effects.terms) / PRIOR
    for index in range(len(effects.terms)):
        term = effects.terms[index]
        code, term.factor = _hash(kinds, X, row, term.column), 1.0
        if term.slot >= PAIRS:
            other = _hash(kinds, X, row, term.partner)
            code = mix(mix(code) ^ other) if code and other else 0
        elif term.slot >= SLOPES:
            term.factor = clamp(x[term.partner], 2 * LARGEST_FACTOR)
        elif term.slot == SHARE:
            term.factor = clamp(prediction, LARGEST_FACTOR)
        term.factor *= code != 0
        # A key's terms lie side by side, so that they share lines of the cache.
        term.tag = (code >> 40 & 0x7FFFF) * 32 + term.slot + 1
        term.place = _find(effects.entries, term.key, (code + term.slot) % BUCKETS, term.tag)
        entry = effects.entries[term.key, term.place]
        known = entry.tag == term.tag
        shrinkage = scale * effects.tuning[term.key, term.slot].shrinkage
        term.variance = 1 / (known * entry.evidence + shrinkage)
        term.part = known * entry.total * term.variance * term.factor
        found += term.part / (1 + delay / QUICK_DELAY) if term.slot == QUICK else term.part
    return found


@rare_step
def hide_recent(effects: Effects, delay: float, x: np.ndarray, novelty: np.ndarray) -> float:
    """What the row last summed would have lacked at this delay, its keys being new since then.

    In x, the inputs of such a category are set to 0, and become novel.
    """
    lacking, then = 0.0, effects.noise[1] - BARELY_KNOWN * delay
    for index in range(len(effects.terms)):
        term = effects.terms[index]
        if effects.entries[term.key, term.place].born >= then:
            lacking += term.part
            for place in range(_CATEGORY_WIDTH if term.slot == LEVEL and term.partner else 0):
                x[term.partner + place] = 0.0
                novelty[term.partner + place] = 1.0
        elif term.slot == QUICK:
            lacking += term.part * delay / (QUICK_DELAY + delay)
    return lacking


@shared_step
def learn_effects(effects: Effects, residual: float, weight: float) -> None:
    """Learn the model's own scaled error on the row last summed."""
    error, spread, scale = residual, 1 / weight, len(effects.terms) / PRIOR
    for index in range(len(effects.terms)):
        term = effects.terms[index]
        error, spread = error - term.part, spread + term.variance * term.factor**2
    noise, rows = effects.noise[0], effects.noise[1]
    noise += max(3 / (rows + 3), NOISE_RATE) * (error * error / spread - noise)
    effects.noise[0], effects.noise[1] = noise, rows + 1
    surprise = error / max(noise * spread, NOISE_FLOOR)
    for index in range(len(effects.terms)):
        term = effects.terms[index]
        if term.factor == 0:
            continue
        entry, tuning = effects.entries[term.key, term.place], effects.tuning[term.key, term.slot]
        fade = (QUICK_FADE if term.slot == QUICK else SLOW_FADE) * (entry.tag == term.tag)
        gain = term.factor / max(spread - term.variance * term.factor**2, 1 / weight)
        entry.evidence = fade * entry.evidence + gain * term.factor
        entry.total = fade * entry.total + gain * (error + term.part)
        entry.tag, entry.born = term.tag, entry.born if fade else rows
        # A step of AdaGrad on the logarithm: shrink less if more of this part would have helped.
        slope = surprise * term.part * term.variance * scale * tuning.shrinkage
        tuning.pace = max(PACE_FADE * tuning.pace + slope * slope, LEAST_PACE)
        half = SHRINK_RATE / 2 * slope / math.sqrt(tuning.pace)
        shrinkage = tuning.shrinkage * (1 - half) / (1 + half)
        tuning.shrinkage = min(max(shrinkage, LEAST_SHRINKAGE), MOST_SHRINKAGE)


@step
def _hash(kinds: np.ndarray, X: np.ndarray, row: int, column: int) -> int:
    """0 for a missing key."""
    value = X[row, column]
    if math.isnan(value):
        return 0
    return mix(int(value if kinds[column] == CATEGORY else np.floor(value / DAY)))


@step
def mix(code: int) -> int:
    """60 bits, and never 0. It is unsigned within, since only then may a product overflow."""
    product = np.uint64(code) * np.uint64(0x2545F4914F6CDD1D)
    return np.int64((product ^ product >> np.uint64(32)) >> np.uint64(4)).item() + 1


@step
def _find(entries: np.ndarray, key: int, bucket: int, tag: float) -> int:
    """The place of a coefficient, or else of the one that it would displace."""
    start = least = bucket * BUCKET_SIZE
    for place in range(start, start + BUCKET_SIZE):
        if entries[key, place].tag == tag:
            return place
        if entries[key, place].evidence < entries[key, least].evidence:
            least = place
    return least

"""Adding the effects of a row's categories and recurring numbers to a model's own prediction."""

import numpy as np

from adaptree.engine.effects import learn_effects, sum_effects
from adaptree.engine.repeats import learn_repeats, sum_repeats
from adaptree.engine.residuals import effect_weight, follow_effect
from adaptree.engine.stream import Loop
from adaptree.simd.compiling import step

# The model need not learn what the effects explain. Left a little, it still anchors their sum.
CEDED = 0.9


@step
def add_corrections(loop: Loop, X: np.ndarray, row: int, delay: float) -> None:
    """Finish the loop's guess, whose own part and offset are filled in."""
    guess, added = loop.guess[0], 0.0
    if len(loop.effects.terms):
        guess.effect = sum_effects(loop.effects, loop.kinds, X, row, loop.x, guess.own, delay)
        added = effect_weight(loop.errors[0]) * guess.effect
    guess.ceded = guess.offset + CEDED * added
    guess.recurring = sum_repeats(loop.repeats, X, row, int(loop.counts[0].rows))
    guess.added = guess.offset + added + guess.recurring


@step
def learn_corrections(loop: Loop, X: np.ndarray, row: int, target: float, weight: float) -> None:
    guess, errors, rows = loop.guess[0], loop.errors[0], int(loop.counts[0].rows)
    error = target - guess.own - guess.added
    learn_repeats(loop.repeats, X, row, rows, error, errors.size, weight)
    if len(loop.effects.terms):
        follow_effect(errors, guess.effect, target - guess.offset - guess.own)
        learn_effects(loop.effects, target - guess.offset - guess.own, weight)

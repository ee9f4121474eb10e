"""What a forecaster has found, and how its own past forecasts did."""

from typing import Any, NamedTuple

import numpy as np

from adaptree.forecaster.clock import Clock
from adaptree.forecaster.seasons import Seasons
from adaptree.forecaster.state import State

LEAST_GAIN = 0.02  # A season helps if it lowers the best smoother's error by this share.


class Summary(NamedTuple):
    """The errors are recent mean absolute ones, by step of the horizon: NaN until one is tested."""

    step: str | None  # None if the times are plain numbers, or there are none.
    opening: str | None  # The open days and hours, if some are closed.
    seasons: Seasons  # All that are tried.
    helpful_seasons: Seasons
    latest: Any  # The latest time that had a target, or None.
    gaps: int  # Open steps without a value, between the first value and the last.
    error: np.ndarray
    last_season_error: np.ndarray  # Of repeating the shortest season, or else the last value.


def summarise(clock: Clock, state: State, latest: float) -> Summary:
    progress, scores = state.tracker.progress[0], state.mixer.scores
    last = progress["open_position"] if progress["open_weight"] else progress["last"]
    steps = progress["seen"] + (progress["open_weight"] > 0)
    gaps = int(last - progress["first"] + 1 - steps) if progress["seen"] else 0
    errors = (np.where(scores["tests"], scores[name], np.nan) for name in ("error", "last_season"))
    step = str(clock.step) if clock.dated else None
    time = clock.show(np.array([latest]))[0] if steps else None
    seasons = state.seasons, _helpful(state)
    return Summary(step, clock.describe_opening(), *seasons, time, gaps, *errors)


def _helpful(state: State) -> Seasons:
    experts = state.tracker.experts
    lengths = experts.bank.smoothers["season"]
    gains = []
    for weights in experts.weights:
        losses = (weights.tests @ weights.losses).reshape(len(lengths), -1).min(axis=1)
        best = [(losses[lengths == n].min(), losses[lengths < n].min()) for n in state.seasons]
        gains.append([own < (1 - LEAST_GAIN) * shorter for own, shorter in best])
    return tuple(n for n, *helps in zip(state.seasons, *gains, strict=True) if any(helps))

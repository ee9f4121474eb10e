"""The second kernel: it mixes the opinions by band of steps, and gives the quantiles."""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.forecaster.events import ANSWER, MODELLED, REPEATED, TEST
from adaptree.forecaster.intervals import (
    PHASES,
    Intervals,
    band_size,
    discount,
    factor,
    new_intervals,
    quantile,
    record,
)
from adaptree.forecaster.weights import (
    Weights,
    combine,
    is_time_to_reweigh,
    new_weights,
    reweigh,
    score,
    start_afresh,
)
from adaptree.simd.compiling import Kernel, rare_step, step

LOSS_RATE, SHARPNESS = 0.002, 15.0
SCORE_RATE = 0.001

SCORES = np.dtype([(name, np.float64) for name in ("tests", "error", "square", "last_season")])


class Mixer(NamedTuple):
    weights: Weights
    intervals: Intervals
    scores: np.ndarray  # By step: recent mean errors.
    issued: np.ndarray  # By slot: the weights at the time of its forecast, and the expected error.
    steps: np.ndarray  # How many have been closed.
    band_ends: np.ndarray
    season: float

    def saved(self) -> dict[str, Any]:
        return dict(zip(self._fields[:-2], self, strict=False))


def new_mixer(band_ends: np.ndarray, season: float) -> Mixer:
    bands, horizon, opinions = len(band_ends), band_ends[-1], MODELLED + 1
    return Mixer(
        weights=new_weights(bands, opinions, LOSS_RATE, SHARPNESS),
        intervals=new_intervals(bands, horizon),
        scores=np.zeros(horizon, SCORES),
        issued=np.zeros((band_ends.sum(), opinions + 1)),
        steps=np.zeros(1),
        band_ends=band_ends,
        season=float(season),
    )


def _mix(
    mixer: Mixer,
    records: np.ndarray,
    corrections: np.ndarray,
    levels: np.ndarray,
    predictions: np.ndarray,
    quantiles: np.ndarray,
) -> None:
    """`corrections` are the inner model's predictions, one for each event."""
    bands = len(mixer.band_ends)
    for number in range(len(records)):
        event = records[number]
        if event.kind == ANSWER:
            event.opinions[MODELLED] += event.scale * corrections[number]
            predictions[event.row] = _answer(mixer, event, levels, quantiles[event.row])
        elif event.kind == TEST:
            if not math.isnan(event.truth):
                event.opinions[MODELLED] += event.scale * corrections[number]
                _test(mixer, event)
            if event.band == bands - 1:
                mixer.steps[0] += 1
                if event.afresh:
                    _start_afresh(mixer)
                if is_time_to_reweigh(mixer.steps[0]):
                    reweigh(mixer.weights, mixer.band_ends)
                for other in range(number + 1 - bands, number + 1):
                    _issue(mixer, records[other])


mix = Kernel(_mix, "Forecaster_mixer")


@rare_step
def _answer(mixer: Mixer, event: Any, levels: np.ndarray, quantiles: np.ndarray) -> float:
    band, intervals = event.band, mixer.intervals
    prediction = max(combine(mixer.weights.values[band], event.opinions), event.floor)
    size = _expected_error(mixer, band, event.steps, event.position)
    for place in range(len(levels)):
        if size < math.inf:
            away = size * quantile(intervals, band, event.steps, levels[place])
        else:
            away = 0.0 if levels[place] == 0.5 else math.copysign(size, levels[place] - 0.5)
        quantiles[place] = max(prediction + away, event.floor)
    return prediction


@rare_step
def _test(mixer: Mixer, event: Any) -> None:
    issued, band = mixer.issued[event.slot], event.band
    error = event.truth - max(combine(issued, event.opinions), event.floor)
    score(mixer.weights, band, event.opinions, event.truth)
    phase = _phase(mixer, event.position)
    record(mixer.intervals, band, event.steps, phase, error, issued[MODELLED + 1])

    scores = mixer.scores[min(event.steps, len(mixer.scores)) - 1]
    scores.tests += 1
    # The steps of a band take turns to be tested, and their means should span the same time.
    width = mixer.band_ends[band] - (mixer.band_ends[band - 1] if band else 0)
    rate = max(2 / (scores.tests + 1), min(width * SCORE_RATE, 0.1))
    scores.error += rate * (abs(error) - scores.error)
    scores.square += rate * (error * error - scores.square)
    scores.last_season += rate * (abs(event.truth - event.opinions[REPEATED]) - scores.last_season)


@rare_step
def _start_afresh(mixer: Mixer) -> None:
    start_afresh(mixer.weights)
    discount(mixer.intervals)
    for steps in range(len(mixer.scores)):
        mixer.scores[steps].tests = 0


@step
def _issue(mixer: Mixer, event: Any) -> None:
    issued = mixer.issued[event.slot]
    for opinion in range(MODELLED + 1):
        issued[opinion] = mixer.weights.values[event.band, opinion]
    issued[MODELLED + 1] = _expected_error(mixer, event.band, event.next_steps, event.next_position)


@rare_step
def _expected_error(mixer: Mixer, band: int, steps: int, position: int) -> float:
    size = band_size(mixer.intervals, band, mixer.band_ends)
    return size * factor(mixer.intervals, steps, _phase(mixer, position))


@step
def _phase(mixer: Mixer, position: int) -> int:
    return min(int(position % mixer.season * min(PHASES / mixer.season, 1.0)), PHASES - 1)

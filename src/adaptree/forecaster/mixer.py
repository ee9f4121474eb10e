"""The second kernel: it combines the experts' forecasts by band of steps, and gives the quantiles.

A weight is an inverse power of the expert's recent absolute error. The quantiles are empirical ones
of past errors, each divided by the size that was expected of it.

Absolute errors favour 0, or the last value, for a series that is mostly 0. So the forecast of an
intermittent series gives way to its smoothed mean, unless its own squared error is the smaller.

References:
    Bates and Granger (1969), The combination of forecasts.
    Croston (1972), Forecasting and stock control for intermittent demands.
    Williams and Goodman (1971), A simple method for the construction of empirical confidence
    limits for economic forecasts.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.simd.compiling import rare_step, step

# A forecast for one of the caller's rows, and an earlier forecast whose truth has come, with NaN
# for that if the step was a gap.
ANSWER, TEST = range(2)

# The experts: seasonal naive, the smoothers and the regression in both transforms, and the model.
SEASONAL_NAIVE, SMOOTHED, CORRECTED, MODELLED = 0, 1, 3, 5
EVENT = np.dtype(
    [(name, np.int64) for name in ("kind", "row", "band", "slot", "steps", "position")]
    # Of the forecast that takes a tested one's slot, and whether the first season has just ended.
    + [(name, np.int64) for name in ("next_steps", "next_position", "restart")]
    + [("model_row", np.int64)]
    + [(name, np.float64) for name in ("truth", "scale", "floor")]
    # The target of the step just closed, and whether it was at an intermittent series' baseline.
    + [(name, np.float64) for name in ("closed", "at_baseline", "baseline")]
    + [("forecasts", np.float64, MODELLED + 1)]
)

LOSS_SCALE_RATE = 0.01
LARGEST_LOSS = 3.0  # One test counts for at most this many typical ones.
POOLING = 20.0  # A band's record counts as much as all bands' after so many tests for each step.

BINS, BIN_WIDTH, KNEE = 128, 0.1, 0.25  # Even in asinh(ratio / KNEE): up to 75 expected sizes.
PHASES = 24
SIZE_RATE, FACTOR_RATE = 0.02, 0.01
LARGEST_RATIO = 5.0  # One error counts for at most so many expected ones in a size or a factor.
LONG_RATE = 0.001  # Of a band's long-run size.
SHOCK_RATE, SHOCK_RATIO = 0.3, 2.5  # No size is below the very latest errors' over this ratio.
MEMORY = 4000.0  # Tests, over which a histogram forgets.
FEWEST = 3  # Tests, before a band's own size is used.
PRIOR_TESTS = 10.0  # The weight of what is assumed before there are tests.

_EDGES = KNEE * np.sinh(BIN_WIDTH * (np.arange(BINS + 1) - BINS / 2))
# Student's t with 2 degrees of freedom, whose tails allow for a size that is itself a guess.
_PRIOR = np.diff(_EDGES / np.sqrt(2 + _EDGES**2)) / 2

LOSS_RATE, POWER = 0.002, 15.0
SCORE_RATE = 0.001

SCORES = np.dtype([(name, np.float64) for name in ("tests", "error", "square", "last_season")])

MEAN_RATE, SQUARES_RATE = 0.01, 0.005
INTERMITTENT = 0.45, 0.55  # The shares of steps at the baseline over which a series becomes that.
# The experts get half the weight if their squared error is this share of the mean's.
BREAK_EVEN, MEAN_POWER = 0.95, 20.0
PRIOR_TOTAL = 10.0  # Steps, in which forecasts are assumed to have added up to the truth.

DEMAND = np.dtype(
    # The targets' mean, and their share at the baseline.
    [(name, np.float64) for name in ("mean", "baseline_share")]
    # Recent sums of the next step's forecast over the baseline: all, and where the truth was at it.
    + [(name, np.float64) for name in ("excess", "false_excess")]
    + [(name, np.float64) for name in ("forecasts", "truths")]
    + [("paused", np.float64)]  # Whether the next step is left out of all this, and of the shock.
)
# What turns the experts' combination into a forecast. All 0 leave it as it is.
ADJUSTMENT = np.dtype(
    [(name, np.float64) for name in ("intermittence", "mean", "squares", "mean_squares", "uplift")]
)


class Weights(NamedTuple):
    losses: np.ndarray  # (bands, experts): recent errors, over the typical one.
    tests: np.ndarray  # By band.
    sizes: np.ndarray  # By band: the typical error.
    values: np.ndarray  # (bands, experts). Each row sums to 1.
    logs: np.ndarray  # Scratch, with one more row for all bands together.
    rate: float  # At which losses are forgotten.
    power: float  # A weight is the loss to minus this power, once there are many tests.

    def saved(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in ("losses", "tests", "sizes", "values")}


def new_weights(bands: int, experts: int, rate: float, power: float) -> Weights:
    losses, values = np.zeros((bands, experts)), np.full((bands, experts), 1 / experts)
    logs = np.zeros((bands + 1, experts))
    return Weights(losses, np.zeros(bands), np.zeros(bands), values, logs, rate, power)


@rare_step
def score(weights: Weights, band: int, forecasts: np.ndarray, truth: float) -> None:
    total = 0.0
    for expert in range(len(forecasts)):
        total += abs(truth - forecasts[expert])
    if total == 0:
        return
    weights.tests[band] += 1
    tests, mean = weights.tests[band], total / len(forecasts)
    weights.sizes[band] += max(1 / tests, LOSS_SCALE_RATE) * (mean - weights.sizes[band])
    unit, losses = 1 / max(weights.sizes[band], mean / LARGEST_LOSS), weights.losses[band]
    rate = max(2 / (tests + 1), weights.rate)  # The first tests say least about what comes.
    for expert in range(len(forecasts)):
        losses[expert] += rate * (abs(truth - forecasts[expert]) * unit - losses[expert])


@rare_step
def update_weights(weights: Weights, band_ends: np.ndarray) -> None:
    """Each band's log losses are shrunk toward those of all bands. Few tests give even weights."""
    bands, experts = weights.losses.shape
    logs, tests = weights.logs, 0.0
    for expert in range(experts):
        logs[bands, expert] = 0.0
    for band in range(bands):
        tests += weights.tests[band]
        for expert in range(experts):
            logs[band, expert] = math.log(weights.losses[band, expert] + 1e-9)
            logs[bands, expert] += weights.tests[band] * logs[band, expert]
    power = weights.power * min(math.sqrt(weights.tests[0]) / 15, 1.0)
    for band in range(bands):
        own = weights.tests[band] / (weights.tests[band] + POOLING * band_ends[band])
        least, total = math.inf, 0.0
        for expert in range(experts):
            shared = logs[bands, expert] / max(tests, 1.0)
            logs[band, expert] = shared + own * (logs[band, expert] - shared)
            least = min(least, logs[band, expert])
        for expert in range(experts):
            weights.values[band, expert] = math.exp(power * (least - logs[band, expert]))
            total += weights.values[band, expert]
        for expert in range(experts):
            weights.values[band, expert] /= total


@rare_step
def restart_weights(weights: Weights) -> None:
    """Let the next tests outweigh all earlier ones."""
    for band in range(len(weights.tests)):
        weights.tests[band] = min(weights.tests[band], 1.0)


@rare_step
def combine(weights: np.ndarray, forecasts: np.ndarray) -> float:
    """Measured from the first expert, so that equal ones give just that."""
    total = 0.0
    for expert in range(1, len(forecasts)):
        total += weights[expert] * (forecasts[expert] - forecasts[0])
    return forecasts[0] + total


@step
def are_weights_due(steps: float) -> bool:
    """It is costly, and after the first tests the weights move slowly."""
    return steps < 200 or steps % 8 == 0


class Intervals(NamedTuple):
    """For each band, a histogram of errors over the size that was expected of them.

    That size is the band's recent one, times a factor for the step and one for the season's phase.
    """

    tests: np.ndarray  # By band.
    sizes: np.ndarray  # By band.
    histograms: np.ndarray  # (bands, BINS), each with the sum 1.
    ranked: np.ndarray  # By band: how many errors its histogram has had.
    factors: np.ndarray  # (steps and then phases, 2): each one's tests, and its factor less 1.
    long_sizes: np.ndarray  # By band.
    runs: np.ndarray  # By band: how many errors in a row have been outliers.
    shock: np.ndarray  # The size of the first band's very latest errors.

    def saved(self) -> dict[str, np.ndarray]:
        return self._asdict()


def new_intervals(bands: int, horizon: int) -> Intervals:
    tests, sizes, ranked, long_sizes, runs = np.zeros((5, bands))
    histograms, factors = np.zeros((bands, BINS)), np.zeros((horizon + PHASES, 2))
    return Intervals(tests, sizes, histograms, ranked, factors, long_sizes, runs, np.zeros(1))


@rare_step
def reset_intervals(intervals: Intervals) -> None:
    """Forget all but a rough size of the first step's error."""
    for band in range(len(intervals.tests)):
        intervals.tests[band] = 0 if band else min(intervals.tests[band], FEWEST)
        intervals.ranked[band] = 0
    intervals.shock[0] = 0.0


@rare_step
def band_scale(intervals: Intervals, band: int, band_ends: np.ndarray) -> float:
    """A band with few tests is shrunk toward the one before, scaled as for a random walk."""
    size = intervals.sizes[0] if intervals.tests[0] >= FEWEST else math.inf
    for later in range(1, band + 1):
        size *= math.sqrt(band_ends[later] / band_ends[later - 1])
        own = intervals.tests[later] / (intervals.tests[later] + FEWEST)
        size += own * (intervals.sizes[later] - size) if size < math.inf else 0.0
    return max(size, intervals.shock[0] / SHOCK_RATIO)


@step
def scale_factor(intervals: Intervals, steps: int, phase: int) -> float:
    horizon = len(intervals.factors) - PHASES
    beyond = math.sqrt(max(steps / horizon, 1.0))
    own = 1 + intervals.factors[min(steps, horizon) - 1, 1]
    return beyond * own * (1 + intervals.factors[horizon + phase, 1])


@rare_step
def record_error(
    intervals: Intervals, band: int, steps: int, phase: int, error: float, expected: float
) -> None:
    """`expected` is the size that the error was given at the time of the forecast."""
    horizon, size = len(intervals.factors) - PHASES, intervals.sizes[band]
    # A run of outliers is one event, and counts once in the histogram and the factors.
    is_outlier = abs(error) > LARGEST_RATIO * max(size, expected) > 0
    intervals.runs[band] = (intervals.runs[band] + 1) * is_outlier
    is_new = intervals.runs[band] <= 1
    if is_new and 0 < expected < math.inf:
        intervals.ranked[band] += 1
        rate = max(2 / (intervals.ranked[band] + 1), 1 / MEMORY)
        place = math.asinh(min(max(error / expected, -1e9), 1e9) / KNEE) / BIN_WIDTH + BINS / 2
        for other in range(BINS):
            intervals.histograms[band, other] *= 1 - rate
        intervals.histograms[band, min(max(int(place), 0), BINS - 1)] += rate
    if is_new and size > 0 and intervals.tests[band] >= PRIOR_TESTS:
        ratio = min(abs(error) / size, 2 * LARGEST_RATIO)
        for row in min(steps, horizon) - 1, horizon + phase:
            intervals.factors[row, 0] += 1
            rate = max(1 / (intervals.factors[row, 0] + 4 * PRIOR_TESTS), FACTOR_RATE)
            intervals.factors[row, 1] += rate * (max(ratio, 0.05) - 1 - intervals.factors[row, 1])
    intervals.tests[band] += 1
    # After a long calm, only the long-run size lets the recent one recover.
    long_size, rate = intervals.long_sizes[band], 2 / (intervals.tests[band] + 1)
    counted = abs(error)
    if size > 0 and intervals.tests[band] > PRIOR_TESTS:
        counted = min(counted, LARGEST_RATIO * max(size, long_size))
    intervals.sizes[band] += max(rate, SIZE_RATE) * (counted - size)
    intervals.long_sizes[band] += max(rate, LONG_RATE) * (counted - long_size)


@rare_step
def quantile(intervals: Intervals, band: int, steps: int, level: float) -> float:
    """Of an error over its expected size.

    Tests of overlapping spans tell less than their number. While they are few, the histogram is
    mixed with the prior and with its own mirror image, since a few errors on one side are no skew.
    """
    tests, histogram = intervals.ranked[band] / math.sqrt(steps), intervals.histograms[band]
    own = tests / (tests + PRIOR_TESTS)
    mirrored = 0.5 / (1 + tests / (5 * PRIOR_TESTS))
    below = 0.0
    for place in range(BINS):
        share = histogram[place] + mirrored * (histogram[BINS - 1 - place] - histogram[place])
        share = _PRIOR[place] + own * (share - _PRIOR[place])
        if below + share >= level:
            return _EDGES[place] + (level - below) / share * (_EDGES[place + 1] - _EDGES[place])
        below += share
    return _EDGES[BINS]


class Mixer(NamedTuple):
    weights: Weights
    intervals: Intervals
    scores: np.ndarray  # By step: recent mean errors.
    issued: np.ndarray  # By slot: the weights at the time of its forecast, and the expected error.
    steps: np.ndarray  # How many have been closed.
    demand: np.ndarray
    squares: np.ndarray  # (bands, 2): recent sums of squared errors, the experts' and the mean's.
    adjustments: np.ndarray  # By slot. The last is for answers.
    band_ends: np.ndarray
    season: float
    sums: bool  # Whether forecasts should add up to true totals.

    def saved(self) -> dict[str, Any]:
        return dict(zip(self._fields[:-3], self, strict=False))


def new_mixer(band_ends: np.ndarray, season: float, sums: bool) -> Mixer:
    bands, horizon, experts = len(band_ends), band_ends[-1], MODELLED + 1
    return Mixer(
        weights=new_weights(bands, experts, LOSS_RATE, POWER),
        intervals=new_intervals(bands, horizon),
        scores=np.zeros(horizon, SCORES),
        issued=np.zeros((band_ends.sum(), experts + 1)),
        steps=np.zeros(1),
        demand=np.zeros(1, DEMAND),
        squares=np.zeros((bands, 2)),
        adjustments=np.zeros(band_ends.sum() + 1, ADJUSTMENT),
        band_ends=band_ends,
        season=float(season),
        sums=sums,
    )


@step
def mix_events(
    mixer: Mixer,
    records: np.ndarray,
    corrections: np.ndarray,
    levels: np.ndarray,
    predictions: np.ndarray,
    quantiles: np.ndarray,
) -> None:
    """`corrections` are the inner model's predictions, if there is one."""
    bands = len(mixer.band_ends)
    for number in range(len(records)):
        event = records[number]
        if len(corrections) and event.model_row >= 0:
            event.forecasts[MODELLED] += event.scale * corrections[event.model_row]
        if event.kind == ANSWER:
            predictions[event.row] = _answer(mixer, event, levels, quantiles[event.row])
            continue
        if not math.isnan(event.truth):
            _test(mixer, event)
        if event.band == bands - 1:
            mixer.steps[0] += 1
            _follow_demand(mixer, event)
            if event.restart:
                _restart(mixer)
            if are_weights_due(mixer.steps[0]):
                update_weights(mixer.weights, mixer.band_ends)
            for other in range(number + 1 - bands, number + 1):
                _issue(mixer, records[other])


@step
def _follow_demand(mixer: Mixer, event: Any) -> None:
    demand, rate = mixer.demand[0], max(1 / mixer.steps[0], MEAN_RATE)
    if not demand.paused:
        demand.mean += rate * (event.closed - demand.mean)
        demand.baseline_share += rate * (event.at_baseline - demand.baseline_share)
    demand.paused = 0.0


@rare_step
def _set_adjustment(mixer: Mixer, slot: int, band: int) -> None:
    demand, adjustment = mixer.demand[0], mixer.adjustments[slot]
    share = (demand.baseline_share - INTERMITTENT[0]) / (INTERMITTENT[1] - INTERMITTENT[0])
    share = min(max(share, 0.0), 1.0)
    adjustment.intermittence = share * min(mixer.intervals.tests[0] / PRIOR_TESTS, 1.0)
    adjustment.mean, adjustment.uplift = demand.mean, 0.0
    # The first band's tests come soonest.
    adjustment.squares = mixer.squares[band, 0] + mixer.squares[0, 0]
    adjustment.mean_squares = mixer.squares[band, 1] + mixer.squares[0, 1]
    if mixer.sums and demand.mean > 0 and demand.forecasts >= 0:
        uplift = (demand.truths - demand.forecasts) / (demand.forecasts + PRIOR_TOTAL * demand.mean)
        adjustment.uplift = min(max(uplift, -0.5), 1.0)


@rare_step
def _toward_mean(adjustment: Any, combined: float) -> float:
    away = adjustment.mean - combined
    if adjustment.intermittence == 0 or away == 0:
        return combined
    # The present disagreement counts against the experts, which settles the first sale of all.
    odds = BREAK_EVEN * adjustment.mean_squares / (adjustment.squares + 2 * away * away + 1e-300)
    return combined + adjustment.intermittence * away / (1 + min(odds, 1e9) ** MEAN_POWER)


@rare_step
def _answer(mixer: Mixer, event: Any, levels: np.ndarray, quantiles: np.ndarray) -> float:
    band, demand, adjustment = event.band, mixer.demand[0], mixer.adjustments[event.slot]
    _set_adjustment(mixer, event.slot, band)
    combined = max(combine(mixer.weights.values[band], event.forecasts), event.floor)
    prediction = max(_toward_mean(adjustment, combined * (1 + adjustment.uplift)), event.floor)
    size = _expected_error(mixer, band, event.steps, event.position)
    for place in range(len(levels)):
        level = levels[place]
        if size < math.inf:
            away = size * quantile(mixer.intervals, band, event.steps, level)
        else:
            away = 0.0 if level == 0.5 else math.copysign(size, level - 0.5)
        value = prediction + away
        # A histogram has no point mass at the baseline, and a mean may lie beyond most targets.
        if adjustment.intermittence > 0 and level > 0.5:
            value = max(value, prediction)
        elif adjustment.intermittence > 0:
            is_baseline = demand.false_excess > level * demand.excess
            value = min(value, prediction, event.baseline if is_baseline else math.inf)
        quantiles[place] = max(value, event.floor)
    return prediction


@rare_step
def _test(mixer: Mixer, event: Any) -> None:
    issued, band, adjustment = mixer.issued[event.slot], event.band, mixer.adjustments[event.slot]
    combined = max(combine(issued, event.forecasts), event.floor)
    scaled, demand, keep = combined * (1 + adjustment.uplift), mixer.demand[0], 1 - SQUARES_RATE
    prediction = max(_toward_mean(adjustment, scaled), event.floor)
    error = event.truth - prediction
    if not demand.paused:
        mixer.squares[band, 0] = keep * mixer.squares[band, 0] + (event.truth - scaled) ** 2
        mixer.squares[band, 1] = (
            keep * mixer.squares[band, 1] + (event.truth - adjustment.mean) ** 2
        )
    if band == 0 and not demand.paused:
        excess = max(prediction - event.baseline, 0.0)
        demand.excess = keep * demand.excess + excess
        demand.false_excess = keep * demand.false_excess + excess * (event.truth <= event.baseline)
        demand.forecasts = keep * demand.forecasts + combined
        demand.truths = keep * demand.truths + event.truth
        mixer.intervals.shock[0] += SHOCK_RATE * (abs(error) - mixer.intervals.shock[0])
    score(mixer.weights, band, event.forecasts, event.truth)
    phase = _phase(mixer, event.position)
    record_error(mixer.intervals, band, event.steps, phase, error, issued[MODELLED + 1])

    scores = mixer.scores[min(event.steps, len(mixer.scores)) - 1]
    scores.tests += 1
    # The steps of a band take turns to be tested, and their means should span the same time.
    width = mixer.band_ends[band] - (mixer.band_ends[band - 1] if band else 0)
    rate = max(2 / (scores.tests + 1), min(width * SCORE_RATE, 0.1))
    scores.error += rate * (abs(error) - scores.error)
    scores.square += rate * (error * error - scores.square)
    naive_error = event.truth - event.forecasts[SEASONAL_NAIVE]
    scores.last_season += rate * (abs(naive_error) - scores.last_season)


@rare_step
def _restart(mixer: Mixer) -> None:
    restart_weights(mixer.weights)
    reset_intervals(mixer.intervals)
    for steps in range(len(mixer.scores)):
        mixer.scores[steps].tests = 0
    for band in range(len(mixer.squares)):
        mixer.squares[band, 0] = mixer.squares[band, 1] = 0.0


@step
def _issue(mixer: Mixer, event: Any) -> None:
    issued = mixer.issued[event.slot]
    _set_adjustment(mixer, event.slot, event.band)
    for expert in range(MODELLED + 1):
        issued[expert] = mixer.weights.values[event.band, expert]
    issued[MODELLED + 1] = _expected_error(mixer, event.band, event.next_steps, event.next_position)


@rare_step
def _expected_error(mixer: Mixer, band: int, steps: int, position: int) -> float:
    size = band_scale(mixer.intervals, band, mixer.band_ends)
    return size * scale_factor(mixer.intervals, steps, _phase(mixer, position))


@step
def _phase(mixer: Mixer, position: int) -> int:
    return min(int(position % mixer.season * min(PHASES / mixer.season, 1.0)), PHASES - 1)

"""The lengths, in steps, at which a series may repeat itself.

References:
    de Cheveigné and Kawahara (2002), YIN, a fundamental frequency estimator for speech and music.
"""

from typing import Any

import numpy as np

from adaptree.errors import check_number
from adaptree.forecaster.clock import YEAR, Clock
from adaptree.inputs.times import DAY, HOUR, MINUTE
from adaptree.option_names import option

Seasons = tuple[float, ...]

MOST_SEASONS, LONGEST_GIVEN = 4, 1_000_000
LONGEST_FOUND = 10_080  # A week of minutes. Memory is linear in the seasons' lengths.
REPEATS = 4  # A length is judged with so many of its multiples, which pins it down.


def check_seasons(seasons: Any) -> Seasons | None:
    if seasons is None:
        return None
    name = option("seasons")
    lengths = [seasons] if np.ndim(seasons) == 0 else seasons
    checked = {check_number(f"each of {name}", each, 1, LONGEST_GIVEN) for each in lengths}
    if len(checked) > MOST_SEASONS or min(checked, default=2) < 2:
        raise ValueError(f"{name} must be at most {MOST_SEASONS} lengths of 2 steps or more")
    return _tidy(checked)


def calendar_seasons(clock: Clock) -> Seasons:
    """The day and the week, or the year, or for very short steps the minute and the hour."""
    if not clock.dated:
        return ()
    week = clock.steps_a_week
    if week > 7:
        lengths = {MINUTE / clock.seconds, HOUR / clock.seconds, clock.steps_a_day, week}
        whole = [n for length in lengths if (n := round(length, 6)) % 1 == 0]
        return _tidy(length for length in whole if 2 <= length <= LONGEST_FOUND)[-2:]
    if clock.seconds > DAY:
        return _tidy([YEAR / clock.seconds] if 2 * clock.seconds <= YEAR else [])
    # Some holidays keep their weekday, and come back after 52 weeks. Others keep their date.
    return _tidy([week] * (week > 1) + [52 * week, week * 365.25 / 7])


def observed_seasons(positions: np.ndarray, values: np.ndarray) -> Seasons:
    """The lag at which the values differ least, and a multiple at which they differ less still.

    Each lag's mean squared difference is set against that of all shorter lags, as in the YIN
    method of finding pitch. So neither a trend nor a random walk looks like a season.
    """
    recent = positions > positions[-1] - LONGEST_FOUND
    places, values = positions[recent] - positions[recent][0], values[recent]
    if len(values) < 8 or not (span := np.ptp(values)) or places[-1] < 7:
        return ()
    values = (values - values[0]) / span
    values = values - np.polyval(np.polyfit(places, values, 1), places)
    differences = _mean_squared_differences(places, values)[: places[-1] * 3 // 5 + 1]
    lags = np.arange(len(differences))
    dips = differences * lags / np.maximum(differences.cumsum(), 1e-12)
    multiples = np.outer(lags[2:], np.arange(1, REPEATS + 1))
    scores = dips[multiples * (multiples < len(dips))].sum(1) / (multiples < len(dips)).sum(1)

    # What chance can do: more in a short record, and at a lag that comes round only a few times.
    chance = min(5 / np.sqrt(len(values)), 0.5)
    scores[scores > 1 - (1.5 * lags[2:] / places[-1]).clip(chance, 0.7)] = np.inf
    if differences.max() < 1e-12 or (best := scores.min()) == np.inf:
        return ()
    # The best lag may be a multiple of the season: take its shortest divisor that has a dip too.
    longest = int(np.argmin(scores)) + 2
    divisors = (lag for lag in range(2, longest) if longest % lag == 0)
    short = next((n for n in divisors if max(scores[n - 2], dips[n]) < (1 + best) / 2), longest)
    by_multiple = differences[short::short]
    better = np.flatnonzero(by_multiple < (1 - chance) * by_multiple[0])
    close = better[by_multiple[better] <= (1 + chance) * by_multiple.min()]
    return (short, short * (int(close[0]) + 1)) if len(close) else (short,)


def _mean_squared_differences(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By lag, over the pairs of which both are present."""
    series = np.zeros((3, places[-1] + 1))
    series[:, places] = np.ones(len(values)), values, values**2
    size = 1 << (2 * series.shape[1]).bit_length()
    present, plain, squared = np.fft.rfft(series, size)
    pairs = np.fft.irfft(np.abs(present) ** 2).round()
    sums = np.fft.irfft(2 * (squared * present.conj()).real - 2 * np.abs(plain) ** 2).clip(0)
    differences = np.where(pairs > 2, sums / pairs.clip(1), 2 * values.var())
    differences[0] = 0.0
    return differences


def _tidy(lengths: Any) -> Seasons:
    return tuple(int(length) if length % 1 == 0 else float(length) for length in sorted(lengths))

"""Episodes such as a lockdown: a month or more far from the usual, after which the series returned.

Once one is over its rows are left out, or the seasons would bring it back each year, and its errors
would widen the intervals. It is a temporary level shift, found in the seasonally adjusted series.

References:
    Chen and Liu (1993), Joint estimation of model parameters and outlier effects in time series.
"""

import itertools

import numpy as np

MOST_BLOCKS = 52  # Days are pooled into weeks, which hides their own season and single holidays.
JUMP = 6.0  # An episode starts with a jump of so many typical ones,
LEAST_JUMP = 0.4  # and in a positive series, of at least this much in its logarithm.
LONGEST = 1.5  # Years.
MOST = 6  # Any more are the nature of the series.


def find_episodes(
    positions: np.ndarray, values: np.ndarray, known: np.ndarray, year: float, sums: bool
) -> list[tuple[int, int]]:
    """Each one's first position, and that after its last. A `year` is so many steps."""
    width, first = max(round(year / MOST_BLOCKS), 1), int(positions.min())
    period, blocks = year / width, (positions - first) // width
    if not period < blocks.max() < 4 * len(positions):
        return []
    totals, counts = np.bincount(blocks, values).astype(float), np.bincount(blocks)
    if not sums:
        present = np.flatnonzero(counts)
        totals = np.interp(np.arange(len(counts)), present, totals[present] / counts[present])
    # The last block may be incomplete, and could then pass for a return.
    series = totals[: len(totals) - (sums or width > 1)]
    least = 0.0
    if (typical := _median(series)) > 0 and series.min() >= 0:
        series, least = np.arcsinh(10 * series / typical), LEAST_JUMP
    changes = np.diff(series)
    yearly = changes[round(period) :] - changes[: -round(period)]
    if len(yearly) < 4 or not (scale := _median(np.abs(yearly))):
        return []
    limit = max(JUMP * scale, least)
    if np.abs(yearly).max() < limit / 2:
        return []

    shifts = _level_shifts(_adjusted(series, period), limit, period)
    if len(shifts) > MOST:
        return []
    # One that has come again a year later is part of the seasons.
    pairs = itertools.permutations(shifts, 2)
    annual = {a for a, b in pairs if (abs(np.abs(np.subtract(a, b)) - period) <= period / 24).all()}
    found = [(first + a * width, first + b * width) for a, b in shifts if (a, b) not in annual]
    margin = width - 1  # The blocks on either side may hold a few of its days.
    return [
        (a - margin, b + margin)
        for a, b in found
        if not _is_explained(known, (positions >= a) & (positions < b))
    ]


def _adjusted(series: np.ndarray, period: float) -> np.ndarray:
    """Less each phase's median distance from its year's median."""
    years, phases = (part.astype(int) for part in np.divmod(np.arange(len(series)), period))
    starts = np.unique(
        np.minimum(np.arange(years[-1] + 1) * period, len(series) - period).astype(int)
    )
    levels = [_median(series[start : start + round(period)]) for start in starts]
    table = np.full((years[-1] + 2, phases.max() + 1), np.nan)
    table[years, phases] = series - np.interp(np.arange(len(series)), starts + period / 2, levels)
    # Of two middle values, a further 0 picks the one that is less unusual.
    counts = (~np.isnan(table)).sum(0)
    table[-1, counts % 2 == 0] = 0.0
    return series - np.sort(table, axis=0)[counts // 2, np.arange(len(counts))][phases]


def _level_shifts(series: np.ndarray, limit: float, period: float) -> list[tuple[int, int]]:
    found, month = [], max(round(period / 13), 1)
    stop = 2 * month  # A series' first values are no level to return to.
    for start in (2 + np.flatnonzero(np.abs(series[2:] - series[:-2]) > limit)).tolist():
        if start < stop + 2:
            continue
        level = _median(series[max(start - 1 - max(3 * month, 5), 0) : start - 1])
        away = series[start - 1 : start + int(LONGEST * period)] - level
        away *= np.sign(away[1])
        # It must stay back for a month, or a week of holidays would pass for a return.
        is_back = away[1:] < max(limit / 3, away[1:4].max() / 8)
        back = np.flatnonzero(np.convolve(is_back, np.ones(month))[: len(is_back)] == month)
        if away[1] > limit and len(back):
            length = int(back[0]) + 1 - month
            if month <= length <= len(series) / 3 and _median(away[1 : 1 + length]) > limit / 2:
                stop = start + length
                found.append((start - int(away[0] > limit / 3), stop))
    return found


def _is_explained(known: np.ndarray, inside: np.ndarray) -> bool:
    """Whether some known column was unusual too, so that the regressions can account for it."""
    if not inside.any():
        return False
    values = np.hstack([np.nan_to_num(known), np.isnan(known)])
    outside = values[~inside]
    apart = np.abs(values[inside].mean(0) - outside.mean(0))
    return bool((apart > 2 * outside.std(0) + 1e-9 * np.abs(outside[0])).any())


def _median(values: np.ndarray) -> float:
    """The upper one, and far sooner than NumPy's."""
    return float(np.sort(values)[len(values) // 2])

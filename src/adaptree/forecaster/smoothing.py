"""A bank of exponential smoothers, run on several channels at once.

A smoother has a profile, which is the running sum of the mean change at each phase of its season,
and levels, which are running means of what the profile leaves over. Profile and level together
forecast as Box and Jenkins's airline model does, and need no starting values. With a season of 1
the profile is a trend. A smoother with a parent works on what the parent's profile leaves over.

References:
    Winters (1960), Forecasting sales by exponentially weighted moving averages.
    Box and Jenkins (1970), Time Series Analysis: Forecasting and Control, chapter 9.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.simd.compiling import rare_step, step

TREND_RATE = 0.02
FIRST_SEASON_RATES = (1.0, 0.3, 0.05)
LONGER_SEASON_RATES = (1.0, 0.2)  # For a multiple of the first season, which holds its shape too.
CHAINED_RATES = (0.3, 0.05)
LEVEL_RATES = (0.3, 0.04)
LAST_SEASON = 2  # The smoother whose profile is the last season as it was.
LONGEST_FILL = 1000  # Of a gap, only so many steps and two seasons are run through.

# What a smoother says of a later step: the profile's change, the part of that which is drift, and
# how far each level is from the latest remainder.
CHANGE, DRIFT, FIRST_LEVEL = range(3)
PARTS = FIRST_LEVEL + len(LEVEL_RATES)
VARIANTS = 2 * (1 + len(LEVEL_RATES))  # From the latest value or a level; with drift or without.

SMOOTHER = np.dtype(
    [("season", np.float64), ("rate", np.float64)]
    + [(name, np.int64) for name in ("parent", "wait", "start", "length")]
)


class Bank(NamedTuple):
    smoothers: np.ndarray
    profiles: np.ndarray  # (steps, channels): for each smoother, a ring of the coming season.
    heads: np.ndarray  # The present step's place in each ring.
    ahead: np.ndarray  # How many later steps each ring holds.
    remainders: np.ndarray  # (smoothers, channels)
    levels: np.ndarray  # (smoothers, levels, channels)

    def saved(self) -> dict[str, np.ndarray]:
        names = "profiles", "heads", "ahead", "remainders", "levels"
        return {name: getattr(self, name) for name in names}


def new_bank(seasons: tuple[float, ...], channels: int) -> Bank:
    kinds: list[tuple[float, float, int]] = [(1, 0.0, -1), (1, TREND_RATE, -1)]
    kinds += [(season, rate, -1) for season in seasons[:1] for rate in FIRST_SEASON_RATES]
    steadiest = len(kinds) - 1
    for season in seasons[1:]:
        kinds += [(season, rate, -1) for rate in LONGER_SEASON_RATES if season % seasons[0] == 0]
        kinds += [(season, rate, steadiest) for rate in CHAINED_RATES]
    smoothers, start = np.zeros(len(kinds), SMOOTHER), 0
    for number, (season, rate, parent) in enumerate(kinds):
        wait, length = 0 if parent < 0 else int(seasons[0]), math.ceil(season) + 2
        smoothers[number] = season, rate, parent, wait, start, length
        start += length
    count = len(kinds)
    return Bank(
        smoothers=smoothers,
        profiles=np.zeros((start, channels)),
        heads=np.zeros(count, np.int64),
        ahead=np.zeros(count, np.int64),
        remainders=np.zeros((count, channels)),
        levels=np.zeros((count, len(LEVEL_RATES), channels)),
    )


@rare_step
def update_bank(
    bank: Bank, values: np.ndarray, position: int, gap: int, seen: int, age: int
) -> None:
    """Take in the step at `position`, after `gap` absent ones.

    Before it `seen` steps had values, and the first of those was `age` steps ago.
    """
    for number in range(len(bank.smoothers)):
        smoother = bank.smoothers[number]
        season, parent, wait = smoother.season, smoother.parent, smoother.wait
        left_out = max(math.floor((gap - LONGEST_FILL) / season) - 1, 0)
        for back in range(gap - int(left_out * season + 0.5), -1, -1):
            _move_on(bank, number, position - back)
        now, due = _place(bank, number, 0), _place(bank, number, bank.ahead[number])

        rate = max(smoother.rate, 1 / (max(seen - 1 - wait, 0) // season + 1))
        # After a whole season of gap, a change says nothing about this phase.
        if smoother.rate == 0 or age <= wait or gap >= season:
            rate = 0.0
        # The remainder jumps when the profile comes into use, so the levels start again there.
        since = age - wait - int(season) if smoother.rate > 0 else -1
        count = 1 + (since if since >= 0 else age)
        for channel in range(len(values)):
            value = values[channel] if parent < 0 else bank.remainders[parent, channel]
            remainder = value - bank.profiles[now, channel]
            bank.profiles[due, channel] += rate * (remainder - bank.remainders[number, channel])
            bank.remainders[number, channel] = remainder
        for level, level_rate in enumerate(LEVEL_RATES):
            share = min((1 + gap) * max(level_rate, 1 / count), 1.0)
            for channel in range(len(values)):
                away = bank.remainders[number, channel] - bank.levels[number, level, channel]
                bank.levels[number, level, channel] += share * away


@step
def _move_on(bank: Bank, number: int, position: int) -> None:
    """Go to the next step, and carry the profile's change in it over to a season later."""
    smoother, before = bank.smoothers[number], _place(bank, number, 0)
    bank.heads[number] = _place(bank, number, 1) - smoother.start
    ahead, wanted = max(bank.ahead[number] - 1, 0), _season_length(smoother.season, position)
    while ahead < wanted:
        source, ahead = _place(bank, number, ahead), ahead + 1
        target = _place(bank, number, ahead)
        for channel in range(bank.profiles.shape[1]):
            bank.profiles[target, channel] = bank.profiles[source, channel]
    bank.ahead[number] = ahead
    now, due = _place(bank, number, 0), _place(bank, number, ahead)
    for channel in range(bank.profiles.shape[1]):
        bank.profiles[due, channel] += bank.profiles[now, channel] - bank.profiles[before, channel]


@step
def _season_length(season: float, position: int) -> int:
    """A season of 365.25 steps lasts 365 three times, and then 366."""
    cycle = math.floor((position + 0.999) / season)
    whole = math.floor(season)
    return whole + (season > whole and (cycle + 1) * season // 1 - cycle * season // 1 > whole)


@step
def _place(bank: Bank, number: int, later: int) -> Any:
    smoother, place = bank.smoothers[number], bank.heads[number] + later
    return np.uintp(smoother.start + place - smoother.length * (place >= smoother.length))


@rare_step
def forecast_parts(bank: Bank, steps: int, age: int, parts: np.ndarray) -> None:
    """Fill `parts[channel]` with each smoother's PARTS, for the step so far ahead."""
    for number in range(len(bank.smoothers)):
        smoother, length, at = bank.smoothers[number], max(bank.ahead[number], 1), number * PARTS
        seasons = int((steps - 1) / length)
        now, due = _place(bank, number, 0), _place(bank, number, length)
        then = _place(bank, number, steps - seasons * length)
        ready = age >= smoother.wait + length
        for channel in range(len(parts)):
            change = drift = 0.0
            if ready:
                start = bank.profiles[now, channel]
                growth = bank.profiles[due, channel] - start
                change = bank.profiles[then, channel] - start + seasons * growth
                drift = growth * (steps / length)
            if smoother.parent >= 0:
                change += parts[channel, smoother.parent * PARTS + CHANGE]
                drift += parts[channel, smoother.parent * PARTS + DRIFT]
            parts[channel, at + CHANGE], parts[channel, at + DRIFT] = change, drift
            for level in range(len(LEVEL_RATES)):
                away = bank.levels[number, level, channel] - bank.remainders[number, channel]
                parts[channel, at + FIRST_LEVEL + level] = away


@step
def last_season(bank: Bank, steps: int, age: int) -> float:
    """How far the first channel was, a whole number of seasons before that step, from its value."""
    if len(bank.smoothers) <= LAST_SEASON or age + 1 < bank.ahead[LAST_SEASON]:
        return 0.0
    length = max(bank.ahead[LAST_SEASON], 1)
    then = _place(bank, LAST_SEASON, (steps - 1) % length + 1)
    return bank.profiles[then, 0] - bank.profiles[_place(bank, LAST_SEASON, length), 0]


@rare_step
def smoother_forecasts(parts: np.ndarray, steps: int, age: int, forecasts: np.ndarray) -> None:
    """Each forecast of the change from the latest value, given one channel's parts."""
    for number in range(len(forecasts) // VARIANTS):
        at, first = number * PARTS, number * VARIANTS
        change, drift = parts[at + CHANGE], parts[at + DRIFT]
        forecasts[first], forecasts[first + 1] = change, change - drift
        for level, rate in enumerate(LEVEL_RATES):
            expert = change + parts[at + FIRST_LEVEL + level]
            # A level is the mean of older values, which the drift has carried up to the present.
            lag = min(1 / rate - 1, age / 2)
            forecasts[first + 2 * level + 2] = expert
            forecasts[first + 2 * level + 3] = expert - drift * (1 + lag / steps)

"""The first kernel: it follows the series step by step, and forecasts and tests as it goes.

The steps of the horizon fall in bands that widen. From every step that has a value, one step of
each band is forecast, and tested once the band's last step has passed. So the work for a row grows
only with the logarithm of the horizon.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.forecaster.channels import (
    LOGARITHM,
    PLAIN,
    VIEWS,
    Channels,
    encode,
    from_logarithm,
    observe,
)
from adaptree.forecaster.events import (
    ANSWER,
    CORRECTED,
    MODELLED,
    REPEATED,
    REPLAY,
    SMOOTHED,
    TEST,
    Events,
    describe,
)
from adaptree.forecaster.origins import (
    Experts,
    begin,
    finish,
    learn_corrections,
    score_smoothers,
)
from adaptree.forecaster.replay import GOLDEN, Replay, draw, is_due, offer, scatter
from adaptree.forecaster.smoothing import absorb
from adaptree.forecaster.weights import is_time_to_reweigh, reweigh, start_afresh
from adaptree.inputs.kinds import NUMBER
from adaptree.simd.compiling import Kernel, rare_step, step

FEWEST_FOR_FLOOR = 10  # After so many steps, a target that has never been negative stays so.
# A target further than so many ranges from all before it is cut off there, or its echo would come
# back in every season. It widens the range in full, so a second one like it is believed.
WILD, FEWEST_FOR_WILD = 3.0, 30
TRIAL_STEPS = 5  # After the first season, the forecast moves away from repeating it in so many.
MOST_NOT_POSITIVE = 0.02  # With a larger share of such targets, the logarithm has no say.

PROGRESS = np.dtype(
    [(name, np.float64) for name in ("seen", "first", "last", "lowest", "highest")]
    + [(name, np.float64) for name in ("not_positive", "since_season")]
    + [(f"open_{name}", np.float64) for name in ("position", "weight", "target")]
)


class Tracker(NamedTuple):
    """The latest step stays open, in case its time is repeated, until a later row comes."""

    channels: Channels
    experts: Experts
    replay: Replay
    progress: np.ndarray
    open_known: np.ndarray
    positions: np.ndarray  # A ring of the last steps that had values.
    values: np.ndarray  # Their channels.
    known: np.ndarray  # Their known columns.
    coming: np.ndarray  # Scratch: the channels of a step that is asked about.
    seasons: np.ndarray
    band_ends: np.ndarray
    band_slots: np.ndarray  # Each band's first. The last slot of all is for answers.

    def saved(self) -> dict[str, Any]:
        return dict(zip(self._fields[:-4], self, strict=False))


def _track(
    tracker: Tracker,
    positions: np.ndarray,
    known: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    replaying: bool,
    events: Events,
) -> int:
    """Return the number of events: for a row, at most one and twice the number of bands."""
    progress, count = tracker.progress[0], 0
    for row in range(len(positions)):
        start = count
        if progress.open_weight > 0 and positions[row] > progress.open_position:
            _close_step(tracker)
            count = _test_and_forecast(tracker, events, count)
        _answer(tracker, positions[row], known[row], events, count)
        count += 1
        if weights[row] > 0 and (progress.seen == 0 or positions[row] > progress.last):
            _add_to_step(tracker, positions[row], known[row], targets[row], weights[row])
            for _ in range(len(tracker.band_ends)):
                if replaying and is_due(tracker.replay):
                    events.records[count].kind = REPLAY
                    events.targets[count] = draw(tracker.replay, events.inputs[count])
                    count += 1
        for event in range(start, count):
            events.records[event].row = row
    return count


track = Kernel(_track, "Forecaster")


@rare_step
def _add_to_step(
    tracker: Tracker, position: int, known: np.ndarray, target: float, weight: float
) -> None:
    progress, means = tracker.progress[0], tracker.open_known
    is_first = progress.open_weight == 0
    if is_first:
        progress.open_position, progress.open_target = position, target
    progress.open_weight += weight
    share = weight / progress.open_weight
    progress.open_target += share * (target - progress.open_target)
    for column in range(len(known)):
        if is_first or math.isnan(means[column]):
            means[column] = known[column]
        elif tracker.channels.kinds[column] == NUMBER and not math.isnan(known[column]):
            means[column] += share * (known[column] - means[column])


@rare_step
def _close_step(tracker: Tracker) -> None:
    progress, experts = tracker.progress[0], tracker.experts
    position, target, seen = progress.open_position, progress.open_target, int(progress.seen)
    if seen == 0:
        progress.first, progress.last = position, position - 1
        progress.lowest = progress.highest = target
    now, reach = seen % len(tracker.positions), WILD * (progress.highest - progress.lowest)
    given = target
    if reach > 0 and seen >= FEWEST_FOR_WILD:
        target = min(max(target, progress.lowest - reach), progress.highest + reach)
    observe(tracker.channels, target, tracker.open_known)
    encode(tracker.channels, target, tracker.open_known, tracker.values[now])
    for channel in range(VIEWS, tracker.values.shape[1]):
        if math.isnan(tracker.values[now, channel]):
            tracker.values[now, channel] = tracker.values[now - 1, channel]
    for column in range(len(tracker.open_known)):
        tracker.known[now, column] = tracker.open_known[column]
    tracker.positions[now] = position

    age, gap = int(position - progress.first), int(position - progress.last) - 1
    absorb(experts.bank, tracker.values[now], int(position), gap, seen, age)
    progress.since_season += _has_season(tracker, age)
    if progress.since_season == 1:  # Until now the seasonal smoothers had nothing to go by.
        for view in range(VIEWS):
            start_afresh(experts.weights[view])
    progress.lowest, progress.highest = min(progress.lowest, given), max(progress.highest, given)
    progress.not_positive += target <= 0
    progress.seen, progress.last, progress.open_weight = seen + 1, position, 0.0


@step
def _has_season(tracker: Tracker, age: float) -> bool:
    return len(tracker.seasons) > 0 and age + 1 >= tracker.seasons[0]


@rare_step
def _test_and_forecast(tracker: Tracker, events: Events, count: int) -> int:
    """Each band's slots are a queue, in which a new forecast takes the place of the one tested."""
    progress, experts, bands = tracker.progress[0], tracker.experts, len(tracker.band_ends)
    latest = int(progress.seen) - 1
    for band in range(bands):
        _test(tracker, band, latest, events, count + band)
    if is_time_to_reweigh(progress.seen):
        for view in range(VIEWS):
            reweigh(experts.weights[view], tracker.band_ends)
    for band in range(bands):
        end = tracker.band_ends[band]
        width = end - (tracker.band_ends[band - 1] if band else 0)
        steps = end - int(scatter(latest, GOLDEN) * width)
        record = events.records[count + band]
        record.next_steps, record.next_position = steps, progress.last + steps
        _begin(tracker, record.slot, band, steps)
    return count + bands


@step
def _begin(tracker: Tracker, slot: int, band: int, steps: int) -> None:
    progress = tracker.progress[0]
    now, age = int(progress.seen - 1) % len(tracker.positions), int(progress.last - progress.first)
    begin(tracker.experts, slot, band, steps, age, tracker.values, now)
    tracker.experts.origins[slot].position = progress.last


@rare_step
def _test(tracker: Tracker, band: int, latest: int, events: Events, event: int) -> None:
    experts, record, end = tracker.experts, events.records[event], tracker.band_ends[band]
    slot = tracker.band_slots[band] + latest % end
    record.kind, record.band, record.slot, record.truth = TEST, band, slot, math.nan
    origin, since_season = experts.origins[slot], tracker.progress[0].since_season
    record.afresh = since_season == 1
    # Once there is a season, what was forecast without one says nothing of the errors to come.
    if latest < end or (since_season > 0 and not _has_season(tracker, origin.age)):
        return
    # With gaps, the step that was forecast lies fewer places on in the ring, if it is there at all.
    later, position = min(int(origin.steps), end), origin.position + origin.steps
    then = (latest - end + later) % len(tracker.positions)
    while later > 1 and tracker.positions[then] > position:
        later, then = later - 1, (then - 1) % len(tracker.positions)
    if tracker.positions[then] != position:
        return
    values = tracker.values[then]
    score_smoothers(experts, slot, band, values)
    finish(experts, slot, values)
    record.truth = values[PLAIN]
    _report(tracker, tracker.known[then], events, event)
    learn_corrections(experts, slot, band, values)
    offer(tracker.replay, events.inputs[event], events.targets[event])


@rare_step
def _answer(tracker: Tracker, position: int, known: np.ndarray, events: Events, event: int) -> None:
    progress, record, band = tracker.progress[0], events.records[event], 0
    steps = max(position - int(progress.last), 1) if progress.seen else 1
    while band + 1 < len(tracker.band_ends) and tracker.band_ends[band] < steps:
        band += 1
    slot = len(tracker.experts.origins) - 1
    record.kind, record.band, record.slot, record.truth = ANSWER, band, slot, math.nan
    _begin(tracker, slot, band, steps)
    encode(tracker.channels, 0.0, known, tracker.coming)
    finish(tracker.experts, slot, tracker.coming)
    _report(tracker, known, events, event)


@rare_step
def _report(tracker: Tracker, known: np.ndarray, events: Events, event: int) -> None:
    """Write out a finished slot. The model's opinion starts as the one that it is to correct."""
    progress, record = tracker.progress[0], events.records[event]
    origin, opinions = tracker.experts.origins[record.slot], record.opinions
    record.steps, record.position = origin.steps, origin.position + origin.steps
    record.scale, opinions[REPEATED] = origin.size, origin.last_season
    is_positive = progress.not_positive <= MOST_NOT_POSITIVE * progress.seen
    span = progress.highest - progress.lowest
    for first, views in (SMOOTHED, origin.smoothed), (CORRECTED, origin.corrected):
        plain = views[PLAIN]
        # Growth by a factor can run away over a long horizon.
        away = from_logarithm(tracker.channels, views[LOGARITHM]) - plain if is_positive else 0.0
        opinions[first + PLAIN] = plain
        opinions[first + LOGARITHM] = plain + min(max(away, -span), span)
    if 0 < progress.since_season <= TRIAL_STEPS:
        for opinion in range(SMOOTHED, MODELLED):
            doubt = 1 - (progress.since_season - 1) / TRIAL_STEPS
            opinions[opinion] += doubt * (opinions[REPEATED] - opinions[opinion])
    opinions[MODELLED] = (opinions[CORRECTED + PLAIN] + opinions[CORRECTED + LOGARITHM]) / 2
    has_floor = progress.lowest >= 0 and progress.seen >= FEWEST_FOR_FLOOR
    record.floor = 0.0 if has_floor else -math.inf
    describe(events, event, tracker.experts, tracker.channels, tracker.seasons, known)

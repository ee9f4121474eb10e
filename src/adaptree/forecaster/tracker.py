"""The first kernel: it follows the series step by step, and forecasts and tests as it goes.

The steps of the horizon fall in bands that widen. From every step that has a value, one step of
each band is forecast, and tested once the band's last step has passed. That is rolling-origin
evaluation, with work for a row that grows only with the logarithm of the horizon.

References:
    Tashman (2000), Out-of-sample tests of forecasting accuracy: an analysis and review.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.forecaster.experts import (
    BLANKS,
    FORMS,
    HUGE,
    LOGARITHM,
    PLAIN,
    Channels,
    Experts,
    begin_forecast,
    encode,
    finish_forecast,
    first_feature,
    from_logarithm,
    learn_corrections,
    observe,
    score_smoothers,
    weights_of,
    widen_ranges,
    winsorised,
)
from adaptree.forecaster.mixer import (
    ANSWER,
    CORRECTED,
    EVENT,
    MODELLED,
    SEASONAL_NAIVE,
    SMOOTHED,
    TEST,
    are_weights_due,
    restart_weights,
    update_weights,
)
from adaptree.forecaster.smoothing import (
    CHANGE,
    FIRST_LEVEL,
    LAST_SEASON,
    PARTS,
    update_bank,
)
from adaptree.inputs.kinds import NUMBER
from adaptree.simd.compiling import rare_step, step

# A call learns for good; or follows targets on a copy, where the inner model learns nothing; or
# only answers, and then leaves the largest arrays as they are.
LEARNING, FOLLOWING, ANSWERING = range(3)

LARGEST_TARGET = 5.0  # In typical errors.
_FIXED_INPUTS = ("steps ahead", "forecast", "change", "smoothers", "recent level", "usual level")

REPLAY_ROWS = 1024
MOST_KEPT_PER_STEP = 4.0
REPLAY_HORIZONS = 8  # The rows span at least so many.
GOLDEN, SILVER = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1

REPLAY_COUNTS = np.dtype([(name, np.float64) for name in ("offered", "kept", "drawn")])

FEWEST_FOR_FLOOR = 10  # After so many steps, a target that has never been negative stays so.
FEWEST_FOR_OUTLIERS = 30
BLEND_STEPS = 5  # After the first season, the shrinkage toward seasonal naive fades over so many.
MOST_NOT_POSITIVE = 0.02  # With a larger share of such targets, the logarithm is not used.

PROGRESS = np.dtype(
    [(name, np.float64) for name in ("seen", "first", "last", "lowest", "highest")]
    + [(name, np.float64) for name in ("not_positive", "since_season")]
    + [(f"open_{name}", np.float64) for name in ("position", "weight", "target")]
    # Whether the open step lacks some of its rows, and how many rows have joined another's step.
    + [(name, np.float64) for name in ("is_partial", "merged")]
    + [("at_baseline", np.float64)]  # Whether the last step closed at the baseline.
)
RECORDS, MODEL_ROWS, ROW = range(3)


class Events(NamedTuple):
    """What a call hands on: records for the mixer, and rows for the inner model.

    That learns what the regressions' mean forecast misses, in units of its usual error.
    """

    records: np.ndarray
    inputs: np.ndarray
    outcomes: np.ndarray  # (3, rows): targets, weights, and the caller's row that each came with.


def new_events(rows: int, bands: int, width: int) -> Events:
    most = rows * (1 + 2 * bands) if width else 0
    return Events(np.empty(rows * (1 + bands), EVENT), np.empty((most, width)), np.empty((3, most)))


def input_names(seasons: tuple[float, ...], smoothers: int) -> list[str]:
    """Those that come before the known columns'."""
    phases = [f"phase in {season:g}" for season in seasons]
    profiles = [f"profile {number + 1}" for number in range(smoothers - LAST_SEASON)]
    return [*_FIXED_INPUTS, *phases, *profiles]


class Replay(NamedTuple):
    """Recent tests, which the inner model learns in a shuffled order, once they are a horizon old.

    Consecutive tests share most of their error. Learned as they come, they would teach the model
    to rely on the latest errors, which a real forecast does not have.
    """

    inputs: np.ndarray
    targets: np.ndarray
    counts: np.ndarray
    share: float  # Of the tests that are kept.
    too_recent: int  # Rows.

    def saved(self) -> dict[str, np.ndarray]:
        return {"inputs": self.inputs, "targets": self.targets, "counts": self.counts}


def new_replay(width: int, horizon: int, bands: int) -> Replay:
    per_step = min(MOST_KEPT_PER_STEP, bands, REPLAY_ROWS / (REPLAY_HORIZONS * horizon))
    rows, too_recent = REPLAY_ROWS if width else 0, math.ceil(per_step * horizon) + bands
    inputs, counts = np.full((rows, width), np.nan), np.zeros(1, REPLAY_COUNTS)
    return Replay(inputs, np.zeros(rows), counts, per_step / bands, too_recent)


@step
def low_discrepancy(count: float, ratio: float) -> float:
    """A Weyl sequence: it spreads evenly from 0 to 1, and keeps time with no season."""
    return count * ratio % 1.0


@rare_step
def offer_for_replay(replay: Replay, inputs: np.ndarray, target: float) -> None:
    counts = replay.counts[0]
    counts.offered += 1
    if not math.isnan(target) and low_discrepancy(counts.offered, SILVER) < replay.share:
        place = int(counts.kept) % REPLAY_ROWS
        for i in range(len(inputs)):
            replay.inputs[place, i] = inputs[i]
        replay.targets[place] = target
        counts.kept += 1


@step
def is_replay_due(replay: Replay) -> bool:
    """One row is drawn for each that has grown old enough."""
    return replay.counts[0].drawn < replay.counts[0].kept - replay.too_recent


@rare_step
def draw_from_replay(replay: Replay, inputs: np.ndarray) -> float:
    counts = replay.counts[0]
    counts.drawn += 1
    old_enough = counts.kept - replay.too_recent
    choices = min(counts.kept, REPLAY_ROWS) - replay.too_recent
    place = int(old_enough - low_discrepancy(counts.drawn, GOLDEN) * choices) % REPLAY_ROWS
    for i in range(len(inputs)):
        inputs[i] = replay.inputs[place, i]
    return replay.targets[place]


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
    written: np.ndarray  # Scratch: the call's records and model's rows so far, and its present row.
    seasons: np.ndarray
    band_ends: np.ndarray
    band_slots: np.ndarray  # Each band's first. The last slot of all is for answers.
    is_text: np.ndarray  # By known column.
    sums: bool  # Whether the targets of one step are added up, and not averaged.
    infers_floor: bool

    def saved(self) -> dict[str, Any]:
        return dict(zip(self._fields[: self._fields.index("coming")], self, strict=False))


@step
def track_rows(
    tracker: Tracker,
    positions: np.ndarray,
    known: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    mode: int,
    events: Events,
) -> tuple[int, int]:
    """Returns the numbers of records and of rows for the model."""
    progress, written = tracker.progress[0], tracker.written
    written[RECORDS] = written[MODEL_ROWS] = 0
    for row in range(len(positions)):
        written[ROW] = row
        # A row with no target does not show that a sum is complete.
        closes = weights[row] > 0 or mode == ANSWERING or not tracker.sums
        if closes and progress.open_weight > 0 and positions[row] > progress.open_position:
            if progress.is_partial:
                progress.open_weight = progress.is_partial = 0.0
            else:
                _close_step(tracker)
                _test_and_forecast(tracker, events, mode)
        _answer(tracker, positions[row], known[row], events)
        is_late = progress.seen > 0 and positions[row] <= progress.last
        if mode != ANSWERING and weights[row] > 0 and not is_late:
            _add_to_step(tracker, positions[row], known[row], targets[row], weights[row])
            for _ in range(len(tracker.band_ends)):
                if mode == LEARNING and is_replay_due(tracker.replay):
                    at = _new_model_row(tracker, events, 1.0)
                    events.outcomes[0, at] = draw_from_replay(tracker.replay, events.inputs[at])
    return written[RECORDS], written[MODEL_ROWS]


@step
def _new_record(tracker: Tracker, events: Events, kind: int, band: int, slot: int) -> Any:
    progress, record = tracker.progress[0], events.records[tracker.written[RECORDS]]
    tracker.written[RECORDS] += 1
    record.kind, record.band, record.slot, record.row = kind, band, slot, tracker.written[ROW]
    record.truth, record.model_row, record.baseline = math.nan, -1, max(progress.lowest, 0.0)
    return record


@step
def _new_model_row(tracker: Tracker, events: Events, weight: float) -> int:
    at = tracker.written[MODEL_ROWS]
    tracker.written[MODEL_ROWS] += 1
    events.outcomes[0, at], events.outcomes[1, at] = 0.0, weight
    events.outcomes[2, at] = tracker.written[ROW]
    return at


@rare_step
def _add_to_step(
    tracker: Tracker, position: int, known: np.ndarray, target: float, weight: float
) -> None:
    progress, means = tracker.progress[0], tracker.open_known
    is_first = progress.open_weight == 0
    if is_first:
        progress.open_position, progress.open_target = position, 0.0
    progress.open_weight += weight
    progress.merged += not is_first
    share = weight / progress.open_weight
    if tracker.sums:
        progress.open_target = min(max(progress.open_target + weight * target, -HUGE), HUGE)
    else:
        progress.open_target += share * (target - progress.open_target)
    for column in range(len(known)):
        if is_first or math.isnan(means[column]):
            means[column] = known[column]
        elif not (tracker.is_text[column] or math.isnan(known[column])):
            means[column] += share * (known[column] - means[column])


@rare_step
def _close_step(tracker: Tracker) -> None:
    progress, experts = tracker.progress[0], tracker.experts
    position, target, seen = progress.open_position, progress.open_target, int(progress.seen)
    if seen == 0:
        progress.first, progress.last = position, position - 1
        progress.lowest = progress.highest = target
    now, given = seen % len(tracker.positions), target
    # The range still widens in full, so a second outlier like this one is taken as it is.
    if seen >= FEWEST_FOR_OUTLIERS:
        target = winsorised(target, progress.lowest, progress.highest)
    observe(tracker.channels, target, tracker.open_known)
    encode(tracker.channels, target, tracker.open_known, tracker.values[now])
    widen_ranges(experts, tracker.channels, tracker.open_known)
    for channel in range(FORMS, tracker.values.shape[1]):
        if math.isnan(tracker.values[now, channel]):
            tracker.values[now, channel] = tracker.values[now - 1, channel]
    for column in range(len(tracker.open_known)):
        tracker.known[now, column] = tracker.open_known[column]
    tracker.positions[now] = position

    age, gap = int(position - progress.first), int(position - progress.last) - 1
    update_bank(experts.bank, tracker.values[now], int(position), gap, seen, age)
    progress.since_season += _has_season(tracker, age)
    if progress.since_season == 1:  # Until now the seasonal smoothers had no profile.
        for form in range(FORMS):
            restart_weights(weights_of(experts, form))
    progress.at_baseline = target == 0 or (seen > 0 and target == progress.lowest > 0)
    progress.lowest, progress.highest = min(progress.lowest, given), max(progress.highest, given)
    progress.not_positive += target <= 0
    progress.seen, progress.last, progress.open_weight = seen + 1, position, 0.0


@step
def _has_season(tracker: Tracker, age: float) -> bool:
    return len(tracker.seasons) > 0 and age + 1 >= tracker.seasons[0]


@rare_step
def _test_and_forecast(tracker: Tracker, events: Events, mode: int) -> None:
    """Each band's slots are a queue, in which a new forecast takes the place of the one tested."""
    progress, experts, bands = tracker.progress[0], tracker.experts, len(tracker.band_ends)
    latest, first = int(progress.seen) - 1, tracker.written[RECORDS]
    for band in range(bands):
        _test(tracker, band, latest, events, mode)
    if are_weights_due(progress.seen):
        for form in range(FORMS):
            update_weights(weights_of(experts, form), tracker.band_ends)
    for band in range(bands):
        end = tracker.band_ends[band]
        width = end - (tracker.band_ends[band - 1] if band else 0)
        steps = end - int(low_discrepancy(latest, GOLDEN) * width)
        record = events.records[first + band]
        record.next_steps, record.next_position = steps, progress.last + steps
        record.closed = tracker.values[latest % len(tracker.positions), PLAIN]
        record.at_baseline = progress.at_baseline
        if mode != ANSWERING:
            _begin(tracker, record.slot, band, steps)


@step
def _begin(tracker: Tracker, slot: int, band: int, steps: int) -> None:
    progress = tracker.progress[0]
    now, age = int(progress.seen - 1) % len(tracker.positions), int(progress.last - progress.first)
    begin_forecast(tracker.experts, slot, band, steps, age, tracker.values, now)
    tracker.experts.origins[slot].position = progress.last


@rare_step
def _test(tracker: Tracker, band: int, latest: int, events: Events, mode: int) -> None:
    experts, end = tracker.experts, tracker.band_ends[band]
    slot = tracker.band_slots[band] + latest % end
    record = _new_record(tracker, events, TEST, band, slot)
    origin, since_season = experts.origins[slot], tracker.progress[0].since_season
    record.restart = since_season == 1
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
    finish_forecast(experts, slot, values)
    record.truth = values[PLAIN]
    _report(tracker, tracker.known[then], events, record)
    learn_corrections(experts, slot, band, values, mode != ANSWERING)
    if mode == LEARNING and record.model_row >= 0:
        missed = (record.truth - record.forecasts[MODELLED]) * _unit(record)
        missed = math.copysign(LARGEST_TARGET, missed) if abs(missed) > LARGEST_TARGET else missed
        offer_for_replay(tracker.replay, events.inputs[record.model_row], missed)


@rare_step
def _answer(tracker: Tracker, position: int, known: np.ndarray, events: Events) -> None:
    progress, band, slot = tracker.progress[0], 0, len(tracker.experts.origins) - 1
    steps = max(position - int(progress.last), 1) if progress.seen else 1
    while band + 1 < len(tracker.band_ends) and tracker.band_ends[band] < steps:
        band += 1
    _begin(tracker, slot, band, steps)
    encode(tracker.channels, 0.0, known, tracker.coming)
    finish_forecast(tracker.experts, slot, tracker.coming)
    _report(tracker, known, events, _new_record(tracker, events, ANSWER, band, slot))


@rare_step
def _report(tracker: Tracker, known: np.ndarray, events: Events, record: Any) -> None:
    """Write out a finished slot. The model's forecast starts as the one that it is to correct."""
    progress = tracker.progress[0]
    origin, forecasts = tracker.experts.origins[record.slot], record.forecasts
    record.steps, record.position = origin.steps, origin.position + origin.steps
    record.scale, forecasts[SEASONAL_NAIVE] = origin.size, origin.last_season
    is_positive = progress.not_positive <= MOST_NOT_POSITIVE * progress.seen
    span = progress.highest - progress.lowest
    for first, forms in (SMOOTHED, origin.smoothed), (CORRECTED, origin.corrected):
        plain = forms[PLAIN]
        # Growth by a factor can run away over a long horizon.
        away = from_logarithm(tracker.channels, forms[LOGARITHM]) - plain if is_positive else 0.0
        forecasts[first + PLAIN] = plain
        forecasts[first + LOGARITHM] = plain + min(max(away, -span), span)
    if 0 < progress.since_season <= BLEND_STEPS:
        for expert in range(SMOOTHED, MODELLED):
            shrinkage = 1 - (progress.since_season - 1) / BLEND_STEPS
            forecasts[expert] += shrinkage * (forecasts[SEASONAL_NAIVE] - forecasts[expert])
    forecasts[MODELLED] = (forecasts[CORRECTED + PLAIN] + forecasts[CORRECTED + LOGARITHM]) / 2
    has_floor = tracker.infers_floor and progress.lowest >= 0 and progress.seen >= FEWEST_FOR_FLOOR
    record.floor = 0.0 if has_floor else -math.inf
    if len(tracker.replay.inputs):
        record.model_row = _new_model_row(tracker, events, 0.0)
        _fill_model_row(tracker, record, known, events.inputs[record.model_row])


@step
def _fill_model_row(tracker: Tracker, record: Any, known: np.ndarray, row: np.ndarray) -> None:
    experts, channels, centre = tracker.experts, tracker.channels, record.forecasts[MODELLED]
    origin, x = experts.origins[record.slot], experts.features[record.slot, PLAIN]
    unit, knee = _unit(record), channels.references[LOGARITHM]
    row[0], row[1] = math.log(record.steps), centre / knee if knee else math.nan
    row[2] = (centre - origin.latest[PLAIN]) * unit
    row[3] = (origin.smoothed[PLAIN] - centre) * unit
    row[4], row[5] = x[FIRST_LEVEL] * unit, x[PARTS - 1] * unit
    at = len(_FIXED_INPUTS)
    for season in tracker.seasons:
        row[at] = record.position % season
        at += 1
    for smoother in range(LAST_SEASON, len(experts.bank.smoothers)):
        row[at] = x[smoother * PARTS + CHANGE] * unit + row[3]
        at += 1
    for group in range(len(channels.kinds)):
        if channels.kinds[group] != BLANKS:
            row[at] = known[channels.sources[group]]
            at += 1
        if channels.kinds[group] == NUMBER:
            row[at] = x[first_feature(experts, channels.starts[group])]
            at += 1


@step
def _unit(record: Any) -> float:
    return 1 / record.scale if record.scale > 0 else math.nan

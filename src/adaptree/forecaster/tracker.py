"""The first kernel: it follows the series step by step, and forecasts and tests as it goes.

The steps of the horizon fall in bands that widen. From every step that has a value, one step of
each band is forecast, and tested once the band's last step has passed. That is rolling-origin
evaluation, with work for a row that grows only with the logarithm of the horizon.

References:
    Tashman (2000), Out-of-sample tests of forecasting accuracy: an analysis and review.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from adaptree.base.protocol import Batch, Result, Stateful
from adaptree.errors import RowError
from adaptree.forecaster.experts import (
    HUGE,
    KNOWN_FEATURES,
    LATEST_CHANGES,
    LOGARITHM,
    PLAIN,
    TRANSFORMS,
    Channels,
    Experts,
    begin_forecast,
    encode,
    finish_forecast,
    from_logarithm,
    learn_corrections,
    new_channels,
    new_experts,
    observe,
    score_smoothers,
)
from adaptree.forecaster.mixer import (
    ANSWER,
    CORRECTED,
    EVENT,
    MODELLED,
    REPLAY,
    SEASONAL_NAIVE,
    SMOOTHED,
    TEST,
    Mixer,
    are_weights_due,
    mix,
    new_mixer,
    restart_weights,
    update_weights,
)
from adaptree.forecaster.seasons import Seasons
from adaptree.forecaster.smoothing import CHANGE, FIRST_LEVEL, LAST_SEASON, PARTS, update_bank
from adaptree.inputs.columns import Columns
from adaptree.inputs.kinds import NUMBER
from adaptree.inputs.rows import NOTHING
from adaptree.simd.compiling import Kernel, rare_step, step
from adaptree.storage.migrations import Arrays

LARGEST_TARGET = 5.0  # In typical errors.
_FIXED_INPUTS = ("steps ahead", "forecast", "change", "smoothers", "recent level", "usual level")

REPLAY_ROWS = 1024
MOST_KEPT_PER_STEP = 4.0
REPLAY_HORIZONS = 8  # The rows span at least so many.
GOLDEN, SILVER = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1

REPLAY_COUNTS = np.dtype([(name, np.float64) for name in ("offered", "kept", "drawn")])

FEWEST_FOR_FLOOR = 10  # After so many steps, a target that has never been negative stays so.
# A target so many ranges beyond all earlier ones is winsorised, or it would recur in every season.
# It still widens the range in full, so a second one like it is taken as it is.
OUTLIER_RANGES, FEWEST_FOR_OUTLIERS = 3.0, 30
BLEND_STEPS = 5  # After the first season, the shrinkage toward seasonal naive fades over so many.
MOST_NOT_POSITIVE = 0.02  # With a larger share of such targets, the logarithm is not used.

PROGRESS = np.dtype(
    [(name, np.float64) for name in ("seen", "first", "last", "lowest", "highest")]
    + [(name, np.float64) for name in ("not_positive", "since_season")]
    + [(f"open_{name}", np.float64) for name in ("position", "weight", "target")]
)

BAND_GROWTH = 1.5
ROWS_PER_CALL = 256  # Each row makes a dozen for the model, and those should stay in the cache.


class Events(NamedTuple):
    """The model learns what the regressions' mean forecast misses, in units of its usual error."""

    records: np.ndarray
    inputs: np.ndarray
    targets: np.ndarray


def new_events(count: int, width: int) -> Events:
    return Events(np.empty(count, EVENT), np.empty((count, width)), np.empty(count))


def input_names(seasons: tuple[float, ...], smoothers: int) -> list[str]:
    """Those that come before the known columns'."""
    phases = [f"phase in {season:g}" for season in seasons]
    profiles = [f"profile {number + 1}" for number in range(smoothers - LAST_SEASON)]
    return [*_FIXED_INPUTS, *phases, *profiles]


@rare_step
def _fill_model_row(
    events: Events,
    event: int,
    experts: Experts,
    channels: Channels,
    seasons: np.ndarray,
    known: np.ndarray,
) -> None:
    """Fill in the model's row, from the event's record and its finished slot."""
    record: Any = events.records[event]
    origin, x = experts.origins[record.slot], experts.features[record.slot, PLAIN]
    row, centre = events.inputs[event], record.forecasts[MODELLED]
    unit = 1 / record.scale if record.scale > 0 else math.nan
    knee = channels.references[LOGARITHM]
    row[0], row[1] = math.log(record.steps), centre / knee if knee else math.nan
    row[2] = (centre - origin.latest[PLAIN]) * unit
    row[3] = (origin.smoothed[PLAIN] - centre) * unit
    row[4], row[5] = x[FIRST_LEVEL] * unit, x[PARTS - 1] * unit
    at = len(_FIXED_INPUTS)
    for season in seasons:
        row[at] = record.position % season
        at += 1
    for smoother in range(LAST_SEASON, len(experts.bank.smoothers)):
        row[at] = x[smoother * PARTS + CHANGE] * unit + row[3]
        at += 1
    for column in range(len(known)):
        row[at] = known[column]
        at += 1
        if channels.kinds[column] == NUMBER:
            first = experts.ridges[PLAIN].own + KNOWN_FEATURES * (
                channels.starts[column] - TRANSFORMS
            )
            row[at] = x[first]
            at += 1
    target = (record.truth - centre) * unit
    events.targets[event] = (
        math.copysign(LARGEST_TARGET, target) if abs(target) > LARGEST_TARGET else target
    )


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
    inputs, too_recent = (
        np.full((REPLAY_ROWS, width), np.nan),
        math.ceil(per_step * horizon) + bands,
    )
    return Replay(
        inputs, np.zeros(REPLAY_ROWS), np.zeros(1, REPLAY_COUNTS), per_step / bands, too_recent
    )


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
    choices = min(counts.kept, REPLAY_ROWS) - replay.too_recent
    place = (
        int(counts.kept - replay.too_recent - low_discrepancy(counts.drawn, GOLDEN) * choices)
        % REPLAY_ROWS
    )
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
                if replaying and is_replay_due(tracker.replay):
                    events.records[count].kind = REPLAY
                    events.targets[count] = draw_from_replay(tracker.replay, events.inputs[count])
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
    now, reach = (
        seen % len(tracker.positions),
        OUTLIER_RANGES * (progress.highest - progress.lowest),
    )
    given = target
    if reach > 0 and seen >= FEWEST_FOR_OUTLIERS:
        target = min(max(target, progress.lowest - reach), progress.highest + reach)
    observe(tracker.channels, target, tracker.open_known)
    encode(tracker.channels, target, tracker.open_known, tracker.values[now])
    for channel in range(TRANSFORMS, tracker.values.shape[1]):
        if math.isnan(tracker.values[now, channel]):
            tracker.values[now, channel] = tracker.values[now - 1, channel]
    for column in range(len(tracker.open_known)):
        tracker.known[now, column] = tracker.open_known[column]
    tracker.positions[now] = position

    age, gap = int(position - progress.first), int(position - progress.last) - 1
    update_bank(experts.bank, tracker.values[now], int(position), gap, seen, age)
    progress.since_season += _has_season(tracker, age)
    if progress.since_season == 1:  # Until now the seasonal smoothers had no profile.
        for form in range(TRANSFORMS):
            restart_weights(experts.weights[form])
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
    if are_weights_due(progress.seen):
        for form in range(TRANSFORMS):
            update_weights(experts.weights[form], tracker.band_ends)
    for band in range(bands):
        end = tracker.band_ends[band]
        width = end - (tracker.band_ends[band - 1] if band else 0)
        steps = end - int(low_discrepancy(latest, GOLDEN) * width)
        record = events.records[count + band]
        record.next_steps, record.next_position = steps, progress.last + steps
        _begin(tracker, record.slot, band, steps)
    return count + bands


@step
def _begin(tracker: Tracker, slot: int, band: int, steps: int) -> None:
    progress = tracker.progress[0]
    now, age = int(progress.seen - 1) % len(tracker.positions), int(progress.last - progress.first)
    begin_forecast(tracker.experts, slot, band, steps, age, tracker.values, now)
    tracker.experts.origins[slot].position = progress.last


@rare_step
def _test(tracker: Tracker, band: int, latest: int, events: Events, event: int) -> None:
    experts, record, end = tracker.experts, events.records[event], tracker.band_ends[band]
    slot = tracker.band_slots[band] + latest % end
    record.kind, record.band, record.slot, record.truth = TEST, band, slot, math.nan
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
    _report(tracker, tracker.known[then], events, event)
    learn_corrections(experts, slot, band, values)
    offer_for_replay(tracker.replay, events.inputs[event], events.targets[event])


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
    finish_forecast(tracker.experts, slot, tracker.coming)
    _report(tracker, known, events, event)


@rare_step
def _report(tracker: Tracker, known: np.ndarray, events: Events, event: int) -> None:
    """Write out a finished slot. The model's forecast starts as the one that it is to correct."""
    progress, record = tracker.progress[0], events.records[event]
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
    has_floor = progress.lowest >= 0 and progress.seen >= FEWEST_FOR_FLOOR
    record.floor = 0.0 if has_floor else -math.inf
    _fill_model_row(events, event, tracker.experts, tracker.channels, tracker.seasons, known)


class Steps(NamedTuple):
    """Rows on the clock's grid. One of weight 0 is only asked about."""

    positions: np.ndarray
    known: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


class State(NamedTuple):
    horizon: int
    seasons: Seasons
    known: Columns
    model_columns: Columns
    tracker: Tracker
    mixer: Mixer

    def arrays(self) -> Arrays:
        """Views of all that learning changes, as they are saved."""
        return dict([*_saved("tracker", self.tracker), *_saved("mixer", self.mixer)])

    def widened(self, known: Columns) -> "State":
        """A copy. Every array grows only at its far ends."""
        wider = new_state(self.horizon, self.seasons, known)
        arrays = wider.arrays()
        for name, array in self.arrays().items():
            arrays[name][tuple(map(slice, array.shape))] = array
        return wider

    def copy(self) -> "State":
        return self._replace(tracker=_copy(self.tracker), mixer=_copy(self.mixer))

    def __deepcopy__(self, _: Any) -> "State":
        return self.copy()

    def check(self) -> None:
        """Raise ValueError if loaded arrays could steer the kernels, which check no bounds."""
        experts = self.tracker.experts
        bank, steps = experts.bank, experts.origins["steps"][:-1]
        lengths, seen = bank.smoothers["length"], self.tracker.progress["seen"][0]
        in_rings = all(((at >= 0) & (at < lengths)).all() for at in (bank.heads, bank.ahead))
        in_horizon = ((steps >= (seen >= self.horizon)) & (steps <= self.horizon)).all()
        if not (in_rings and in_horizon and seen >= 0):
            raise ValueError("its places in its rings are out of range")

    def advance(self, model: Stateful, steps: Steps, learning: bool, levels: np.ndarray) -> Result:
        """These arrays change in any case. `learning` says whether the model's may."""
        count = len(steps.positions)
        result = Result(np.empty(count), np.empty((count, len(levels))))
        known, targets = steps.known.clip(-HUGE, HUGE), steps.targets.clip(-HUGE, HUGE)
        room = min(count, ROWS_PER_CALL) * (1 + 2 * len(self.tracker.band_ends))
        events = new_events(room, len(self.model_columns.names))
        for start in range(0, count, ROWS_PER_CALL):
            part = slice(start, start + ROWS_PER_CALL)
            rows = steps.positions[part], known[part], targets[part], steps.weights[part]
            records = events.records[: track(self.tracker, *rows, learning, events)]
            replayed = records["kind"] == REPLAY
            used = np.flatnonzero(
                replayed | (records["kind"] == ANSWER) | ~np.isnan(records["truth"])
            )
            batch = Batch(self.model_columns.rows(events.inputs[used]))
            if learning:
                batch.weights, batch.learning = replayed[used].astype(float), True
                batch.targets = np.where(batch.weights, events.targets[used], 0.0)
            corrections = np.zeros(len(records))
            try:
                corrections[used] = model.advance(batch).predictions
            except RowError as error:
                raise error.at(start + int(records["row"][used[error.row or 0]])) from None
            mix(self.mixer, records, corrections, levels, *result.take(part))
        return result


def new_state(horizon: int, seasons: Seasons, known: Columns) -> State:
    ends = [1]
    while ends[-1] < horizon:
        ends.append(min(int(BAND_GROWTH * ends[-1] + 0.5), horizon))
    band_ends, channels = np.array(ends), new_channels(known.kinds)
    width, depth = int(channels.starts[-1]), max(horizon, LATEST_CHANGES) + 1
    experts = new_experts(seasons, width, len(ends), sum(ends) + 1)
    model_columns = _model_columns(input_names(seasons, len(experts.bank.smoothers)), known)
    tracker = Tracker(
        channels=channels,
        experts=experts,
        replay=new_replay(len(model_columns.names), horizon, len(ends)),
        progress=np.zeros(1, PROGRESS),
        open_known=np.full(len(known.names), np.nan),
        positions=np.zeros(depth),
        values=np.zeros((depth, width)),
        known=np.full((depth, len(known.names)), np.nan),
        coming=np.zeros(width),
        seasons=np.array(seasons, float) if seasons else NOTHING,
        band_ends=band_ends,
        band_slots=band_ends.cumsum() - band_ends,
    )
    mixer = new_mixer(band_ends, seasons[0] if seasons else 1)
    return State(horizon, seasons, known, model_columns, tracker, mixer)


def _model_columns(own: list[str], known: Columns) -> Columns:
    kinds = dict.fromkeys(own, NUMBER)
    for name, kind in zip(known.names, known.kinds, strict=True):
        for label in [f"{name} (known)", f"{name} (unexpected)"][: 1 + (kind == NUMBER)]:
            kinds[label + "'" * (label in kinds)] = kind
    return Columns(tuple(kinds), tuple(kinds.values()))


def _saved(name: str, part: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(part, np.ndarray):
        yield name, part[..., None].view(np.float64) if part.dtype.names else part
    else:
        for inner_name, inner in part.saved().items():
            yield from _saved(f"{name}.{inner_name}", inner)


def _copy(part: Any) -> Any:
    if isinstance(part, tuple):
        return getattr(type(part), "_make", tuple)(map(_copy, part))
    return part.copy() if isinstance(part, np.ndarray) else part

"""The loops over a table's rows: test-then-train, and prediction alone."""

import bisect
import contextlib
import copy
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from adaptree.base.estimator import Estimator, interval_levels
from adaptree.base.pieces import past_faults
from adaptree.base.protocol import Batch, Result
from adaptree.errors import RowError
from adaptree.evaluation.chunks import Chunk, at_line
from adaptree.evaluation.models import delay_of, innermost, is_keyed, keys_by_text, warm_up
from adaptree.evaluation.scores import Baselines, Scores
from adaptree.inputs.rows import NOTHING, read_weights
from adaptree.option_names import option

# Calls to the model are kept to about this long, so that a signal is answered soon.
STEP_SECONDS = 0.25
MIN_STEP_ROWS = 1024
LONGEST_SKIP = 10_000  # A signal has to go through each step of a delay.


class Uncertainty(NamedTuple):
    """What is asked for beside each prediction: an interval, and quantiles at these levels."""

    coverage: float | None = None
    levels: tuple[float, ...] = ()


NO_UNCERTAINTY = Uncertainty()


class Outcome(NamedTuple):
    chunk: Chunk
    predictions: np.ndarray
    interval: np.ndarray  # (rows, 2), or with no columns if none was asked for.
    quantiles: np.ndarray  # (rows, levels).
    scored: np.ndarray  # Whether each row has a target and a weight above 0.
    errors: np.ndarray  # (forecasters, scored rows).
    frozen: bool


class Runner:
    """Predicts each row and then learns it, with any model or wrapper."""

    frozen = False

    def __init__(self, model: Estimator, uncertainty: Uncertainty = NO_UNCERTAINTY) -> None:
        self.model, self.uncertainty = model, uncertainty
        self.scores, self.baselines = Scores(), Baselines(delay_of(model))
        self.seconds = 0.0  # Spent in the model.
        self.ends_unbounded = False  # Whether the latest row's interval or quantiles were.
        self.is_in_time = True  # Whether the rows have dates, and these are in order.
        ends = interval_levels(uncertainty.coverage) if uncertainty.coverage else NOTHING
        self._levels = np.append(ends, uncertainty.levels)
        self._free_runs = FreeRuns(model) if model.sequential and len(self._levels) else None
        self._step_rows = MIN_STEP_ROWS
        self._respelled_keys = {t: key for t, key in keys_by_text(model).items() if t != key}

    def run(self, chunk: Chunk) -> Iterator[Outcome]:
        """A bad row raises, once all above it are done. The model is never ahead of an outcome."""
        if not chunk:
            return
        try:
            batch = self._batch(chunk)
        except RowError as error:
            yield from self.run(chunk[: error.row])
            raise at_line(error, chunk.lines, chunk.place) from None
        cuts = self._free_runs.find(batch, chunk.rows_by_key()) if self._free_runs else []
        start, result = 0, Result.blank(batch)
        while start < len(chunk):
            began, stop = time.perf_counter(), min(start + self._step_rows, len(chunk))
            inner_cuts = cuts[bisect.bisect_right(cuts, start) : bisect.bisect_left(cuts, stop)]
            stop, fault = self._advance(batch, start, [*inner_cuts, stop], result)
            seconds = time.perf_counter() - began
            self.seconds += seconds
            self._step_rows = max(int((stop - start) * STEP_SECONDS / seconds), MIN_STEP_ROWS)
            if stop > start:
                yield self._score(chunk[start:stop], result.take(slice(start, stop)))
            if fault:
                raise at_line(fault.at(stop), chunk.lines, chunk.place)
            start = stop

    def _advance(
        self, batch: Batch, start: int, stops: list[int], result: Result
    ) -> tuple[int, RowError | None]:
        """Fill in the result up to the last stop or the first fault. Returns the row reached."""
        for stop in stops:
            if self._free_runs:
                self._free_runs.look_ahead(start)
            for _, part in past_faults(self.model, batch.take(slice(start, stop))):
                if isinstance(part, RowError):
                    return start, part
                rows = slice(start, start := start + len(part.predictions))
                result.put(rows, self._free_runs.widen(rows, part) if self._free_runs else part)
        return start, None

    def _batch(self, chunk: Chunk) -> Batch:
        weights = read_weights(chunk.w, len(chunk))
        y, keys = np.ascontiguousarray(chunk.y), self._keys(chunk)
        times = NOTHING if not self.model.sequential or np.isnan(chunk.times).all() else chunk.times
        return Batch(chunk.X, y, weights, True, self._levels, times=times, keys=keys)

    def _keys(self, chunk: Chunk) -> np.ndarray | None:
        if chunk.keys is None:
            return None
        if self._respelled_keys:  # Such as integers, which in a file are text.
            return np.array([self._respelled_keys.get(key, key) for key in chunk.keys], object)
        return chunk.keys.to_numpy()

    @np.errstate(over="ignore", invalid="ignore")
    def _score(self, chunk: Chunk, result: Result) -> Outcome:
        labels = chunk.y if chunk.w is None else np.where(chunk.w > 0, chunk.y, np.nan)
        scored = ~np.isnan(labels)
        rows = slice(None) if scored.all() else scored
        guesses = self._guesses(chunk, labels)[:, rows]
        y, predictions, is_blind = labels[rows], result.predictions[rows], np.isnan(guesses[1])
        # With no earlier target a baseline has no guess of its own, so it shares the model's.
        guesses[:, is_blind] = predictions[is_blind]
        errors = np.vstack([predictions, guesses]) - y
        self.scores.update(y, errors, is_blind)
        steps = np.diff(chunk.times[~np.isnan(chunk.times)])
        self.is_in_time &= bool((steps >= 0).all()) and not np.isnan(chunk.times).all()
        self.scores.skipped += len(chunk) - len(y)
        interval, quantiles = np.hsplit(result.quantiles, [2 * bool(self.uncertainty.coverage)])
        if interval.size:
            self.scores.update_coverage(y, *interval[rows].T)
        self.ends_unbounded = bool(np.isinf(result.quantiles[-1]).any())
        return Outcome(chunk, result.predictions, interval, quantiles, scored, errors, self.frozen)

    def _guesses(self, chunk: Chunk, labels: np.ndarray) -> np.ndarray:
        # A frozen signal still has the true lags, so the simple rules get the labels too.
        return self.baselines.run(labels, chunk.keys, not self.frozen or self.model.sequential)

    def finish(self) -> None:
        """Learn whatever still waits outside the model."""


class FrozenRunner(Runner):
    """Predicts without learning. A signal moves on in time, with the rows' targets as its lags.

    Each key's rows follow the last one that it learned, unless `delay` gives the distance: of every
    row, or of a signal's first.
    """

    frozen = True

    def __init__(
        self, model: Estimator, uncertainty: Uncertainty, delay: float | None = None
    ) -> None:
        super().__init__(model, uncertainty)
        if model.sequential and (delay or 0) > LONGEST_SKIP:
            raise ValueError(
                f"{option('delay')} is at most {LONGEST_SKIP:,} for a model with lags."
            )
        self._delay = delay
        self._rows_by_key: Counter[str | None] = Counter()
        self._known_keys = set(keys_by_text(model)) if is_keyed(model) else {None}

    @property
    def rows_of_unknown_keys(self) -> int:
        return sum(rows for key, rows in self._rows_by_key.items() if key not in self._known_keys)

    @classmethod
    def after(cls, runner: Runner) -> "FrozenRunner":
        """Go on from where a runner has stopped, and leave its model as it is."""
        model = runner.model
        frozen = cls(copy.deepcopy(model) if model.sequential else model, runner.uncertainty)
        frozen.baselines = runner.baselines
        return frozen

    def _batch(self, chunk: Chunk) -> Batch:
        batch, delays = super()._batch(chunk), np.empty(len(chunk))
        for key, rows in chunk.rows_by_key().items():
            if self._delay and self.model.sequential and key not in self._rows_by_key:
                self._skip(key, batch.take(rows[:1].repeat(int(self._delay))))
            following = self._rows_by_key[key] + np.arange(len(rows))
            delays[rows] = following if self._delay is None else self._delay
            self._rows_by_key[key] += len(rows)
        if self.model.sequential:
            return batch.but(weights=np.zeros(len(batch)), warns=True)
        return batch.but(
            targets=NOTHING, weights=NOTHING, learning=False, delays=delays, warns=True
        )

    def _skip(self, key: str | None, steps: Batch) -> None:
        """Take a signal through steps of which nothing is known. The batch is overwritten."""
        steps.rows.values[:], steps.targets[:] = np.nan, np.nan
        for _ in past_faults(self.model, steps.but(levels=NOTHING, times=NOTHING)):
            pass
        if self._free_runs:
            self._free_runs.blanks[key] = len(steps)


class Holdout:
    """Learns from the rows up to number `last_learned`, if that is given, and freezes there."""

    def __init__(self, runner: Runner, last_learned: int | None) -> None:
        self.runner, self._last_learned = runner, last_learned
        self.frozen: FrozenRunner | None = None

    def run(self, chunk: Chunk) -> Iterator[Outcome]:
        learned = int(np.searchsorted(chunk.numbers, self._last_learned or np.inf, "right"))
        yield from self.runner.run(chunk[:learned])
        if learned < len(chunk):
            self.frozen = self.frozen or FrozenRunner.after(self.runner)
            yield from self.frozen.run(chunk[learned:])


class FreeRuns:
    """Where a signal's targets are blank it feeds back its own predictions, and its errors grow.

    Such rows, and the one that ends them, get the quantiles of a forecast from the last label.

    Call `find` for each batch, `look_ahead` when the model has reached each start that it gave, and
    `widen` on the model's own results.
    """

    def __init__(self, model: Estimator) -> None:
        self._model = model
        self.blanks: dict[str | None, int] = {}  # How many rows in a row each key has had blank.

    def find(self, batch: Batch, by_key: Mapping[str | None, np.ndarray]) -> list[int]:
        """The rows at which free runs start, or go on from the batch before."""
        self._batch, self._runs = batch, dict[int, tuple[np.ndarray, int]]()
        self._forecasts = Result(*(np.full_like(array, np.nan) for array in Result.blank(batch)))
        self._ranges = np.full((len(batch), 2), [-np.inf, np.inf])
        for key, rows in by_key.items():
            labelled = np.flatnonzero(~np.isnan(batch.targets[rows]))
            starts, stops = np.append(0, labelled + 1), np.append(labelled + 1, len(rows))
            passed = np.zeros(len(starts), int)
            passed[0] = self.blanks.get(key, 0)
            for run in np.flatnonzero(passed + stops - starts > 1):
                self._runs[int(rows[starts[run]])] = rows[starts[run] : stops[run]], passed[run]
            self.blanks[key] = passed[-1] + stops[-1] - starts[-1]
        return sorted(self._runs)

    def look_ahead(self, start: int) -> None:
        if start in self._runs:
            rows, passed = self._runs[start]
            delays = passed + np.arange(len(rows), dtype=float) if passed else NOTHING
            ahead = self._batch.take(rows).but(targets=NOTHING, weights=NOTHING, learning=False)
            with contextlib.suppress(RowError):  # The model will meet that row in its turn.
                self._forecasts.put(rows, self._model.advance(ahead.but(delays=delays)))
            member = self._model.get(ahead.keys[0]) if is_keyed(self._model) else self._model
            if member is not None:
                self._ranges[rows] = innermost(member).target_range

    def widen(self, rows: slice, result: Result) -> Result:
        """Only the forecast's widths are used: one made in the middle of a run is off centre."""
        centres, quantiles = self._forecasts.take(rows)
        lowest, highest = np.hsplit(self._ranges[rows], 2)
        moved = (quantiles + (result.predictions - centres)[:, None]).clip(lowest, highest)
        widened = np.where(np.isnan(centres)[:, None], result.quantiles, moved)
        return result._replace(quantiles=widened)


class Comparison:
    """A model that cannot take the data drops out, with its reason, and the others go on."""

    def __init__(self, models: Mapping[str, Estimator]) -> None:
        self._runners = {name: Runner(model) for name, model in models.items()}
        self.failures: dict[str, str] = {}

    def run(self, chunk: Chunk) -> None:
        for name, runner in list(self._runners.items()):
            try:
                if not runner.seconds:
                    warm_up(runner.model)
                for _ in runner.run(chunk):
                    pass
            except ValueError as error:
                del self._runners[name]
                self.failures[name] = str(error)
                if not self._runners:
                    raise

    def ranking(self) -> dict[str, Runner]:
        """The least mean squared error first."""
        return dict(sorted(self._runners.items(), key=lambda item: item[1].scores.of().mse or 0))

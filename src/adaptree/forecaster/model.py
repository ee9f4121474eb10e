"""A forecaster that goes by the clock."""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree import catalogue
from adaptree.base.estimator import interval_levels
from adaptree.base.inspection import LocalModel
from adaptree.base.model import Model
from adaptree.base.pieces import in_pieces
from adaptree.base.protocol import Batch, Result, all_or_nothing
from adaptree.base.wrapper import Wrapper, check_model
from adaptree.errors import InputError, check_integer
from adaptree.forecaster.clock import Clock, check_step, read_step
from adaptree.forecaster.seasons import Seasons, check_seasons
from adaptree.forecaster.series import Series, known_columns
from adaptree.forecaster.tracker import State
from adaptree.inputs.bounds import Bounds, check_bounds, check_targets, ends
from adaptree.inputs.columns import NO_COLUMNS, Columns
from adaptree.inputs.rows import NOTHING, Name, read_outcome
from adaptree.inputs.times import read_times
from adaptree.option_names import option
from adaptree.storage.snapshots import Snapshot

LEAST_GAIN = 0.02  # A season helps if it lowers the best smoother's error by this share.

MAX_HORIZON = 10_000
MAX_KNOWN = 100  # The regressions' time and memory grow with the square of this.


class Forecast(NamedTuple):
    """One value for each step. Times are `datetime64` on the local clock, or else row numbers."""

    time: np.ndarray
    prediction: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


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


class Forecaster(Wrapper):
    """Forecasts the next `horizon` steps of a series, each with its own interval.

    `learn(X, y, time=...)` takes the rows in order of time. X is None, or has columns whose future
    is known. The times may also be a pandas index or X's one column of dates. With none, each row
    is the next step. Absent steps and missing targets are gaps, and rows of one step are averaged.

    Args:
        model: The kind and the options of the model that learns what the linear parts miss.
        step: Such as "15min", "1d" or "1mo", a timedelta, or seconds. None finds it.
        seasons: Their lengths in steps. None finds them, and [] means that there are none.
        bounds: The range that the target cannot leave, as for a model.

    >>> days = np.arange("2024-01-01", "2024-03-04", dtype="datetime64[D]")
    >>> forecaster = Forecaster(horizon=3)
    >>> forecaster.learn(None, [9, 5, 5, 6, 8, 2, 1] * 9, time=days)
    >>> result = forecaster.forecast()
    >>> str(result.time[0])[:10], result.prediction.round().tolist()
    ('2024-03-04', [9.0, 5.0, 5.0])
    """

    sequential = takes_times = True

    def __init__(
        self,
        horizon: int,
        *,
        model: Model | None = None,
        step: Any = None,
        seasons: Any = None,
        bounds: Bounds = None,
    ) -> None:
        if model is None:  # It learns shuffled rows, among which a delay means nothing.
            model = catalogue.find_class("Forest")(delays=False)
        if check_model(model, Model).rows_seen:
            raise ValueError("model has already learned from other rows: pass model.clone()")
        super().__init__(
            model.clone(bounds=None),  # It learns errors, to which the bounds do not apply.
            horizon=check_integer("horizon", horizon, 1, MAX_HORIZON),
            step=check_step(step),
            seasons=check_seasons(seasons),
            bounds=check_bounds(bounds) or model.bounds,
        )
        self._series = self._new_series()

    def learn_one(self, x: Any, y: float, w: float = 1.0, *, time: Any = None) -> None:
        """Learn from one row. For a row with no target, use `learn([x], [None])`."""
        outcome, times = read_outcome(y, w), read_times(None if time is None else [time], 1)
        self._advance_one(x, lambda row: Batch(row, *outcome, learning=True, times=times))

    def forecast(self, X: Any = None, coverage: float = 0.9) -> Forecast:
        """The steps after the last row. This changes nothing.

        If there are known columns, X has their values, in one row for each step that is wanted.
        """
        levels = interval_levels(coverage)
        with self._lock:
            if not self.rows_seen:
                raise ValueError("this forecaster has learned nothing yet")
            batch = self._read_timed(X, None, None, self.horizon)
            self._check_future(batch, X is None)
            times = self._series.times_of(batch)
            result = self.advance(batch.but(levels=levels))
            lower, upper = result.quantiles.T.copy()
            return Forecast(self._series.clock.show(times), result.predictions, lower, upper)

    def _check_future(self, batch: Batch, absent: bool) -> None:
        self._series.columns.check(batch.rows)
        lacking = [
            n for n in known_columns(self._series.columns).names if n not in batch.rows.names
        ]
        if lacking:
            names = ", ".join(map(repr, lacking))
            where = "pass their future values as X" if absent else "X must have them too"
            raise InputError(f"this forecaster has known columns ({names}): {where}")
        if len(batch) > self.horizon:
            limit = option("horizon", self.horizon)
            raise InputError(f"there are {len(batch):,} future rows, which is more than {limit}")

    def summary(self) -> Summary:
        """The step and the seasons that were found, and the errors of its own past forecasts."""
        with self._lock:
            return _summarise(self._series.clock, self._series.state, self._series.latest)

    @property
    def columns(self) -> dict[Name, str]:
        """The kind of each column of X. `model.columns` has what the inner model is given."""
        return self._series.columns.kind_names

    @property
    def rows_seen(self) -> int:
        return self._series.seen

    @property
    def rows_skipped(self) -> int:
        """How many rows had no target, or lay in a closed step or in an hour gone through twice."""
        return self._series.skipped

    @property
    def recent_error(self) -> float | None:
        return self.error_by_delay().get(0)

    def error_by_delay(self) -> dict[int, float]:
        """The recent root mean square error of each step of the horizon. The first has delay 0."""
        with self._lock:
            scores = self._series.state.mixer.scores
            return {i: math.sqrt(row["square"]) for i, row in enumerate(scores) if row["tests"]}

    def local_model(self, x: Any = None) -> LocalModel:
        raise ValueError("a forecaster has no local model: see summary() and importance()")

    def advance(self, batch: Batch) -> Result:
        with self._lock:
            series = self._series
            series.columns.check(batch.rows)
            check_targets(batch.targets, self.bounds)
            series.check_order(batch)
            if batch.learning:
                joins = series.columns.growth(batch.rows, batch.targets, batch.weights)
                # Even one row takes several kernels, and a stop between them would tear the state.
                with all_or_nothing(*[self] * (len(batch) > 1 or self._model_may_fail)):
                    result = in_pieces(self, batch, self._learn, joins, may_fail=False)
            else:
                result = series.preview(self._model, batch)
        return Result(*(part.clip(*ends(self.bounds)) for part in result))

    def _learn(self, batch: Batch) -> Result:
        result, self._model = self._series.learn(self._model, batch)
        return result

    @property
    def _model_may_fail(self) -> bool:
        columns = self._series.state.model_columns
        none = Batch(columns.rows(np.empty((0, len(columns.names)))), NOTHING)
        return self._model.may_refuse(none)

    def may_refuse(self, batch: Batch) -> bool:
        return True

    def widen(self, columns: Columns) -> None:
        with self._lock:
            if (count := len(known_columns(columns).names)) > MAX_KNOWN:
                raise InputError(f"at most {MAX_KNOWN} columns can be known, not {count:,}")
            self._series.widen(self._model, columns)

    def snapshot(self) -> Snapshot:
        with self._lock:
            snapshot = super().snapshot()
            snapshot.description.update(self._series.describe())
            snapshot.arrays.update({name: a.copy() for name, a in self._series.arrays().items()})
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        with self._lock:
            series = self._new_series()
            series.restore(snapshot.description, snapshot.arrays)
            super().restore(snapshot)
            if self._model.columns != series.state.model_columns.kind_names:
                raise ValueError("its model's columns do not fit its seasons and known columns")
            self._series = series

    def _new_series(self) -> Series:
        step = None if self.step is None else read_step(self.step)
        series = Series(self.horizon, step, self.seasons)
        if not self._model.columns:
            series.widen(self._model, NO_COLUMNS)
        return series

    def _arguments(self) -> list[str]:
        model, *options = super()._arguments()
        return [*options, f"model={model}"]


def _summarise(clock: Clock, state: State, latest: float) -> Summary:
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

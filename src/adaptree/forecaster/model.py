"""A forecaster that goes by the clock."""

import copy
import datetime as dt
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
from adaptree.errors import InputError, check_choice, check_integer, warn
from adaptree.forecaster import from_version_2
from adaptree.forecaster.clock import Clock, check_step, read_step
from adaptree.forecaster.experts import HUGE
from adaptree.forecaster.history import ROWS, History
from adaptree.forecaster.holidays import check_holidays
from adaptree.forecaster.seasons import Seasons, calendar_seasons, check_seasons
from adaptree.forecaster.series import Series, known_columns
from adaptree.forecaster.state import Layout, State
from adaptree.inputs.bounds import Bounds, check_bounds, check_targets, ends
from adaptree.inputs.cells import PLAIN_NUMBERS
from adaptree.inputs.columns import Columns
from adaptree.inputs.kinds import DATETIME
from adaptree.inputs.rows import NOTHING, Name, read_outcome
from adaptree.inputs.times import HOUR, read_times
from adaptree.inputs.values import encode
from adaptree.option_names import option
from adaptree.storage.snapshots import Snapshot

LEAST_GAIN = 0.02  # A season helps if it lowers the best smoother's error by this share.
MANY_MERGED, FEWEST_MERGED = 0.2, 5  # Rows averaged with another, for each step and in all.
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
    is the next step. Absent steps and missing targets are gaps.

    Args:
        model: The kind and the options of the model that learns what the linear parts miss.
        step: Such as "15min", "1d" or "1mo", a timedelta, or seconds. None finds it.
        seasons: Their lengths in steps. None finds them, and [] means that there are none.
        bounds: The range that the target cannot leave, as for a model.
        aggregate: "mean" averages the rows of one step. "sum" adds them up, takes an absent step
            as 0, and aims at the mean, so that forecasts add up to true totals.
        holidays: A country's code such as "DE" or "US-CA", whose public holidays become known.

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
        aggregate: str = "mean",
        holidays: str | None = None,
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
            aggregate=check_choice(option("aggregate"), aggregate, ("mean", "sum")),
            holidays=check_holidays(holidays),
        )
        self._series = self._new_series()
        self._unused_model = self._model.clone().snapshot().description
        self._may_fail: dict[tuple[Name, ...], bool] = {}  # By the inner model's columns.

    def learn_one(self, x: Any, y: float, w: float = 1.0, *, time: Any = None) -> None:
        """Learn from one row. For a row with no target, use `learn([x], [None])`."""
        with self._lock:
            if self._learn_quickly(x, y, w, time):
                return
        outcome, times = read_outcome(y, w), read_times(None if time is None else [time], 1)
        self._advance_one(x, lambda row: Batch(row, *outcome, learning=True, times=times))

    def _learn_quickly(self, x: Any, y: Any, w: Any, time: Any) -> bool:
        """The fast path, for a plain row in the next step. It only ever succeeds or declines."""
        series, (lowest, highest) = self._series, ends(self.bounds)
        if not (type(y) in PLAIN_NUMBERS and type(w) in PLAIN_NUMBERS and w == 1):
            return False
        if not (lowest <= y <= highest and abs(float(y)) <= HUGE):
            return False
        cells = series.columns.reader.read({} if x is None else x)
        if cells is None or series.columns.kinds != series.known.kinds or self._model_may_fail:
            return False
        if time is not None:
            if not isinstance(time, dt.date | np.datetime64):
                return False
            kind, time = encode(time)
            if kind != DATETIME:
                return False
        return series.learn_next(self._model, time, cells, float(y))

    def forecast(self, X: Any = None, coverage: float = 0.9) -> Forecast:
        """The steps after the last row. This changes nothing.

        If there are known columns, X has their values, in one row for each step that is wanted.
        """
        levels = interval_levels(coverage)
        with self._lock:
            if not self.rows_seen:
                raise ValueError("this forecaster has learned nothing yet")
            series = self._series
            if X is None and not series.known.names:
                times, result = series.forecast(self._model, np.empty((self.horizon, 0)), levels)
            else:
                batch = self._read_timed(X, None, None, self.horizon)
                self._check_future(batch, X is None)
                batch = series.with_times(batch.but(levels=levels))[0]
                times, result = series.times_of(batch), series.preview(self._model, batch)
            predictions, quantiles = self._within_bounds(result)
            lower, upper = quantiles.T.copy()
            return Forecast(series.clock.show(times), predictions, lower, upper)

    def _check_future(self, batch: Batch, absent: bool) -> None:
        self._series.columns.check(batch.rows)
        lacking = [name for name in self._series.known.names if name not in batch.rows.names]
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
            return _summarise(self._series)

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
            scores = self._series.state.parts.mixer.scores
            return {i: math.sqrt(row["square"]) for i, row in enumerate(scores) if row["tests"]}

    def local_model(self, x: Any = None) -> LocalModel:
        raise ValueError("a forecaster has no local model: see summary() and importance()")

    def advance(self, batch: Batch) -> Result:
        with self._lock:
            series = self._series
            series.columns.check(batch.rows)
            check_targets(batch.targets, self.bounds)
            batch, numbering = series.with_times(batch)
            if not batch.learning:
                return self._within_bounds(series.preview(self._model, batch))
            joins = series.columns.growth(batch.rows, batch.targets, batch.weights)
            merged = series.state.progress["merged"]
            # Even one row takes several kernels, and a stop between them would tear the state.
            with all_or_nothing(*[self] * (len(batch) > 1 or self._model_may_fail)):
                result = in_pieces(self, batch, self._learn, joins, may_fail=False)
                series.numbering = numbering
                self._warn_of_averages(merged)
        return self._within_bounds(result)

    def _learn(self, batch: Batch) -> Result:
        result, self._model = self._series.learn(self._model, batch)
        return result

    def _warn_of_averages(self, before: float) -> None:
        progress = self._series.state.progress
        many = max(MANY_MERGED * progress["seen"], FEWEST_MERGED, before + 1)
        if self.aggregate == "mean" and progress["merged"] >= many and "mean" not in self._cautions:
            adding = option("aggregate", "sum")
            warn(f"the rows of one step are averaged. To add them up, as for sales, use {adding}")
            self._cautions.add("mean")

    def _within_bounds(self, result: Result) -> Result:
        return (
            Result(*(part.clip(*ends(self.bounds)) for part in result)) if self.bounds else result
        )

    @property
    def _model_may_fail(self) -> bool:
        columns = self._series.state.model_columns
        if columns.names not in self._may_fail:
            none = Batch(columns.rows(np.empty((0, len(columns.names)))), NOTHING)
            self._may_fail = {columns.names: self._model.may_refuse(none)}
        return self._may_fail[columns.names]

    def may_refuse(self, batch: Batch) -> bool:
        return True

    @property
    def bytes_to_grow(self) -> int:
        """Until its seasons are found, it goes by those of an hourly series."""
        with self._lock:
            layout, model = self._series.state.layout, self._model.clone()
            seasons = self._series.seasons or calendar_seasons(Clock(HOUR, dated=True))
            state = State.new(layout._replace(seasons=seasons, modelled=True))
            model.widen(state.model_columns)
            history = History(ROWS, len(layout.names)).ring
            arrays = history, *state.arrays().values(), *model.snapshot().arrays.values()
            return sum(array.nbytes for array in arrays) + model.bytes_to_grow

    def widen(self, columns: Columns) -> None:
        with self._lock:
            if (count := len(known_columns(columns).names)) > MAX_KNOWN:
                raise InputError(f"at most {MAX_KNOWN} columns can be known, not {count:,}")
            self._model = self._series.widen(self._model, columns)

    def snapshot(self) -> Snapshot:
        with self._lock:
            if self._series.state.layout.modelled:
                snapshot = super().snapshot()
            else:
                snapshot = Snapshot(self._describe(model=copy.deepcopy(self._unused_model)), {})
            snapshot.description.update(self._series.describe())
            snapshot.arrays.update({name: a.copy() for name, a in self._series.arrays().items()})
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        with self._lock:
            series, description, arrays = self._new_series(), snapshot.description, snapshot.arrays
            if is_old := snapshot.version < 3:
                description = from_version_2.upgrade_description(description)
            series.set_up(description)
            if is_old:
                arrays = from_version_2.upgrade_arrays(arrays, description, series.arrays())
            series.fill(arrays)
            if series.state.layout.modelled:
                super().restore(snapshot)
                if self._model.columns != series.state.model_columns.kind_names:
                    raise ValueError("its model's columns do not fit its seasons and known columns")
            elif self._series.state.layout.modelled:
                self._model = self._model.clone()
            series.refused, self._series = self._series.refused, series

    def _new_series(self) -> Series:
        step = None if self.step is None else read_step(self.step)
        layout = Layout(self.horizon, self.aggregate == "sum", ends(self.bounds)[0] == -math.inf)
        return Series(layout, step, self.seasons, self.holidays)

    def _arguments(self) -> list[str]:
        model, *options = super()._arguments()
        return [*options, f"model={model}"]


def with_zeros_until(forecaster: Forecaster, time: float) -> Forecaster:
    """A copy whose sums were 0 from its last row up to this time, or itself if it is that far."""
    series = forecaster._series
    if series.clock.locate_one(time)[0] <= series.clock.locate_one(series.last)[0]:
        return forecaster
    twin = copy.deepcopy(forecaster)
    return twin if twin._series.add_zeros(twin._model, time) else forecaster


def numbering_of(forecaster: Forecaster) -> tuple[str | None, bool]:
    """How its times have stood for dates, and whether its options call for dates."""
    return forecaster._series.numbering, forecaster._series.expects_dates


def _summarise(series: Series) -> Summary:
    clock, state, latest = series.clock, series.state, series.latest
    progress, scores = state.progress, state.parts.mixer.scores
    last = progress["open_position"] if progress["open_weight"] else progress["last"]
    steps = progress["seen"] + (progress["open_weight"] > 0)
    gaps = int(last - progress["first"] + 1 - steps) if progress["seen"] else 0
    errors = (np.where(scores["tests"], scores[name], np.nan) for name in ("error", "last_season"))
    step = str(clock.step) if clock.dated else None
    time = clock.show(np.array([latest]))[0] if series.seen else None
    seasons = series.seasons, _helpful(state)
    return Summary(step, clock.describe_opening(), *seasons, time, gaps, *errors)


def _helpful(state: State) -> Seasons:
    experts, seasons = state.parts.tracker.experts, state.layout.seasons
    lengths = experts.bank.smoothers["season"]
    gains = []
    for weights in experts.weights0, experts.weights1:
        losses = (weights.tests @ weights.losses).reshape(len(lengths), -1).min(axis=1)
        best = [(losses[lengths == n].min(), losses[lengths < n].min()) for n in seasons]
        gains.append([own < (1 - LEAST_GAIN) * shorter for own, shorter in best])
    return tuple(n for n, *helps in zip(seasons, *gains, strict=True) if any(helps))

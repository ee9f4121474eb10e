"""Running errors of a model, beside those of two rules that need no learning."""

import math
from typing import NamedTuple

import numpy as np
import polars as pl

FORECASTERS = ("model", "running_mean", "last_target")
RECENT_ROWS = 1000
FEWEST_SORTED, UNSORTED_SHARE = 30, 0.01
DIGITS = 12  # Further digits of a sum depend on how the file happened to be cut into batches.


class Score(NamedTuple):
    """None where there are no rows to tell from, or, for r2, where the target never varies."""

    mse: float | None
    mae: float | None
    r2: float | None
    recent_mse: float | None

    def cells(self) -> list[str]:
        rmse, recent = (mse and math.sqrt(mse) for mse in (self.mse, self.recent_mse))
        r2 = f"{self.r2:z.3f}" if self.r2 is not None and self.r2 > -1000 else rounded(self.r2)
        return [rounded(rmse), rounded(self.mae), r2, rounded(recent)]


def _settled(number: float) -> float:
    return float(f"{number:.{DIGITS}g}")


def rounded(number: float | None) -> str:
    """Four digits, and no exponent for numbers of everyday size."""
    if number is None or math.isnan(number):
        return "-"
    return f"{number:,.0f}" if 1000 <= abs(number) < 1e10 else f"{number:#.4g}"


class Scores:
    """Every row that is learned from counts once, whatever its weight."""

    def __init__(self) -> None:
        self.rows = self.skipped = 0
        self._squared, self._absolute = np.zeros((2, len(FORECASTERS)))
        self._recent = np.empty((len(FORECASTERS), 0))
        self._blind_squared = 0.0
        self._mean = self._deviations = 0.0  # Of the target, for r2.
        self.bounded = self._covered = 0
        self._rises = self._falls = 0  # From one target to the next.
        self._last = math.nan

    @np.errstate(over="ignore", invalid="ignore")  # Errors past 1e154 have an infinite square.
    def update(self, y: np.ndarray, errors: np.ndarray, is_blind: np.ndarray) -> None:
        """Count these rows, none of them missing. `errors` has a row per forecaster.

        `is_blind` marks the rows that were predicted before any target had come.
        """
        if not len(y):
            return
        self._squared += np.einsum("ij,ij->i", errors, errors)
        self._absolute += np.abs(errors).sum(axis=1)
        self._blind_squared += float(np.sum(errors[0, is_blind] ** 2))
        self._recent = np.hstack([self._recent, errors[:, -RECENT_ROWS:]])[:, -RECENT_ROWS:]

        steps, self._last = np.diff(y, prepend=self._last), y[-1]
        self._rises += int(np.count_nonzero(steps > 0))
        self._falls += int(np.count_nonzero(steps < 0))

        rows, shift = self.rows + len(y), y.mean() - self._mean
        self._deviations += len(y) * (y.var() + shift**2 * self.rows / rows)
        self._mean += shift * len(y) / rows
        self.rows = rows

    def update_coverage(self, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        bounded = np.isfinite(lower) & np.isfinite(upper)
        self.bounded += int(bounded.sum())
        self._covered += int(np.sum(bounded & (lower <= y) & (y <= upper)))

    @property
    def coverage(self) -> float | None:
        """The share of the bounded intervals that held their target."""
        return self._covered / self.bounded if self.bounded else None

    @property
    def recent_rows(self) -> int:
        """At most the later half, so that a short file's first guesses are left out too."""
        return min(RECENT_ROWS, math.ceil(self.rows / 2))

    @property
    def blind_share(self) -> float:
        """The part of the model's squared error that comes from guesses made before any target."""
        total = float(self._squared[0])
        return self._blind_squared / total if 0 < total < math.inf else 0.0

    @property
    def is_sorted(self) -> bool:
        """Whether the targets are in order, perhaps within a few groups."""
        fewer, more = sorted([self._rises, self._falls])
        return self.rows >= FEWEST_SORTED and more > 0 and fewer <= UNSORTED_SHARE * more

    @property
    def needs_lags(self) -> bool:
        """Whether repeating the last target beats the model, and is no mere luck."""
        model, running_mean, last_target = self._squared
        return bool(last_target < min(model, running_mean))

    @np.errstate(over="ignore", invalid="ignore")
    def of(self, forecaster: str = "model") -> Score:
        if not self.rows:
            return Score(None, None, None, None)
        which = FORECASTERS.index(forecaster)
        squared, recent = self._squared[which], self._recent[which, -self.recent_rows :]
        return Score(
            mse=_settled(squared / self.rows),
            mae=_settled(self._absolute[which] / self.rows),
            r2=round(1 - _settled(squared / self._deviations), DIGITS) if self._varies else None,
            recent_mse=_settled(float(np.mean(recent**2))),
        )

    def table(self, model_name: str) -> list[list[str]]:
        """A header and a row for each forecaster, for people to read."""
        names = [model_name, "running mean", "last target"]
        rows = zip(names, map(self.of, FORECASTERS), strict=True)
        return [["", *self.headings], *([name, *score.cells()] for name, score in rows)]

    @property
    def headings(self) -> list[str]:
        return ["RMSE", "MAE", "R2", f"RMSE, last {self.recent_rows:,}"]

    @property
    def _varies(self) -> bool:
        """A constant target still leaves deviations of the size of rounding."""
        return math.sqrt(self._deviations / self.rows) > 16 * math.ulp(self._mean)


class Baselines:
    """Each key goes by itself, and gets each label `delay` of its own rows late."""

    def __init__(self, delay: int = 0) -> None:
        self._delay = delay
        self._places: dict[str, int] = {}
        self._state = np.zeros((3, 1))  # For each key: the count, the sum and the last target.
        self._waiting = pl.DataFrame(schema={"place": pl.Int64, "y": pl.Float64})

    def run(self, y: np.ndarray, keys: pl.Series | None, learning: bool = True) -> np.ndarray:
        """Each rule's guess for each row, or NaN while no label has come. NaN in y is no label."""
        places = np.zeros(len(y), np.int64) if keys is None else self._find(keys)
        if not learning:
            count, total, last = self._state[:, places]
        else:
            y = self._arrivals(y, places) if self._delay else y
            count, total, last = self._advance(y) if keys is None else self._by_key(y, places)
        with np.errstate(invalid="ignore"):
            return np.stack([total / count, np.where(count > 0, last, np.nan)])

    def _find(self, keys: pl.Series) -> np.ndarray:
        keys = keys.alias("key")
        distinct = keys.unique().to_list()
        places = [self._places.setdefault(key, len(self._places)) for key in distinct]
        if len(self._places) > self._state.shape[1]:
            self._state = np.pad(self._state, [(0, 0), (0, len(self._places))])
        return keys.replace_strict(distinct, places, return_dtype=pl.Int64).to_numpy()

    def _arrivals(self, y: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The label that comes in just after each row is predicted."""
        rows = pl.concat([self._waiting, pl.DataFrame({"place": places, "y": y})])
        later_rows = pl.int_range(pl.len()).reverse().over("place")
        self._waiting = rows.filter(later_rows < self._delay)
        return rows.select(pl.col("y").shift(self._delay).over("place"))["y"].to_numpy()[-len(y) :]

    def _advance(self, y: np.ndarray) -> np.ndarray:
        """The state before each row."""
        count, total, last = self._state[:, 0]
        known = ~np.isnan(y)
        labels = y[known]
        counts = count + np.arange(len(labels) + 1)
        states = np.stack([counts, np.append(total, labels).cumsum(), np.append(last, labels)])
        self._state[:, 0] = states[:, -1]
        return states[:, :-1] if len(labels) == len(y) else states[:, known.cumsum() - known]

    def _by_key(self, y: np.ndarray, places: np.ndarray) -> np.ndarray:
        count, total, last = self._state[:, places]
        columns = {"place": places, "y": y, "count": count, "total": total, "last": last}
        label, place = pl.col("y").fill_nan(None), pl.col("place")
        after = pl.DataFrame(columns).with_columns(
            pl.col("count") + label.is_not_null().cum_sum().over(place),
            pl.col("total") + label.fill_null(0).cum_sum().over(place),
            last=label.forward_fill().over(place).fill_null(pl.col("last")),
        )
        state = pl.col("count", "total", "last")
        before = after.select(state.shift().over(place)).to_numpy().T
        before = np.where(np.isnan(before), [count, total, last], before)
        final = after.filter(place.is_last_distinct())
        self._state[:, final["place"].to_numpy()] = final.select(state).to_numpy().T
        return before

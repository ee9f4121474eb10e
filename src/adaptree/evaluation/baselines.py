"""Two rules that need no learning: the mean of the earlier targets, and the last one."""

import numpy as np
import polars as pl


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

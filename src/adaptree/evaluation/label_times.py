"""Test-then-train on old data, with each label learned at the time when it really came."""

import heapq
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from adaptree.base.estimator import Estimator
from adaptree.base.protocol import Batch, Result
from adaptree.errors import RowError
from adaptree.evaluation.chunks import Chunk, at_line
from adaptree.evaluation.late_labels import DelayTracker
from adaptree.evaluation.runner import MIN_STEP_ROWS, Outcome, Runner, Uncertainty
from adaptree.inputs.rows import NOTHING
from adaptree.option_names import option


class _Waiting(NamedTuple):
    label_time: float
    number: int  # Of two labels that come at once, the earlier row's is learned first.
    learned_before: int
    row: Batch
    line: int


@dataclass
class _Stream:
    """One key's. Keys share nothing, so a label can wait until its own key's next row."""

    clock: float = -math.inf
    waiting: list[_Waiting] = field(default_factory=list)
    total: float = 0.0  # Of the labels that have come, for the two simple rules.
    last: float = math.nan


class LabelTimeRunner(Runner):
    """A row is predicted once all labels up to its time are learned, at their recent mean delay."""

    def __init__(self, model: Estimator, uncertainty: Uncertainty) -> None:
        super().__init__(model, uncertainty)
        self.delays = DelayTracker()
        self.early_labels = self.lost_labels = 0  # With a time before their row's, and with none.
        self._streams: dict[str | None, _Stream] = defaultdict(_Stream)
        self._guessed = np.empty((2, 0))

    def run(self, chunk: Chunk) -> Iterator[Outcome]:
        self._place = chunk.place
        for start in range(0, len(chunk), MIN_STEP_ROWS):
            yield from self._run_part(chunk[start : start + MIN_STEP_ROWS])

    def finish(self) -> None:
        for key in self._streams:
            self._learn_until(math.inf, key)

    def _run_part(self, chunk: Chunk) -> Iterator[Outcome]:
        try:
            batch = self._batch(chunk)
        except RowError as error:
            yield from self.run(chunk[: error.row])
            raise at_line(error, chunk.lines, chunk.place) from None
        result, self._guessed = Result.blank(batch), np.empty((2, len(chunk)))
        keys = [None] * len(chunk) if chunk.keys is None else chunk.keys.to_list()
        began, row, fault = time.perf_counter(), 0, None
        try:
            while row < len(chunk):
                result.put(slice(row, row + 1), self._predict(chunk, batch, row, keys[row]))
                row += 1
        except RowError as error:
            fault = at_line(error.at(row), chunk.lines, chunk.place)
        except ValueError as error:
            fault = error
        self.seconds += time.perf_counter() - began
        if row:
            yield self._score(chunk[:row], result.take(slice(row)))
        if fault:
            raise fault

    def _predict(self, chunk: Chunk, batch: Batch, row: int, key: str | None) -> Result:
        (now, label_time), stream = chunk.label_times[row].tolist(), self._streams[key]
        if math.isnan(now):
            raise RowError("the time is missing")
        if now < stream.clock:
            raise RowError(
                "its time is before that of an earlier row, and "
                f"{option('label_time')} needs the rows in order of {option('time')}"
            )
        stream.clock = now
        self._learn_until(now, key)
        own = batch.take(np.array([row]))  # A copy, so that the chunk need not wait with it.
        delays = np.array([float(self.delays.delay(key))])
        result = self.model.advance(own.but(learning=False, delays=delays))
        learned = self.delays.learned(key)
        self._guessed[:, row] = stream.total / (learned or math.nan), stream.last
        if not math.isnan(own.targets[0]) and own.weights.all():
            self.early_labels += label_time < now
            self.lost_labels += math.isnan(label_time)
            if not math.isnan(label_time):
                own.levels = NOTHING
                entry = _Waiting(
                    label_time, int(chunk.numbers[row]), learned, own, chunk.lines[row]
                )
                heapq.heappush(stream.waiting, entry)
        return result

    def _learn_until(self, now: float, key: str | None) -> None:
        stream = self._streams[key]
        while stream.waiting and stream.waiting[0].label_time <= now:
            label = heapq.heappop(stream.waiting)
            try:
                self.model.advance(label.row)
            except RowError as error:
                raise at_line(error, [label.line], self._place) from None
            self.delays.record(label.learned_before, key)
            stream.last = float(label.row.targets[0])
            stream.total += stream.last

    def _guesses(self, chunk: Chunk, labels: np.ndarray) -> np.ndarray:
        return self._guessed[:, : len(chunk)]

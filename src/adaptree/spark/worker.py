"""What a Python worker does with some rows, and with a batch job's partition, sorted by key.

Spark retries a task that raises, and a restarted query meets the same rows again. So no row may
raise: one that cannot be used gets no prediction, and the reason in the column `problem`.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from itertools import chain, groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as compute

from adaptree.base.estimator import Estimator
from adaptree.base.pieces import past_faults
from adaptree.base.protocol import Batch, Result
from adaptree.errors import InputError, RowError
from adaptree.inputs.keys import Key
from adaptree.inputs.rows import Rows, read_rows
from adaptree.storage.files import to_bytes

Batches = Iterator[pa.RecordBatch]
Load = Callable[[bytes, str], tuple[Any, dict[str, Any]]]  # As `from_bytes`.

CHUNK_BYTES = 1 << 23  # Rows are worked on in chunks of about this size, whatever Spark sends.


class Plan(NamedTuple):
    carried: tuple[str, ...]  # The columns that go back with the answers.
    inputs: dict[str, str]  # The column to read, by the user's name.
    interval: np.ndarray  # The levels of the two bounds, or none.
    quantiles: np.ndarray
    ignore_case: bool

    def matches(self, name: Any, names: Collection[Any]) -> list[Any]:
        """Those of `names` that Spark would take `name` for. An exact match shuts out the rest."""
        if not isinstance(name, str):
            return []
        if name in names:
            return [name]
        return [other for other in names if self.ignore_case and str(other).lower() == name.lower()]

    def for_model(self, model: Estimator, learning: bool) -> "Plan":
        """With the inputs spelled as the model knows them. Only learning takes further ones."""
        unknown, known = dict(self.inputs), {}
        for name in sorted(model.columns, key=lambda name: name not in self.inputs):
            if found := self.matches(name, unknown):
                known[name] = unknown.pop(found[0])
        return self._replace(inputs=known | unknown if learning else known)


def in_chunks(batches: Batches) -> Iterator[pa.Table]:
    waiting, size = [], 0
    for batch in filter(len, batches):
        waiting.append(batch)
        if (size := size + batch.get_total_buffer_size()) >= CHUNK_BYTES:
            yield pa.Table.from_batches(waiting).combine_chunks()
            waiting, size = [], 0
    if waiting:
        yield pa.Table.from_batches(waiting).combine_chunks()


def regroup(batches: Batches) -> Batches:
    """Few large batches, which Spark takes faster than many small ones."""
    return (batch for table in in_chunks(batches) for batch in table.to_batches())


def key_spans(table: pa.Table) -> list[tuple[Key | None, slice]]:
    """Each key with its rows, in a table where those lie together."""
    runs = compute.run_end_encode(table["key"].combine_chunks())
    spans = (slice(*ends) for ends in pairwise([0, *runs.run_ends.to_pylist()]))
    return list(zip(runs.values.to_pylist(), spans, strict=True))


def shuffle_ties(table: pa.Table) -> pa.Table:
    """Put rows that share a key and a place in the order in a random order, the same in each run.

    They come sorted by `tie`, a hash of their values, so equal rows come in runs, from which a
    model could predict noise. Here each row's number among its equals is hashed too.
    """
    if (starts := _starts(table, "key", "order")).all():
        return table
    rows = np.arange(len(table))
    copies = rows - np.maximum.accumulate(rows * (starts | _starts(table, "tie")))
    # SplitMix64, which is seeded by the hash and steps once for each copy.
    mixed = table["tie"].to_numpy().view(np.uint64) + copies.astype(np.uint64) * 0x9E3779B97F4A7C15
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        mixed = (mixed ^ mixed >> shift) * factor
    return table.take(np.lexsort((mixed, starts.cumsum())))


def _starts(table: pa.Table, *names: str) -> np.ndarray:
    """Whether each row differs from the one before in any of these columns. A null always does."""
    starts = np.arange(len(table)) == 0
    for column in table.select(names).columns:
        starts[1:] |= compute.not_equal(column[1:], column[:-1]).fill_null(True).to_numpy()
    return starts


def _with_whole_ties(batches: Batches) -> Iterator[pa.Table]:
    """As `in_chunks`, but never cut between rows that tie."""
    waiting: list[pa.Table] = []
    for table in in_chunks(batches):
        before = [part[-1:] for part in waiting[-1:]]
        starts = _starts(pa.concat_tables([*before, table]), "key", "order")[len(before) :]
        if starts.any():
            cut = np.flatnonzero(starts)[-1]
            if len(whole := pa.concat_tables([*waiting, table[:cut]])):
                yield whole
            waiting, table = [], table[cut:]
        waiting.append(table)
    if waiting:
        yield pa.concat_tables(waiting)


class Chunk:
    """Rows that are in order within each key, and what becomes of each."""

    def __init__(self, plan: Plan, table: pa.Table) -> None:
        self._plan, self._table, count = plan, table, len(table)
        self._problems = np.full(count, None)
        self._good = np.ones(count, bool)
        self.steps = np.ones(count, bool)  # The rows that the model gets, even if only as a gap.
        roles = table.column_names
        for role, what in ("key", "the key"), ("order", "its place in the order"):
            if role in roles and table[role].null_count:
                self.refuse(table[role].is_null().to_numpy(), f"{what} is missing")

        inputs = {n: self._read(column, f"the column {n!r}") for n, column in plan.inputs.items()}
        rows = read_rows(inputs) if inputs else Rows((), (), np.empty((count, 0)), False)
        batch = self._batch = Batch(rows, levels=np.append(plan.interval, plan.quantiles))
        if "time" in roles:
            batch.times = table["time"].to_numpy()
        if "delay" in roles:
            delays = table["delay"].to_numpy()
            self.report(~(delays >= 0), "the delay must be 0 or more")
            batch.delays = np.where(delays >= 0, delays, 0.0)
        if "target" in roles:
            batch.targets, batch.learning = self._read("target", "the target"), True
            weights = self._read("weight", "the weight") if "weight" in roles else np.ones(count)
            self.report(~(weights >= 0), "the weight must be 0 or more")
            batch.weights = np.where(self._good, weights, 0.0)  # So a bad row shifts no lags.
        self._result = Result(np.zeros(count), np.zeros((count, len(batch.levels))))

    def report(self, rows: np.ndarray, problem: str) -> None:
        """Each row keeps its first problem. `rows` is a mask or row numbers."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        self._problems[rows[self._good[rows]]] = problem
        self._good[rows] = False

    def refuse(self, rows: np.ndarray, problem: str) -> None:
        self.report(rows, problem)
        self.steps[rows] = False

    def advance(self, model: Estimator, span: slice = slice(0, None)) -> None:
        """Give one key's rows to its model, passing over any that it refuses."""
        steps = span.start + np.flatnonzero(self.steps[span])
        batch = self._batch.take(steps)
        if model.sequential and not batch.learning:
            batch.delays = _along_free_run(batch)
        for part, outcome in past_faults(model, batch):
            if isinstance(outcome, Result):
                self._result.put(steps[part], outcome)
                continue
            self.report(steps[part], str(outcome.at(None)))
            if model.sequential and batch.learning and isinstance(outcome, InputError):
                with suppress(RowError):
                    model.advance(_as_gap(batch.take(part)))

    def answers(self, span: slice = slice(None)) -> pa.Table:
        (predictions, quantiles), bad, plan = self._result.take(span), ~self._good[span], self._plan
        numbers = {"prediction": predictions}
        if len(plan.interval):
            numbers["lower"], numbers["upper"] = quantiles.T[:2]
        added = {name: pa.array(values, mask=bad) for name, values in numbers.items()}
        if count := len(plan.quantiles):
            starts = np.arange(len(bad) + 1, dtype=np.int32) * count
            values = quantiles[:, -count:].ravel()
            added["quantiles"] = pa.ListArray.from_arrays(starts, values, mask=pa.array(bad))
        added["problem"] = pa.array(self._problems[span], pa.string())
        answers = self._table.select(plan.carried)[span]
        for name, column in added.items():
            answers = answers.append_column(name, column)
        return answers

    def _read(self, column: str, what: str) -> np.ndarray:
        values = self._table[column].to_numpy()
        if values.dtype.kind == "f" and (infinite := np.isinf(values)).any():
            self.report(infinite, f"{what} is infinite")
            return np.where(infinite, np.nan, values)
        return values


def _along_free_run(batch: Batch) -> np.ndarray:
    """Each row's own delay, so that the run goes on at the right step after a refused row."""
    places = np.arange(len(batch), dtype=float)
    delays = batch.delays if len(batch.delays) else places
    return places + np.maximum.accumulate(np.maximum(delays - places, 0))


def _as_gap(row: Batch) -> Batch:
    blank = row.rows._replace(values=np.full_like(row.rows.values, np.nan))
    return row.but(rows=blank, targets=np.array([np.nan]), weights=np.zeros(1))


def learn_partition(plan: Plan, start: Estimator, saving: bool, batches: Batches) -> Batches:
    """The answers. If `saving`, each key's last row also has its `model`."""
    plan = plan.for_model(start, learning=True)
    model, current = start, None
    for table, following in pairwise(chain(map(shuffle_ties, _with_whole_ties(batches)), [None])):
        chunk, unfinished = Chunk(plan, table), following and following["key"][0].as_py()
        for key, span in key_spans(table):
            if key != current:
                model, current = start.spawn(), key
            chunk.advance(model, span)
            if saving:  # Key by key, so that no batch holds many models.
                saved = None if key in (None, unfinished) else to_bytes(model)
                models = pa.array([None] * (span.stop - span.start - 1) + [saved], pa.binary())
                yield from chunk.answers(span).append_column("model", models).to_batches()
        if not saving:
            yield from chunk.answers().to_batches()


def predict_partition(plan: Plan, load: Load, batches: Batches) -> Batches:
    """The answers. Each key's rows come after its models, which are rows that have a `model`."""
    parts = ((key, table[span]) for table in in_chunks(batches) for key, span in key_spans(table))
    answers = chain.from_iterable(
        _predict_key(plan, load, (table for _, table in own))
        for _, own in groupby(parts, lambda part: part[0])
    )
    return regroup(batch for table in answers for batch in table.to_batches())


def _predict_key(plan: Plan, load: Load, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    found: list[bytes] = []
    for table in tables:
        found += table["model"].drop_null().to_pylist()
        if count := table["model"].null_count:
            tables = chain([table[-count:]], tables)
            break
    else:
        return
    try:
        if len(found) != 1:
            raise ValueError(f"its key has {len(found) or 'no'} models")
        model = load(found[0], "its key's model")[0]
        if model.sequential and "order" not in table.column_names:
            raise ValueError(f"a {type(model).__name__} model needs order_by")
    except ValueError as error:
        for table in tables:
            chunk = Chunk(plan._replace(inputs={}), table)
            chunk.refuse(chunk.steps.copy(), str(error))
            yield chunk.answers()
        return
    plan = plan.for_model(model, learning=False)
    # A free run changes nothing, so it could not go on from one call to the next.
    for table in [shuffle_ties(pa.concat_tables(tables))] if model.sequential else tables:
        chunk = Chunk(plan, table)
        chunk.advance(model)
        yield chunk.answers()

"""Streaming jobs: each key's model lies in Spark's state store.

Spark's operator for state takes rows through pandas, key by key, which is slow and alters some
values. So each key's rows pass it as parcels of Arrow bytes, packed before and unpacked after.
The operator, its key and its state's schema must stay as they are, or no checkpoint would resume.
"""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as compute
from pyspark.sql.streaming.state import GroupState

from adaptree.base.estimator import Estimator
from adaptree.spark.worker import (
    Batches,
    Chunk,
    Load,
    Plan,
    in_chunks,
    key_spans,
    regroup,
    shuffle_ties,
)
from adaptree.storage.files import to_bytes

PARCEL_BYTES = 1 << 16  # Spark cuts batches by count, so no parcel may be large.
_COMPRESSED = b"\x04\x22\x4d\x18"  # How an LZ4 frame starts. The first release compressed nothing.


def pack_rows(batches: Batches) -> Batches:
    """Each `key` with one or more of its rows in a `parcel`."""
    for table in in_chunks(batches):
        table = table.sort_by("key")
        parts = [part for _, span in key_spans(table) for part in _cut(span, table)]
        keys = table.select(["key"]).take([part.start for part in parts])
        parcels = pa.array([_pack(table[part]) for part in parts], pa.binary())
        yield from keys.append_column("parcel", parcels).to_batches()


def unpack_rows(batches: Batches) -> Batches:
    parcels = (parcel for batch in batches for parcel in batch["parcel"].to_pylist())
    return regroup(_unpack(parcels))


def learn_key(
    plan: Plan,
    start: Estimator,
    load: Load,
    timeout: int | None,
    _: Any,
    frames: Iterable[pd.DataFrame],
    state: GroupState,
) -> Iterator[pd.DataFrame]:
    """One key's answers in one micro-batch, in parcels. `timeout` is in milliseconds."""
    if state.hasTimedOut:
        state.remove()
        return
    table = pa.Table.from_batches(_unpack(parcel for f in frames for parcel in f["parcel"]))
    table = shuffle_ties(table.sort_by([("order", "ascending"), ("tie", "ascending")]))
    if state.exists:
        model, notes = load(expand(state.get[0]), "a key's state")
    else:
        model, notes = start.spawn(), {}
    chunk = Chunk(plan.for_model(model, learning=True), table)
    if model.sequential:
        notes = _refuse_late_rows(chunk, table["order"], notes, type(model).__name__)
    chunk.advance(model)
    if not table["key"].null_count:
        state.update((pa.compress(to_bytes(model, notes), "lz4", asbytes=True),))
        if timeout:
            state.setTimeoutDuration(timeout)
    answers = chunk.answers()
    parts = _cut(slice(0, len(answers)), answers)
    yield pd.DataFrame({"parcel": [_pack(answers[part]) for part in parts]})


def expand(state: bytes) -> bytes:
    """The saved file in a key's state. A young model is mostly zeros, so that is compressed."""
    if not state.startswith(_COMPRESSED):
        return bytes(state)
    return pa.input_stream(pa.py_buffer(state), "lz4").read()


def _refuse_late_rows(
    chunk: Chunk, order: pa.ChunkedArray, notes: dict[str, Any], kind: str
) -> dict[str, Any]:
    """Returns the notes to save, with the latest place in the order."""
    if "latest" in notes:
        late = compute.less(order, pa.scalar(notes["latest"]).cast(order.type)).fill_null(False)
        problem = f"it came after later rows of its key, and a {kind} model cannot go back in time"
        chunk.refuse(late.to_numpy(), problem)
    if not chunk.steps.any():
        return notes
    latest = order[np.flatnonzero(chunk.steps)[-1]].as_py()
    return {"latest": str(latest) if isinstance(latest, Decimal) else latest}


def _cut(span: slice, table: pa.Table) -> list[slice]:
    size = 1 + PARCEL_BYTES * len(table) // table.get_total_buffer_size()
    return [slice(i, min(i + size, span.stop)) for i in range(span.start, span.stop, size)]


def _pack(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def _unpack(parcels: Iterable[bytes]) -> Batches:
    return (batch for parcel in parcels for batch in pa.ipc.open_stream(parcel))

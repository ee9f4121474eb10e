"""Batch jobs: a worker goes along a partition that is sorted by key, with one model at a time."""

from collections.abc import Iterator
from itertools import chain, groupby, pairwise

import pyarrow as pa

from adaptree.base.estimator import Estimator
from adaptree.spark.worker import Batches, Chunk, Load, Plan, in_chunks, key_spans, regroup
from adaptree.storage.files import to_bytes


def learn_partition(plan: Plan, start: Estimator, saving: bool, batches: Batches) -> Batches:
    """The answers. If `saving`, each key's last row also has its `model`."""
    plan = plan.for_model(start, learning=True)
    model, current = start, None
    for table, following in pairwise(chain(in_chunks(batches), [None])):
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
    for table in [pa.concat_tables(tables)] if model.sequential else tables:
        chunk = Chunk(plan, table)
        chunk.advance(model)
        yield chunk.answers()

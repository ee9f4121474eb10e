"""Sharing the keys of a call among threads."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from adaptree.base.protocol import Batch, Result, Stateful
from adaptree.engine.pools import usable_cores
from adaptree.errors import RowError
from adaptree.inputs.keys import Key

Job = TypeVar("Job")

# With less work than this, threads would only queue for the interpreter.
THREADED_ROWS, THREADED_ROWS_PER_KEY = 4000, 200


def advance_each(
    models: Mapping[Key, Stateful],
    groups: Mapping[Key, np.ndarray],
    batch: Batch,
    result: Result,
    threads: int | None,
) -> None:
    """Give each model its rows. Of several faults the earliest is raised, whatever the timing."""
    faults: list[RowError] = []

    def advance(key: Key) -> None:
        index = groups[key]
        try:
            result.put(index, models[key].advance(batch.take(index)))
        except RowError as error:
            problem = f"for the key {key!r}, {error.problem}"
            faults.append(type(error)(problem, int(index[error.row or 0]), error.column))

    sizes = {key: len(groups[key]) for key in models}
    if sum(sizes.values()) < max(THREADED_ROWS, THREADED_ROWS_PER_KEY * len(models)):
        threads = 1
    # The longest first, so that the threads finish together.
    share(advance, sorted(models, key=lambda key: -sizes[key]), threads or usable_cores())
    if faults:
        raise min(faults, key=lambda fault: fault.row or 0)


def share(work: Callable[[Job], None], jobs: Iterable[Job], threads: int) -> None:
    """Do every job. If one raises, no more are started, and those under way are waited for."""
    waiting = deque(jobs)

    def drain() -> None:
        try:
            while True:
                try:
                    job = waiting.popleft()
                except IndexError:
                    return
                work(job)
        finally:
            waiting.clear()

    helpers = min(threads, len(waiting)) - 1
    if helpers < 1:
        return drain()
    with ThreadPoolExecutor(helpers) as pool:
        futures = [pool.submit(drain) for _ in range(helpers)]
        drain()  # On the caller's thread too, which is the one that sees Ctrl-C.
    for future in futures:
        future.result()

"""Sharing the work of one call among threads, and forking a process that has threads."""

import math
import os
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import numba
from numba.core.compiler_lock import global_compiler_lock

from adaptree.base.protocol import Batch, Result
from adaptree.errors import RowError

Job = TypeVar("Job")
Advance = Callable[[Batch], Result]

ROWS_PER_THREAD = 8192  # With fewer, setting up a thread takes longer than a small model does.

_MODEL_LOCKS: set[weakref.ref[Any]] = set()
_HELD_FOR_FORK: list[ExitStack] = []


def usable_cores() -> int:
    """All that the process may use, unless NUMBA_NUM_THREADS says otherwise, as under joblib."""
    cores = numba.config.NUMBA_NUM_THREADS
    return cores if "NUMBA_NUM_THREADS" in os.environ else math.ceil(min(cores, cpu_quota()))


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that Linux grants the process's control group, as in a container."""
    mount, own, quotas = root / "sys/fs/cgroup", Path(), [math.inf]
    with suppress(OSError, IndexError):
        own = Path((root / "proc/self/cgroup").read_text().split("0::/")[1].partition("\n")[0])
    version_2 = [[mount / group / "cpu.max"] for group in (own, *own.parents)]
    for files in *version_2, [mount / "cpu/cpu.cfs_quota_us", mount / "cpu/cpu.cfs_period_us"]:
        with suppress(OSError, ValueError):  # No limit is "max", or in version 1 negative.
            quota, period = map(int, " ".join(file.read_text() for file in files).split())
            quotas += [quota / period] * (quota > 0)
    return min(quotas)


def predict_in_parts(batch: Batch, own: Advance, make: Callable[[], Advance]) -> Result:
    """Rows that are not learned, in any order. Further threads get their `Advance` from `make`."""
    result = Result.blank(batch)
    idle: SimpleQueue[Advance] = SimpleQueue()
    idle.put(own)

    def predict(start: int) -> None:
        try:
            advance = idle.get_nowait()
        except Empty:
            advance = make()
        part = slice(start, start + ROWS_PER_THREAD)
        try:
            result.put(part, advance(batch.take(part)))
        except RowError as error:
            raise error.at(start + (error.row or 0)) from None
        finally:
            idle.put(advance)

    threads = min(batch.threads, len(batch) // ROWS_PER_THREAD)
    share(predict, range(0, len(batch), ROWS_PER_THREAD), threads)
    return result


def share(work: Callable[[Job], None], jobs: Iterable[Job], threads: int) -> None:
    """Do every job. Of several faults in rows the earliest is raised, whatever the timing.

    After any other error no more jobs are started, and those under way are waited for.
    """
    waiting = deque(jobs)
    faults: list[RowError] = []

    def drain() -> None:
        try:
            while True:
                try:
                    job = waiting.popleft()
                except IndexError:
                    return
                try:
                    work(job)
                except RowError as fault:
                    faults.append(fault)
        finally:
            waiting.clear()

    helpers = min(threads, len(waiting)) - 1
    if helpers < 1:
        drain()
    else:
        with ThreadPoolExecutor(helpers) as pool:
            futures = [pool.submit(drain) for _ in range(helpers)]
            drain()  # On the caller's thread too, which is the one that sees Ctrl-C.
        for future in futures:
            future.result()
    if faults:
        raise min(faults, key=lambda fault: fault.row or 0)


def guard_against_fork(lock: Any) -> None:
    """Make a fork wait for this lock. A child would get it held, and its model half updated."""
    _MODEL_LOCKS.add(weakref.ref(lock, _MODEL_LOCKS.discard))


def _before_fork() -> None:
    """Hold every model's lock, and then the compiler's.

    A wrapper's must be taken before its models'. So on a timeout all are let go, and the busy one
    goes first in the next attempt.
    """
    busy: list[Any] = []
    while True:
        with ExitStack() as held:
            for lock in [*reversed(busy), *filter(None, (ref() for ref in _MODEL_LOCKS.copy()))]:
                if not lock.acquire(timeout=0.02 * 2 ** len(busy)):
                    busy.append(lock)
                    break
                held.callback(lock.release)
            else:
                held.enter_context(global_compiler_lock)
                return _HELD_FOR_FORK.append(held.pop_all())


def _after_fork() -> None:
    if _HELD_FOR_FORK:  # It is empty after Ctrl-C.
        _HELD_FOR_FORK.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )

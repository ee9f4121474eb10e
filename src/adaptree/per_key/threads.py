"""Sharing independent jobs among threads."""

import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Job = TypeVar("Job")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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

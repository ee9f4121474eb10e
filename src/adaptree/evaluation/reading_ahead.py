"""Parse the next rows in a thread while the model learns. Both do their work without the GIL."""

import contextlib
import queue
import threading
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
TICK_SECONDS = 0.1
JOIN_SECONDS = 0.5  # Enough to finish a block. A reader that waits on a pipe is left behind.


@contextlib.contextmanager
def reading_ahead(items: Iterable[Item]) -> Iterator[Iterator[Item | None]]:
    """Give the items in order, and None whenever none has come for a moment."""
    ready: queue.Queue[Item | BaseException] = queue.Queue(maxsize=1)
    closed = threading.Event()

    def produce() -> None:
        try:
            for item in items:
                ready.put(item)
                if closed.is_set():
                    return
            ready.put(StopIteration())
        except BaseException as error:
            ready.put(error)

    def consume() -> Iterator[Item | None]:
        while True:
            try:
                item = ready.get(timeout=TICK_SECONDS)
            except queue.Empty:
                yield None
                continue
            if isinstance(item, StopIteration):
                return
            if isinstance(item, BaseException):
                raise item
            yield item

    thread = threading.Thread(target=produce, daemon=True)
    thread.start()
    try:
        yield consume()
    finally:
        closed.set()
        with contextlib.suppress(queue.Empty):
            ready.get_nowait()
        thread.join(JOIN_SECONDS)

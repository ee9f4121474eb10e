"""Group commit: the requests that arrive together share one call to the model, and one flush.

It all runs in the event loop. Further requests gather in their sockets meanwhile, and are the next
group. A second thread would only queue for the interpreter.
"""

import asyncio
from itertools import islice
from typing import Any, NamedTuple

from adaptree.errors import RowError
from adaptree.live.features import FeatureReader
from adaptree.live.stream import DEFAULT_COVERAGE, Stream

GROUP_ROWS = 256  # More would save little, and keep the first request waiting.

Items = list[dict[str, Any]]  # The rows of a request, or of its reply.


class _Request(NamedTuple):
    items: Items
    reply: asyncio.Future[Items]


class Groups:
    def __init__(self, stream: Stream) -> None:
        self._stream, self._reader = stream, FeatureReader(stream)
        self._pending: dict[tuple[str, bool], list[_Request]] = {}
        self._rows_pending = 0
        self._routes = {"predict": self._predict, "label": self._label, "learn": self._learn}

    def submit(self, route: str, items: Items) -> asyncio.Future[Items]:
        """The reply comes once what it acknowledges is on the disk."""
        loop = asyncio.get_running_loop()
        if not self._rows_pending:
            loop.call_soon(self._flush_once_quiet, 0)
        writes = route != "predict" or any(item.get("id") is not None for item in items)
        request = _Request(items, loop.create_future())
        self._pending.setdefault((route, writes), []).append(request)
        self._rows_pending += len(items)
        if self._rows_pending >= GROUP_ROWS:
            self._flush()
        return request.reply

    def _flush_once_quiet(self, rows_before: int) -> None:
        """Wait while each turn of the loop brings more, which costs a lone request little."""
        if self._rows_pending > rows_before:
            asyncio.get_running_loop().call_soon(self._flush_once_quiet, self._rows_pending)
        else:
            self._flush()

    def _flush(self) -> None:
        pending, self._pending, self._rows_pending = self._pending, {}, 0
        for writes, within in (False, self._stream.reading), (True, self._stream.transaction):
            groups = {route: group for (route, w), group in pending.items() if w == writes}
            if not (requests := [request for group in groups.values() for request in group]):
                continue
            try:
                with within():
                    outcomes = [o for route, g in groups.items() for o in self._run(route, g)]
            except Exception as error:
                outcomes = [error] * len(requests)
            for (_, reply), outcome in zip(requests, outcomes, strict=True):
                if reply.cancelled():
                    continue
                if isinstance(outcome, Exception):
                    reply.set_exception(outcome)
                else:
                    reply.set_result(outcome)

    def _run(self, route: str, group: list[_Request]) -> list[Items | Exception]:
        """As one list if that is taken, and otherwise in halves, down to the request at fault."""
        # To a signal, the rows of one list are steps in time.
        if len(group) == 1 or not (route == "predict" and self._stream.state.model.sequential):
            try:
                replies = iter(self._routes[route]([item for r in group for item in r.items]))
                return [list(islice(replies, len(request.items))) for request in group]
            except RowError as error:
                if len(group) == 1:
                    return [error]
        half = len(group) // 2
        return self._run(route, group[:half]) + self._run(route, group[half:])

    def _predict(self, items: Items) -> Items:
        coverages = [item.get("coverage", DEFAULT_COVERAGE) for item in items]
        answers = self._stream.predict(*self._rows(items), coverages).tolist()
        return _with_ids(items, [{"prediction": p, "lower": a, "upper": b} for p, a, b in answers])

    def _label(self, items: Items) -> Items:
        ids = [str(item["id"]) for item in items]
        return _receipts(items, self._stream.label(ids, *_outcomes(items)))

    def _learn(self, items: Items) -> Items:
        return _receipts(items, self._stream.learn(*self._rows(items), *_outcomes(items)))

    def _rows(self, items: Items) -> tuple[Any, list[str | None], list[Any]]:
        features = [item["features"] for item in items]
        ids = [None if (id := item.get("id")) is None else str(id) for item in items]
        keys = self._reader.keys([item.get("key") for item in items], features)
        return self._reader.rows(features), ids, keys


def _outcomes(items: Items) -> tuple[list[float], list[float]]:
    return [item["target"] for item in items], [item.get("weight", 1.0) for item in items]


def _receipts(items: Items, learned: list[bool]) -> Items:
    return _with_ids(items, [{"repeat": not is_new} for is_new in learned])


def _with_ids(items: Items, replies: Items) -> Items:
    for item, reply in zip(items, replies, strict=True):
        if (id := item.get("id")) is not None:
            reply["id"] = id
    return replies

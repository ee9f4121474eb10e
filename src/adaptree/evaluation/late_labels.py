"""The delay of a stream whose labels come late, in any order, or never.

A row's delay is the number of labels learned between its prediction and its own label. That is
known only afterwards, so new rows are given the recent mean. The number of rows that wait would be
too large, since it counts those whose labels never come.
"""

from collections.abc import Iterable
from typing import NamedTuple

RECENT_LABELS = 200

Key = str | int | None  # None in a stream without keys.


class _Tally(NamedTuple):
    learned: int = 0
    measured: int = 0  # How many of those had been predicted before.
    mean_delay: float = 0.0


_NO_LABELS = _Tally()


class DelayTracker:
    """Keep `learned(key)` with each row that is predicted, and `record` it with the row's label.

    >>> tracker = DelayTracker()
    >>> waiting = [tracker.learned() for row in range(5)]
    >>> for learned_before in waiting:
    ...     tracker.record(learned_before)
    >>> tracker.delay()
    2
    """

    def __init__(self, state: Iterable[list] = ()) -> None:
        self._tallies = {key: _Tally(*tally) for key, *tally in state}

    def state(self) -> list[list]:
        """Plain data, from which the constructor goes on bit for bit."""
        return [[key, *tally] for key, tally in self._tallies.items()]

    def learned(self, key: Key = None) -> int:
        """How many of this key's labels have been learned."""
        return self._tallies.get(key, _NO_LABELS).learned

    def delay(self, key: Key = None) -> int:
        """The delay at which to predict this key's next row: 0 until a label has come."""
        return round(self._tallies.get(key, _NO_LABELS).mean_delay)

    def mean_delay(self) -> float:
        """Over all keys, each by the number of its labels."""
        tallies = self._tallies.values()
        total = sum(tally.measured * tally.mean_delay for tally in tallies)
        return total / (sum(tally.measured for tally in tallies) or 1)

    def record(self, learned_before: int | None, key: Key = None) -> None:
        """Count a label that is learned. `learned_before` is None if its row was not predicted."""
        learned, measured, mean = self._tallies.get(key, _NO_LABELS)
        if learned_before is not None:
            measured += 1
            mean += (learned - learned_before - mean) / min(measured, RECENT_LABELS)
        self._tallies[key] = _Tally(learned + 1, measured, mean)

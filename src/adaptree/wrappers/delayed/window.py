"""Quantiles of the recent late errors, for a model that does not measure its own."""

from typing import NamedTuple

import numpy as np

WINDOW = 1000
REFRESH = 32  # Errors between one sorting and the next, once there are that many.
EXTREMES = np.array([1e-9, 1 - 1e-9])  # A model's quantiles there are the bounds that it keeps to.


class Window(NamedTuple):
    """It is never changed in place."""

    errors: np.ndarray = np.empty(0)  # The latest, the oldest first.
    total: int = 0  # How many there have been.

    def plus(self, errors: np.ndarray) -> "Window":
        return Window(np.append(self.errors, errors), self.total + len(errors))

    def trimmed(self) -> "Window":
        return Window(self.errors[-WINDOW - REFRESH :].copy(), self.total)

    def quantiles(self, totals: np.ndarray, levels: np.ndarray, blind: int) -> np.ndarray:
        """For each row, as they stood at its total. The first `blind` errors are left out."""
        totals = np.where(totals < blind + REFRESH, totals, totals - (totals - blind) % REFRESH)
        distinct, places = np.unique(totals, return_inverse=True)
        found, dropped = np.empty((len(distinct), len(levels))), self.total - len(self.errors)
        for place, total in enumerate(distinct):
            first = max(total - WINDOW, total // 2, blind)  # A young model soon improves.
            errors = np.sort(self.errors[first - dropped : total - dropped])
            # Of n errors, the k-th is passed with the chance 1 - k / (n + 1).
            ranks, ends = levels * (len(errors) + 1), np.where(levels == 0.5, 0.0, np.inf)
            known = np.interp(ranks, np.arange(len(errors)) + 1, errors) if len(errors) else 0.0
            within = (ranks > 1 - 1e-9) & (ranks < len(errors) + 1e-9)
            found[place] = np.where(within, known, np.copysign(ends, levels - 0.5))
        return found[places]

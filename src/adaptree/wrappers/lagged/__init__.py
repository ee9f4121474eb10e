"""Signals: a delay line in front of any model."""

from adaptree.wrappers.lagged.model import Lagged

__all__ = ["Lagged"]

"""Test-then-train in which each label comes late."""

from adaptree.wrappers.delayed.model import Delayed

__all__ = ["Delayed"]

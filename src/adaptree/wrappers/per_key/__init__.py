"""Many streams at once: one model for each key."""

from adaptree.wrappers.per_key.fleet import PerKey

__all__ = ["PerKey"]

"""The adaptive filters that the paper compares its trees with. See docs/filters.md."""

"""One self-contained HTML page on a run: its errors, its predictions and what was learned."""

from adaptree.report.history import History
from adaptree.report.page import render

__all__ = ["History", "render"]

"""One self-contained HTML page on a run: `history` records the run, and `page` draws it."""

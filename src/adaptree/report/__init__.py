"""Self-contained HTML pages: one on a run, which `history` records, and one on a forecast."""

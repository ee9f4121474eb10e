"""Put the report's page together."""

from collections.abc import Iterator
from html import escape
from importlib.resources import files
from typing import Any

from adaptree.evaluation import models
from adaptree.evaluation.scores import Scores
from adaptree.report import figures
from adaptree.report.history import History
from adaptree.report.regions import slice_model

PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
{style}</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""


def render(model: Any, scores: Scores, history: History, *, target: str, source: str) -> str:
    """The page for a run that has learned from at least one row."""
    importance = model.importance()
    sections = [
        *_overview(model, scores, history),
        "<h2>Error over time</h2>",
        figures.error_over_time(history),
        "<h2>The latest predictions</h2>",
        figures.latest_rows(history, target),
        '<div class="pair"><section><h2>Predictions against the truth</h2>',
        figures.against_truth(history, target),
        "</section><section><h2>Which inputs matter</h2>",
        figures.importance_bars(importance) if importance else "<p>No input has had a value.</p>",
        "</section></div>",
        *_what_was_learned(model, list(importance), target),
    ]
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    title = escape(f"Predicting {target} in {source}")
    return PAGE.format(title=title, style=style, body="\n".join(sections))


def _overview(model: Any, scores: Scores, history: History) -> Iterator[str]:
    text = f"{models.title(model)}: {models.counted(scores.rows, 'row')}, "
    text += "each predicted before it was learned from."
    if scores.skipped:
        text += f" {scores.skipped:,} more had no target or no weight."
    if scores.coverage is not None:
        text += f" The {100 * history.coverage:g}% interval held {scores.coverage:.1%} of them."
    yield f"<p>{text}</p>"
    header, *rows = scores.table(type(models.innermost(model)).__name__)
    yield figures.table(header, rows)


def _what_was_learned(model: Any, ranked: list[str | int], target: str) -> Iterator[str]:
    [(key, member)] = models.busiest(model, 1).items()
    inner = models.innermost(member)
    view = slice_model(inner, [name for name in ranked if name in inner.columns])
    if view is None:
        return
    whose = "" if key is None else f" This is the model of the busiest key, {escape(str(key))}."
    held = "Any other input is held at a typical value."
    if len(view.names) == 1:
        yield f"<h2>The learned curve</h2><p>{held}{whose}</p>"
        yield figures.curve(view, target)
        return
    yield (
        "<h2>Regions</h2><p>The model along the two numeric inputs that matter most. "
        f"{held} Within a region the slopes are alike. Dots are recent rows.{whose}</p>"
    )
    yield f'<div class="pair">{figures.surface(view, target)}{figures.regions(view)}</div>'

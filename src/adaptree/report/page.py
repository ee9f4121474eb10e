"""Put the report's page together."""

from collections.abc import Iterator
from html import escape
from importlib.resources import files
from typing import Any

from adaptree.evaluation import models, wording
from adaptree.evaluation.runner import Runner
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


def render(
    runner: Runner, frozen: Runner | None, history: History, *, target: str, source: str
) -> str:
    """The page for a run that has learned from at least one row, and perhaps held some out."""
    model, (coverage, levels) = runner.model, runner.uncertainty
    assert coverage is not None
    importance, by_size = model.importance(), figures.coverage_by_size(history, target)
    sections = [
        *_overview(runner, frozen),
        "<h2>Error over time</h2>",
        figures.error_over_time(history),
        *_delays(model),
        "<h2>The latest predictions</h2>",
        figures.latest_rows(history, target, coverage, levels),
        *[f"<h2>Coverage by size of prediction</h2>{by_size}"] * bool(by_size),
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


def _overview(runner: Runner, frozen: Runner | None) -> Iterator[str]:
    text = f"{models.title(runner.model)}: {models.counted(runner.scores.rows, 'row')}, "
    text += "each predicted before it was learned from."
    if runner.scores.skipped:
        text += f" {runner.scores.skipped:,} more had no target or no weight."
    yield from _scores(runner, text)
    if frozen:
        yield from _scores(frozen, wording.held_out(frozen))


def _scores(runner: Runner, text: str) -> Iterator[str]:
    yield f"<p>{text} {wording.coverage(runner)}</p>"
    header, *rows = runner.scores.table(models.class_name(runner.model))
    yield figures.table(header, rows)


def _delays(model: Any) -> Iterator[str]:
    if growth := wording.error_growth(model):
        yield f"<h2>Error by delay</h2><p>{growth}</p>"
        yield figures.error_by_delay(dict(sorted(model.error_by_delay().items())))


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

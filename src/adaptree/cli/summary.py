"""What the commands that run a model over rows print at the end."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from adaptree.cli.console import exiting_on_signals, format_table, say
from adaptree.evaluation import models, wording
from adaptree.evaluation.label_times import LabelTimeRunner
from adaptree.evaluation.runner import FrozenRunner, Runner
from adaptree.evaluation.scores import FORECASTERS, Scores
from adaptree.storage.atomic import write_atomically

SUGGESTED_LAGS = 4
NOTABLE_BLIND_SHARE = 0.2  # The share of the squared error at which it distorts the comparison.


def as_data(
    target: str, runner: Runner, features: list[str], frozen: FrozenRunner | None = None
) -> dict[str, Any]:
    model, scores = runner.model, runner.scores
    data = {
        "model": models.class_name(model),
        "target": target,
        "rows": scores.rows,
        "skipped": scores.skipped,
        "features": features,
        **_errors(frozen or runner),
        "rows_seen": model.rows_seen,
    }
    if frozen:
        data["holdout"] = {"rows": frozen.scores.rows, "skipped": frozen.scores.skipped}
        data["test_then_train"] = _errors(runner)
    if delay := models.delay_of(model):
        data["delay"] = delay
    if isinstance(runner, LabelTimeRunner):
        data["mean_delay"] = runner.delays.mean_delay()
    if errors := model.error_by_delay():
        data["error_by_delay"] = errors
    if models.is_keyed(model):
        data["keys"] = len(model)
    return data


def as_text(runner: Runner, features: list[str], frozen: FrozenRunner | None = None) -> str:
    model, scores = runner.model, runner.scores
    headline = f"Learned from {models.counted(scores.rows, 'row')}"
    headline += f" of {models.counted(len(features), 'input')}" * bool(features)
    if models.is_keyed(model):
        headline += f" and {models.counted(len(model), 'key')}"
    headline += ", predicting each row first."
    if delay := models.delay_of(model):
        headline += f"\nEach label came {models.counted(delay, 'row')} late, for the two rules too."
    if late := wording.label_delay(runner):
        headline += f"\n{late}"
    if scores.skipped:
        headline += f"\n{scores.skipped:,} more had no target or a weight of 0: only predicted."
    paragraphs = [headline, *_scores(runner)]
    if frozen:
        paragraphs += [wording.held_out(frozen), *_scores(frozen)]
    if not late and (growth := wording.error_growth(model)):
        measured = bool(frozen or delay)
        paragraphs.append(
            growth + "\nIf labels come late, try --delay or --holdout." * (not measured)
        )
    return "\n\n".join(paragraphs)


def baselines(scores: Scores) -> dict[str, Any]:
    return {name: scores.of(name)._asdict() for name in FORECASTERS[1:]}


def advice(runner: Runner, frozen: FrozenRunner | None = None) -> Iterator[str]:
    model, scores = runner.model, runner.scores
    is_late = isinstance(runner, LabelTimeRunner)
    was_new = model.rows_seen <= scores.rows
    if scores.blind_share > NOTABLE_BLIND_SHARE and model.rows_seen > 1 and was_new:
        first = "guesses, made before any target was seen, are"
        if not (models.delay_of(model) or is_late):
            first = "guess, made before any target was seen, is"
        yield (
            f"The first {first} {scores.blind_share:.0%} of the squared error. "
            "The last column shows the later rows alone."
        )
    if scores.is_sorted and not runner.is_in_time:
        yield (
            "Warning: the rows are sorted by the target, so each gives the next one away. These "
            "scores are too good, and the model fits only the last rows. Shuffle the rows, or put "
            "them in the order in which they happened. If that is their order, all is well."
        )
    elif scores.needs_lags and not (model.sequential or is_late):
        yield (
            "Repeating the last target beats the model, so the rows look like a series in time. "
            f"Try --lags {SUGGESTED_LAGS}."
        )
    if frozen:
        yield from unknown_keys(frozen)
    if frozen or models.delay_of(model):
        yield from unbounded(frozen or runner, "leave out --delay and --holdout")
    if isinstance(runner, LabelTimeRunner):
        yield from unbounded(runner, "leave out --label-time")
        if early := runner.early_labels:
            yield (
                f"Warning: in {models.counted(early, 'row')} the label's time was before the "
                "row's own. Such a label was learned just after its row was predicted."
            )
        if lost := runner.lost_labels:
            yield (
                f"Warning: in {models.counted(lost, 'row')} the label had no time, "
                "so it was scored but never learned."
            )


def unknown_keys(frozen: FrozenRunner) -> Iterator[str]:
    if rows := frozen.rows_of_unknown_keys:
        yield f"Warning: {rows:,} had a key that was never learned, and got a blind guess."


def unbounded(runner: Runner, way_to_next_row: str) -> Iterator[str]:
    """For a runner whose rows lie at some delay."""
    model = runner.model
    if runner.ends_unbounded and not (model.sequential or model.error_by_delay()):
        yield (
            "The intervals are unbounded, since this model has not measured its errors at a delay. "
            f"The default Forest does so as it learns; or {way_to_next_row}, for the narrower "
            "intervals of the very next row."
        )


def _errors(runner: Runner) -> dict[str, Any]:
    data = {**runner.scores.of()._asdict(), "baselines": baselines(runner.scores)}
    if asked := runner.uncertainty.coverage:
        data["interval"] = {"asked": asked, "covered": runner.scores.coverage}
    return data


def _scores(runner: Runner) -> Iterator[str]:
    if runner.scores.rows:
        yield format_table(runner.scores.table(models.class_name(runner.model)))
    if coverage := wording.coverage(runner):
        yield coverage


def write_report(path: Path, page: str) -> None:
    with exiting_on_signals():
        write_atomically(path, page.encode(errors="replace"))
    say(f"Wrote {path}.")

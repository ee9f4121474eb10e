"""What `run` and `demo` print at the end."""

from typing import Any

from adaptree.cli.console import format_table
from adaptree.evaluation import models
from adaptree.evaluation.runner import Runner
from adaptree.evaluation.scores import FORECASTERS, Scores

SUGGESTED_LAGS = 4
NOTABLE_FIRST_GUESS = 0.2  # The share of the squared error at which it distorts the comparison.


def as_data(runner: Runner, target: str, features: list[str]) -> dict[str, Any]:
    model, scores = runner.model, runner.scores
    data = {
        "model": type(models.innermost(model)).__name__,
        "target": target,
        "rows": scores.rows,
        "skipped": scores.skipped,
        "features": features,
        **scores.of()._asdict(),
        "baselines": baselines(scores),
        "rows_seen": model.rows_seen,
    }
    if runner.coverage:
        data["interval"] = {"asked": runner.coverage, "covered": scores.coverage}
    if models.is_keyed(model):
        data["keys"] = len(model)
    return data


def as_text(runner: Runner, features: list[str]) -> str:
    model, scores = runner.model, runner.scores
    headline = f"Learned from {models.counted(scores.rows, 'row')}"
    headline += f" of {models.counted(len(features), 'input')}" * bool(features)
    if models.is_keyed(model):
        headline += f" and {models.counted(len(model), 'key')}"
    lines = [f"{headline}, predicting each row first."]
    if scores.skipped:
        lines.append(f"{scores.skipped:,} more had no target or a weight of 0: only predicted.")
    if scores.rows:
        lines += ["", format_table(scores.table(type(models.innermost(model)).__name__))]
    if runner.coverage and scores.coverage is not None:
        asked = f"{100 * runner.coverage:g}%"
        lines += ["", f"The {asked} interval held {scores.coverage:.1%} of the targets."]
    return "\n".join(lines)


def baselines(scores: Scores) -> dict[str, Any]:
    return {name: scores.of(name)._asdict() for name in FORECASTERS[1:]}


def advice(runner: Runner) -> list[str]:
    scores, notes = runner.scores, []
    if scores.first_guess_share > NOTABLE_FIRST_GUESS and scores.rows > 1:
        notes.append(
            f"The first guess, made before any target was seen, is {scores.first_guess_share:.0%} "
            "of the squared error. The last column leaves it out."
        )
    if scores.needs_lags and not runner.model.sequential:
        notes.append(
            "Repeating the last target beats the model, so the rows look like a series in time. "
            f"Try --lags {SUGGESTED_LAGS}."
        )
    return notes

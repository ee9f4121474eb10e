"""Sentences about a run that both the terminal and the report show."""

from adaptree.base.estimator import Estimator
from adaptree.evaluation.label_times import LabelTimeRunner
from adaptree.evaluation.models import counted
from adaptree.evaluation.runner import Runner
from adaptree.evaluation.scores import rounded

NOTABLE_GROWTH = 1.25  # Of the root mean square error, over that of the very next row.
DELAYS_QUOTED = 3
MOSTLY, FEWEST_BOUNDED = 0.5, 20


def coverage(runner: Runner) -> str:
    asked, covered = runner.uncertainty.coverage, runner.scores.coverage
    if not asked or covered is None:
        return ""
    interval, bounded, rows = (
        f"The {100 * asked:g}% interval",
        runner.scores.bounded,
        runner.scores.rows,
    )
    if bounded < MOSTLY * rows:
        return f"{interval} was bounded in only {bounded:,} of {counted(rows, 'row')}" + (
            f", and held {covered:.1%} of those." if bounded >= FEWEST_BOUNDED else "."
        )
    return f"{interval} held {covered:.1%} of the targets."


def label_delay(runner: Runner) -> str:
    """Empty unless labels were learned at their own times."""
    if not isinstance(runner, LabelTimeRunner):
        return ""
    return (
        "Each label was learned when it came, for the two rules too: lately, after "
        f"{runner.delays.mean_delay():,.1f} other labels on average."
    )


def held_out(frozen: Runner) -> str:
    text = f"Then it predicted {counted(frozen.scores.rows, 'held-out row')} without learning"
    return text + (", with the true targets as lags." if frozen.model.sequential else ".")


def error_growth(model: Estimator) -> str:
    """Empty unless the model's errors grow much with the delay."""
    errors = dict(sorted(model.error_by_delay().items()))
    if 0 not in errors or max(errors.values()) <= NOTABLE_GROWTH * errors[0]:
        return ""
    delays = [delay for delay in errors if 0 < delay <= max(errors, key=errors.__getitem__)]
    quoted = delays[:: -max(len(delays) // DELAYS_QUOTED, 1)][:DELAYS_QUOTED][::-1]
    later = ", ".join(f"{rounded(errors[delay])} at {delay:,}" for delay in quoted)
    return (
        "Errors grow with the rows since the last label. "
        f"The recent RMSE is {rounded(errors[0])} at a delay of 0, {later}."
    )

"""Sentences and tables that both the terminal and the report show."""

from collections.abc import Sequence

import numpy as np

from adaptree.base.estimator import Estimator
from adaptree.evaluation.forecasts import SeriesForecast, mean_errors, nanmean
from adaptree.evaluation.models import counted
from adaptree.evaluation.runner import Runner
from adaptree.evaluation.scores import rounded
from adaptree.forecaster import Summary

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


def baseline_name(results: Sequence[SeriesForecast]) -> str:
    return "last season" if any(s.summary.seasons for s in results) else "last value"


def error_table(results: Sequence[SeriesForecast]) -> list[list[str]]:
    """With its header. It is empty if no forecast has been tested."""
    errors = mean_errors(results)
    if not len(tested := np.flatnonzero(~np.isnan(errors[0]))):
        return []
    shown = sorted({tested[0], tested[(len(tested) - 1) // 2], tested[-1]})
    rows = {f"{step + 1:,}": errors[:, step] for step in shown}
    rows |= {"all": nanmean(errors, axis=1)} if len(tested) > 1 else {}
    header = ["Steps ahead", "Forecaster", f"Repeating the {baseline_name(results)}", "Ratio"]
    return [header] + [
        [name, rounded(ours), rounded(theirs), f"{ours / theirs:.2f}" if theirs else "-"]
        for name, (ours, theirs) in rows.items()
    ]


def describe_clock(summary: Summary) -> str:
    def lengths(seasons: Sequence[float]) -> str:
        return ", ".join(f"{season:,g}" for season in seasons)

    text = f"The step is {summary.step}" if summary.step else "The steps have no calendar"
    text += f" ({summary.opening})." if summary.opening else "."
    if not summary.seasons:
        return f"{text} There is no season."
    helping = lengths(summary.helpful_seasons) or "none"
    return f"{text} Seasons tried, in steps: {lengths(summary.seasons)}. Helping so far: {helping}."

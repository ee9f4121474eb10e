"""The loop of `adaptree run`, with its progress and its outputs."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from adaptree.cli import summary
from adaptree.cli.console import progress_bar, say, show_result, to_json
from adaptree.cli.hints import Hints
from adaptree.cli.outputs import OutputOptions
from adaptree.cli.predictions import PredictionFile
from adaptree.cli.saving import Saver
from adaptree.cli.setting_up import require_rows
from adaptree.cli.signals import collecting_signals
from adaptree.evaluation import models
from adaptree.evaluation.checkpoint import Bookmark, Checkpoint
from adaptree.evaluation.chunks import Chunk, ChunkReader
from adaptree.evaluation.reading_ahead import reading_ahead
from adaptree.evaluation.runner import Holdout, Outcome, Runner, Uncertainty
from adaptree.report.history import History
from adaptree.storage.atomic import write_atomically
from adaptree.tables import Table

REPORT_COVERAGE = 0.9


def learn(
    state: Checkpoint,
    table: Table,
    reader: ChunkReader,
    chunks: Iterable[Chunk],
    outputs: OutputOptions,
    last_learned: int | None = None,
) -> int | None:
    """Learn from the rows after any bookmark. Returns the signal that stopped it, if any."""
    bookmark, asked = state.bookmark or Bookmark(), outputs.uncertainty()
    is_continuing = bookmark.rows > 0
    coverage = asked.coverage or (REPORT_COVERAGE if outputs.report else None)
    runner = Runner(state.model, Uncertainty(coverage, asked.levels))
    holdout, history = Holdout(runner, last_learned), History() if outputs.report else None
    hints, predictions = Hints(state.model, table, reader), None
    if outputs.predictions:
        predictions = PredictionFile(outputs.predictions, table, reader, asked, actual=True)
        if is_continuing:
            predictions.resume(state.written)
    saver = Saver(runner, reader, bookmark, predictions, outputs.save, outputs.save_every)
    say(f"Predicting {reader.roles.target!r} with {models.title(state.model)}.")

    with (
        collecting_signals() as signals,
        predictions.writer if predictions else contextlib.nullcontext(),
        saver,
        reading_ahead(bookmark.rest_of(chunks, table.label)) as ready,
        progress_bar(wanted=outputs.predictions != "-") as show,
    ):
        for outcome in _outcomes(holdout, ready, signals):
            if outcome is not None:
                saver.record(outcome)
                hints.watch(outcome)
                if history:
                    history.record(outcome)
            show(table.fraction_read, _progress(holdout.frozen or runner))
            if signals:
                say("Stopped on request.")
                break
            saver.save_if_due()
        if not (signals or is_continuing):
            require_rows(table, reader, runner.scores.rows, runner.scores.skipped)

    _show(holdout, reader, outputs)
    for note in *summary.advice(runner, holdout.frozen), *hints.notes():
        say(note)
    if outputs.report and history and runner.scores.rows:
        from adaptree.report.page import render

        target, source = str(reader.roles.target), Path(table.label).name
        page = render(runner, holdout.frozen, history, target=target, source=source)
        write_atomically(outputs.report, page.encode(errors="replace"))
        say(f"Wrote {outputs.report}.")
    return signals[0] if signals else None


def _show(holdout: Holdout, reader: ChunkReader, outputs: OutputOptions) -> None:
    run: Any = holdout.runner, reader.filled_inputs, holdout.frozen
    if outputs.json:
        result = to_json(summary.as_data(str(reader.roles.target), *run))
    else:
        result = summary.as_text(*run)
    show_result(result, outputs.predictions)


def _outcomes(
    holdout: Holdout, chunks: Iterator[Chunk | None], signals: list[int]
) -> Iterator[Outcome | None]:
    """None stands for a pause in the input, in which signals and saves are still due."""
    for chunk in chunks:
        # Ctrl-C also stops the program that feeds a pipe, perhaps in the middle of a number.
        yield from [None] if chunk is None or signals else holdout.run(chunk)


def _progress(runner: Runner) -> str:
    rows = f"{runner.scores.rows:,} rows{' held out' * runner.frozen}"
    return f"{rows}, RMSE {runner.scores.of().cells()[0]}"

"""The loop of `adaptree run`, with its progress, its outputs and its saves."""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from adaptree.cli import summary
from adaptree.cli.console import (
    collecting_signals,
    progress_bar,
    say,
    show_result,
    showing_warnings,
    to_json,
)
from adaptree.cli.outputs import OutputOptions
from adaptree.cli.reading import require_rows
from adaptree.evaluation import models
from adaptree.evaluation.checkpoint import Bookmark, Checkpoint
from adaptree.evaluation.chunks import Chunk, ChunkReader, reading_ahead
from adaptree.evaluation.hints import Hints
from adaptree.evaluation.label_times import LabelTimeRunner
from adaptree.evaluation.predictions import PredictionFile
from adaptree.evaluation.runner import Holdout, Outcome, Runner, Uncertainty
from adaptree.report.history import History
from adaptree.tables import Table

REPORT_COVERAGE = 0.9

SAVE_SECONDS = 60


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
    kind = LabelTimeRunner if reader.label_clocks else Runner
    runner = kind(state.model, Uncertainty(coverage, asked.levels))
    holdout, history = Holdout(runner, last_learned), History() if outputs.report else None
    hints, predictions = Hints(state.model, table, reader), None
    if outputs.predictions:
        predictions = PredictionFile(outputs.predictions, table, reader, asked, actual=True)
        if is_continuing:
            predictions.resume(state.written)
    # Until the end, a saved model would lack the labels that wait outside it.
    seconds = math.inf if reader.label_clocks else outputs.save_every
    saver = Saver(runner, reader, bookmark, predictions, outputs.save, seconds)
    say(f"Predicting {reader.roles.target!r} with {models.title(state.model)}.")

    with (
        collecting_signals() as signals,
        showing_warnings() as warned,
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
    for note in (notes := [*summary.advice(runner, holdout.frozen), *hints.notes()]):
        say(note)
    if outputs.report and history and runner.scores.rows:
        from adaptree.report.run import render

        target, source = str(reader.roles.target), Path(table.label).name
        page = render(
            runner, holdout.frozen, history, [*warned, *notes], target=target, source=source
        )
        summary.write_report(outputs.report, page)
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


class Saver:
    """Writes each outcome, and saves at intervals and on leaving the `with` block.

    A model is saved only once the predictions of all its rows are on the disk.
    """

    def __init__(
        self,
        runner: Runner,
        reader: ChunkReader,
        bookmark: Bookmark,
        predictions: PredictionFile | None,
        path: Path | None,
        seconds: float | None,
    ) -> None:
        self._runner, self._reader, self._bookmark = runner, reader, bookmark
        self._predictions, self._path = predictions, path
        self._seconds = SAVE_SECONDS if seconds is None else seconds
        self._rows_at_start = self._rows_saved = bookmark.rows
        self._tried_at = time.monotonic()

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # Other errors may have cut a step in half, and a false start must replace no good file.
        between_steps = isinstance(error, ValueError | BrokenPipeError)
        if error is None or (between_steps and self._bookmark.rows > self._rows_at_start):
            self._finish()
        elif isinstance(error, OSError) and self._path:
            way_on = f"add --resume {self._path} --continue, which goes on from its last save"
            if self._rows_saved == self._rows_at_start:
                way_on = "repeat the command"
            say(
                f"{self._path} is not saved now, as it would be ahead of its predictions. "
                f"Once they can be written, {way_on}."
            )

    def record(self, outcome: Outcome) -> None:
        if outcome.frozen:
            self._finish()
        else:
            self._bookmark.advance(outcome.chunk)
        if self._predictions:
            self._predictions.write(outcome)

    def save_if_due(self) -> None:
        is_due = time.monotonic() - self._tried_at >= self._seconds
        if is_due and self._bookmark.rows > self._rows_saved:
            try:
                self._save()
            except OSError as error:  # Stopping would surely lose the model. Room may yet be made.
                say(f"Warning: saving to {self._path} failed ({error.strerror}). Going on.")
            self._tried_at = time.monotonic()

    def _finish(self) -> None:
        self._runner.finish()
        if self._save():
            learned = models.counted(self._runner.model.rows_seen, "row")
            read = f"{self._rows_saved:,} of this input"
            say(f"Saved {self._path}: it has learned from {learned}, and has read {read}.")
        self._path = None

    def _save(self) -> bool:
        model = self._runner.model
        if self._path is None or not (self._runner.scores.rows or model.rows_seen):
            return False
        written = self._predictions.writer.sync() if self._predictions else None
        Checkpoint(model, self._reader.roles_as_read(), self._bookmark, written).save(self._path)
        self._rows_saved = self._bookmark.rows
        return True

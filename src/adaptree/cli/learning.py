"""The loop of `adaptree run`, with its progress, its saves and its outputs."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from adaptree.cli import summary
from adaptree.cli.console import progress_bar, say, to_json
from adaptree.cli.outputs import prediction_columns, prediction_writer
from adaptree.cli.setting_up import require_rows
from adaptree.cli.signals import collecting_signals
from adaptree.evaluation import models
from adaptree.evaluation.checkpoint import Bookmark, Checkpoint
from adaptree.evaluation.chunks import Chunk, ChunkReader
from adaptree.evaluation.reading_ahead import reading_ahead
from adaptree.evaluation.runner import Outcome, Runner
from adaptree.report.history import History
from adaptree.storage.atomic import write_atomically
from adaptree.tables import Table

if TYPE_CHECKING:
    from adaptree.cli.run import OutputOptions

REPORT_COVERAGE = 0.9
SAVE_SECONDS = 60


def learn(
    model: Any, table: Table, reader: ChunkReader, bookmark: Bookmark, outputs: "OutputOptions"
) -> int | None:
    """Learn from the rows after the bookmark. Returns the signal that stopped it, if any."""
    history = History(outputs.interval or REPORT_COVERAGE) if outputs.report else None
    coverage = history.coverage if history else outputs.interval
    runner = Runner(model, coverage, history.record if history else None)
    seconds = SAVE_SECONDS if outputs.save_every is None else outputs.save_every
    saver = _Saver(model, reader, bookmark, outputs.save, seconds)
    names = prediction_columns(
        interval=bool(outputs.interval), actual=True, key=bool(reader.roles.key)
    )
    is_continuing = bookmark.rows > 0
    say(f"Predicting {reader.roles.target!r} with {models.title(model)}.")

    with (
        collecting_signals() as signals,
        saver,
        reading_ahead(bookmark.rest_of(reader, table.label)) as chunks,
        prediction_writer(outputs.predictions, names) as write,
        progress_bar(wanted=outputs.predictions != "-") as show,
    ):
        for outcome in _outcomes(runner, chunks, signals):
            if outcome is not None:
                bookmark.advance(outcome.chunk)
                write(outcome)
            show(table.fraction_read, _state(runner))
            if signals:
                say("Stopped on request.")
                break
            saver.save_if_due()
        if not (signals or is_continuing):
            require_rows(table, reader, runner.scores.rows, runner.scores.skipped)

    _print_result(runner, reader, outputs)
    if outputs.report and history and history.rows:
        from adaptree.report.page import render

        target, source = str(reader.roles.target), Path(table.label).name
        page = render(model, runner.scores, history, target=target, source=source)
        write_atomically(outputs.report, page.encode(errors="replace"))
        say(f"Wrote {outputs.report}.")
    return signals[0] if signals else None


def _print_result(runner: Runner, reader: ChunkReader, outputs: "OutputOptions") -> None:
    if outputs.json:
        result = to_json(summary.as_data(runner, str(reader.roles.target), reader.filled_inputs))
    else:
        result = summary.as_text(runner, reader.filled_inputs)
    if outputs.predictions == "-":
        say(result)
    else:
        print(result, flush=True)
    for note in summary.advice(runner):
        say(note)


def _outcomes(
    runner: Runner, chunks: Iterator[Chunk | None], signals: list[int]
) -> Iterator[Outcome | None]:
    """None stands for a pause in the input, in which signals and saves are still due."""
    for chunk in chunks:
        # Ctrl-C also stops the program that feeds a pipe, perhaps in the middle of a number.
        yield from [None] if chunk is None or signals else runner.run(chunk)


def _state(runner: Runner) -> str:
    return f"{runner.scores.rows:,} rows, RMSE {runner.scores.of().cells()[0]}"


class _Saver:
    """Saves at intervals, and on leaving the `with` block."""

    def __init__(
        self, model: Any, reader: ChunkReader, bookmark: Bookmark, path: Path | None, seconds: float
    ) -> None:
        self._model, self._reader, self._bookmark = model, reader, bookmark
        self._path, self._seconds = path, seconds
        self._rows_at_start = self._rows_saved = bookmark.rows
        self._tried_at = time.monotonic()

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # A second Ctrl-C may have cut a step in half, and a false start must replace no good file.
        false_start = error is not None and self._bookmark.rows == self._rows_at_start
        if not (isinstance(error, KeyboardInterrupt) or false_start) and self._save():
            learned = models.counted(self._model.rows_seen, "row")
            read = f"{self._rows_saved:,} of this input"
            say(f"Saved {self._path}: it has learned from {learned}, and has read {read}.")

    def save_if_due(self) -> None:
        is_due = time.monotonic() - self._tried_at >= self._seconds
        if is_due and self._bookmark.rows > self._rows_saved:
            try:
                self._save()
            except OSError as error:  # Stopping would surely lose the model. Room may yet be made.
                say(f"Warning: saving to {self._path} failed ({error.strerror}). Going on.")
            self._tried_at = time.monotonic()

    def _save(self) -> bool:
        if self._path is None or not self._model.rows_seen:
            return False
        Checkpoint(self._model, self._reader.roles_as_read(), self._bookmark).save(self._path)
        self._rows_saved = self._bookmark.rows
        return True

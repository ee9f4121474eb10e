"""Saving during a run, so that the model, its place in the input and its predictions agree."""

import time
from pathlib import Path

from adaptree.cli.console import say
from adaptree.cli.predictions import PredictionFile
from adaptree.evaluation import models
from adaptree.evaluation.checkpoint import Bookmark, Checkpoint
from adaptree.evaluation.chunks import ChunkReader
from adaptree.evaluation.runner import Outcome, Runner

SAVE_SECONDS = 60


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

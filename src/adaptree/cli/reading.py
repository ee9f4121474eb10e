"""From a command's options to rows that a model can take, refusing what cannot work.

Counting rows or keys takes a pass of its own over the input, which a pipe does not allow.
"""

import os
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import polars as pl

from adaptree.base.estimator import Estimator
from adaptree.cli.console import say
from adaptree.cli.options import ColumnOptions, FileOptions
from adaptree.evaluation import models
from adaptree.evaluation.checkpoint import Checkpoint
from adaptree.evaluation.chunks import Chunk, ChunkReader, OptionalColumn
from adaptree.evaluation.roles import Roles, find_all, joined_key
from adaptree.inputs.times import TIME_NAME
from adaptree.tables import Kind, Table, TableError
from adaptree.tables.base import quoted

PANDAS_INDEX = re.compile(r"__index_level_\d+__")
MOST_CLOCKS = 4

FEW_KEYS = 500  # Up to here their models take little memory, so the keys are not counted first.


def new_reader(
    table: Table, columns: ColumnOptions, file: FileOptions, lagged: bool
) -> ChunkReader:
    """For a model that has learned nothing."""
    roles = columns.roles(table, Roles(missing=file.missing or []))
    reader = ChunkReader(table, _without_index(table, roles))
    _require_target(table, reader)
    if not (reader.inputs or lagged or table.may_grow):
        raise ValueError(
            f"{table.label} has no input besides the target. "
            "To predict the target from its own past, add --lags 4."
        )
    return reader


def saved_reader(
    table: Table, columns: ColumnOptions, file: FileOptions, saved: Checkpoint, *, learning: bool
) -> ChunkReader:
    """For a saved model, whose roles hold where the options give none."""
    known = saved.model.columns
    roles = columns.roles(table, replace(saved.roles, missing=file.all_missing(saved.roles)))
    truth = None
    if not learning:
        # Only lags need the target, so for other models it may hold anything.
        target = roles.target if saved.model.sequential else None
        if roles.target and not target and (name := _find(table, roles.target)):
            truth = OptionalColumn(name, Kind.NUMBER, table, file.read_options(roles), roles)
        unused = filter(None, [roles.target, roles.weight])
        roles = replace(roles, target=target, weight=None, ignore=[*roles.ignore, *unused])
        if not columns.features and all(isinstance(name, str) for name in known):
            roles = replace(roles, features=list(map(str, known)))
    if models.is_keyed(saved.model) != (roles.key is not None):
        raise ValueError(
            "--key does not fit: the saved model is a single one."
            if roles.key
            else "the saved model has one model per key: name their column with --key."
        )

    reader = ChunkReader(table, _without_index(table, roles, known), known)
    reader.truth = truth
    for option, name in *(("--key", key) for key in roles.keys), ("--weight", roles.weight):
        if name and reader.lacks(name):
            table.find(name, option)
    lacking = [str(name) for name in known if reader.lacks(name)]
    if lacking and len(lacking) == len(known):
        raise ValueError(f"{table.label} has none of the model's inputs: {', '.join(lacking)}.")
    if lacking:
        say(f"Warning: {table.label} lacks {', '.join(lacking)}, so these count as missing.")
    return reader


def learning_reader(
    table: Table, columns: ColumnOptions, file: FileOptions, state: Checkpoint, resumed: bool
) -> ChunkReader:
    if not resumed:
        return new_reader(table, columns, file, state.model.sequential)
    reader = saved_reader(table, columns, file, state, learning=True)
    _require_target(table, reader)
    return reader


def ask_for_more(
    table: Table, reader: ChunkReader, file: FileOptions, keep: list[str] | None, *, times: bool
) -> None:
    """Have columns copied through, and the rows' `times` read even if they are not an input."""
    reader.keep = find_all(table, keep or [], "keep")
    likely = [name for name in reader.unread if name == table.names[0] or TIME_NAME.search(name)]
    for name in likely[:MOST_CLOCKS] if times else ():
        options = file.read_options(reader.roles)
        reader.clocks.append(OptionalColumn(name, None, table, options, reader.roles))


def without_label_time(
    table: Table, columns: ColumnOptions, earlier: Roles, time: str, label_time: str
) -> ColumnOptions:
    """It is not known when its row is predicted, and may give the target away."""
    if label_time == time:
        return columns
    if label_time in find_all(table, columns.features or [], "features"):
        raise ValueError(f"column {label_time!r} cannot be both --label-time and --features.")
    ignored = columns.ignore or [name for name in earlier.ignore if table.match(name)]
    return replace(columns, ignore=[*ignored, label_time])


def ask_for_label_times(table: Table, reader: ChunkReader, file: FileOptions, *names: str) -> None:
    options = file.read_options(reader.roles)
    reader.label_clocks = [OptionalColumn(n, None, table, options, reader.roles) for n in names]


def _find(table: Table, name: str) -> str | None:
    return table.match(name) or (name if table.may_grow else None)


def _without_index(table: Table, roles: Roles, known: Collection[object] = ()) -> Roles:
    """The row labels that pandas stores are inputs only on request."""
    settled = {*roles.special, *roles.ignore, *known}
    index = [name for name in table.names if PANDAS_INDEX.fullmatch(name) and name not in settled]
    if roles.features is not None or not index:
        return roles
    say(f"Left out {', '.join(index)}: the index of pandas. To use it, name it in --features.")
    return replace(roles, ignore=[*roles.ignore, *index])


def _require_target(table: Table, reader: ChunkReader) -> None:
    if reader.roles.target is None:
        raise ValueError(
            f"name the column of {table.label} to predict, with --target. {table.describe_names()}"
        )
    if reader.lacks(reader.roles.target):
        table.find(reader.roles.target, "--target")


def require_rows(table: Table, reader: ChunkReader, learned: int, skipped: int) -> None:
    if not learned:
        reason = f"no row with a value of {reader.roles.target!r}" if skipped else "no rows of data"
        weighted = " and a weight above 0" if skipped and reader.roles.weight else ""
        raise ValueError(f"{table.label} has {reason}{weighted}, so there is nothing to learn.")


def last_learned_row(paths: list[str], file: FileOptions, roles: Roles, holdout: float) -> int:
    if not _can_be_reread(paths):
        raise ValueError(
            "--holdout has to count the rows first, so it needs a file and not a pipe."
        )
    with Table(paths, file.read_options(roles)) as table:
        rows = sum(map(len, table.read(only=())))
    if not 0 < (held_out := round(rows * holdout)) < rows:
        job = "learn" if held_out else "score"
        raise ValueError(f"--holdout {holdout:g} of {rows:,} rows leaves none to {job}.")
    return rows - held_out


def within_max_keys(
    chunks: Iterable[Chunk], fleet: Estimator, paths: list[str], file: FileOptions, roles: Roles
) -> Iterator[Chunk]:
    """The same chunks. Once keys are many, refuse too many before each of them has a model."""
    known, limit = set(models.keys_by_text(fleet)), fleet.max_keys
    seen: set[str] | None = set() if _can_be_reread(paths) else None
    for chunk in chunks:
        if seen is not None and chunk.keys is not None:
            seen.update(chunk.keys.unique())
            if len(seen - known) > FEW_KEYS:
                _count_keys(known, limit, paths, file, roles)
                seen = None
        yield chunk


def _count_keys(
    known: set[str], limit: int, paths: list[str], file: FileOptions, roles: Roles
) -> None:
    with Table(paths, file.read_options(roles)) as table:
        names = [table.find(name, "--key") for name in roles.keys]
        try:
            for batch in table.read(only=names, kinds=dict.fromkeys(names, Kind.KEY)):
                absent = pl.Series(dtype=pl.String).clear(len(batch))
                parts = [batch.frame.get_column(name, default=absent) for name in names]
                keys = joined_key(parts).alias("")
                for row in (keys.is_first_distinct() & keys.is_not_null()).arg_true():
                    if keys[row] not in known and len(known) >= limit:
                        raise ValueError(
                            f"{table.place(batch.lines[row])}: the key {quoted(keys[row])} is one "
                            f"more than --max-keys {limit:,}. Raise that limit if there is memory "
                            "for a model each, or name the column in --categories instead of --key."
                        )
                    known.add(keys[row])
        except TableError:  # The run itself will stop there, with the rows above it learned.
            return


def _can_be_reread(paths: list[str]) -> bool:
    def is_stream(path: str) -> bool:
        return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))

    return not any(path == "-" or is_stream(path) for path in paths)

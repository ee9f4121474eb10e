"""Questions that take a pass of their own over the input, which a pipe does not allow."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

from adaptree.cli.options import FileOptions
from adaptree.evaluation.chunks import Chunk
from adaptree.evaluation.roles import Roles
from adaptree.tables import Kind, Table, TableError, key_text
from adaptree.tables.base import quoted

FEW_KEYS = 500  # Up to here their models take little memory, so the keys are not counted first.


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
    chunks: Iterable[Chunk], fleet: Any, paths: list[str], file: FileOptions, roles: Roles
) -> Iterator[Chunk]:
    """The same chunks. Once keys are many, refuse too many before each of them has a model."""
    known, limit = set(map(key_text, fleet)), fleet.max_keys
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
        name = table.find(str(roles.key), "--key")
        try:
            for batch in table.read(only=[name], kinds={name: Kind.KEY}):
                keys = batch.frame.get_column(name, default=batch.lines.clear()).alias("")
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

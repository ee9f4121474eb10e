"""LIBSVM and SVMlight: a label, and then `index:value` for each input that is not zero."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from adaptree.tables.base import (
    BATCH_CELLS,
    Kind,
    Needs,
    Reader,
    TableBatch,
    TableError,
    check_width,
    quoted,
)
from adaptree.tables.lines import Block

NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
LINE = rf"^({NUMBER})(?:\s+qid:([0-9]+))?((?:\s+[0-9]{{1,9}}:{NUMBER})*)$"
CLOCKS = re.compile(r"\S+(\s+\d\d?:[0-5]\d)*")
FEATURE = re.compile(r"feature_[0-9]+")


def looks_like_libsvm(lines: list[str]) -> bool:
    """`7 10:30 11:45` could be, but is likelier a table of times."""
    lines = [line.partition("#")[0].strip() for line in lines]
    fitting = [line for line in lines if re.match(LINE, line)]
    is_usual = len(fitting) > len(lines) / 2 and fitting[0] == lines[0]
    return is_usual and not all(map(CLOCKS.fullmatch, fitting))


class LibsvmReader(Reader):
    """`preview` shows which indices occur: the whole file, or the top of a pipe."""

    description = "LIBSVM"
    grows = True  # Nothing says how many inputs there are, so none can be said to lack.

    def __init__(self, blocks: Iterator[Block], preview: Iterable[Block]) -> None:
        self._blocks = blocks
        self._indices: list[int] = []
        self._has_groups = False
        self.declared = {"qid": Kind.CATEGORY}
        for block in preview:
            self._add_columns(_parse(block)[0])

    def omitted(self, name: str) -> float | None:
        return 0.0 if FEATURE.fullmatch(name) else None

    def batches(self, needs: Needs) -> Iterator[TableBatch]:
        for block in self._blocks:
            rows, failure = _parse(block)
            self._add_columns(rows)
            yield from map(self._dense, rows.iter_slices(BATCH_CELLS // len(self.names)))
            if failure:
                raise failure

    def _add_columns(self, rows: pl.DataFrame) -> None:
        found = set(_flat(rows["indices"]).unique()) - set(self._indices)
        check_width(len(found) + len(self._indices) + 1)
        self._indices = sorted([*self._indices, *found])
        self._has_groups |= rows["qid"].count() > 0
        features = [f"feature_{index}" for index in self._indices]
        self.names = ["label", *features, *["qid"] * self._has_groups]

    def _dense(self, rows: pl.DataFrame) -> TableBatch:
        values = np.zeros((len(self._indices), rows.height))
        columns = np.searchsorted(self._indices, _flat(rows["indices"]).to_numpy())
        places = np.repeat(np.arange(rows.height), rows["indices"].list.len().to_numpy())
        values[columns, places] = _flat(rows["values"]).to_numpy()
        cells = zip(self.names, [rows["label"], *values, rows["qid"]], strict=False)
        return TableBatch(pl.DataFrame(dict(cells)), rows["line"])


def _flat(lists: pl.Series) -> pl.Series:
    return lists.filter(lists.list.len() > 0).explode()


def _parse(block: Block) -> tuple[pl.DataFrame, TableError | None]:
    """The rows above the first bad line, and the error for that line."""
    text = pl.Series(block.data.decode().split("\n")[:-1], dtype=pl.String)
    rows = TableBatch.consecutive(
        text.str.replace("#.*", "").str.strip_chars().to_frame("text"), block.first_line
    )
    frame = rows.frame.with_columns(line=rows.lines).filter(pl.col("text") != "")
    label, qid, pairs = frame["text"].str.extract_groups(LINE).struct.unnest()
    item = pl.element()
    frame = frame.with_columns(
        label=label.cast(pl.Float64),
        qid=qid,
        indices=pairs.str.extract_all(r"[0-9]+:").list.eval(item.str.head(-1).cast(pl.Int64)),
        values=pairs.str.extract_all(r":\S+").list.eval(item.str.slice(1).cast(pl.Float64)),
    )
    repeats = frame["indices"].list.n_unique() < frame["indices"].list.len()
    if (bad := (label.is_null() | repeats).arg_true()).is_empty():
        return frame, None
    line, found = frame["line"][bad[0]], quoted(frame["text"][bad[0]])
    problem = f"line {line} is {found}, not a label and then index:value once for each index."
    return frame[: bad[0]], TableError(problem)

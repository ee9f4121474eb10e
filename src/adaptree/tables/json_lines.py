"""JSON Lines, and arrays of objects. Nested values become columns such as `place.x` and `v.0`."""

import codecs
import json
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import polars as pl

from adaptree.tables.base import (
    BATCH_CELLS,
    MAX_LINE_BYTES,
    EmptyFile,
    Needs,
    Reader,
    TableBatch,
    TableError,
    check_width,
    quoted,
)
from adaptree.tables.cells import column_names
from adaptree.tables.lines import ESCAPED_TO_WINDOWS, Block

COMMENT_MARKS = ("//", "#", "```")

BLANKS = re.compile(r"[\s\ufeff]*")
# Values are parsed later. Here only the end of each object is sought.
DECODER = json.JSONDecoder(parse_float=len, parse_int=len)


class JsonLinesReader(Reader):
    grows = True

    def __init__(
        self, blocks: Iterator[Block], description: str = "JSON Lines", row_word: str = "line"
    ) -> None:
        self.description, self.row_word = description, row_word
        self.names = []
        self._name_of_key: dict[str, str] = {}
        batches = self._read(blocks)
        first = next(filter(None, batches), None)  # Its keys are the names known at the start.
        if first is None:
            raise EmptyFile
        self._batches = chain(iter([first]), batches)

    def batches(self, needs: Needs) -> Iterator[TableBatch]:
        return self._batches

    def _read(self, blocks: Iterator[Block]) -> Iterator[TableBatch]:
        for block in blocks:
            batch = _parse_quickly(block)
            yield from map(self._named, _parse_carefully(block) if batch is None else [batch])

    def _named(self, batch: TableBatch) -> TableBatch:
        if keys := [key for key in batch.frame.columns if key not in self._name_of_key]:
            check_width(len(self.names) + len(keys))
            self.names = column_names([*self.names, *keys])
            self._name_of_key.update(zip(keys, self.names[-len(keys) :], strict=True))
        return TableBatch(batch.frame.rename(self._name_of_key, strict=False), batch.lines)


def _parse_quickly(block: Block) -> TableBatch | None:
    try:
        # Every line is looked at for keys. A schema would hide those that are new.
        schema = pl.scan_ndjson(block.data, infer_schema_length=None).collect_schema()
        check_width(len(schema))
        if any(dtype.is_nested() for dtype in schema.values()):
            return None
        frame = pl.read_ndjson(block.data, schema=schema)
    except pl.exceptions.PolarsError:
        return None
    return (
        TableBatch.consecutive(frame, block.first_line)
        if frame.height == block.line_count
        else None
    )


def _parse_carefully(block: Block) -> Iterator[TableBatch]:
    records: dict[int, dict[str, str | None]] = {}
    keys: dict[str, None] = {}
    try:
        for line, text in block.numbered():
            text = text.strip().removesuffix(",")
            if text and not text.startswith(COMMENT_MARKS):
                records[line] = _record(text, line)
                keys.update(dict.fromkeys(records[line]))
            if len(records) * len(keys) > BATCH_CELLS:  # Rows with few keys grow when filled in.
                yield _batch(records, keys)
                records, keys = {}, {}
    except TableError:
        yield _batch(records, keys)
        raise
    yield _batch(records, keys)


def _batch(records: dict[int, dict[str, str | None]], keys: dict[str, None]) -> TableBatch:
    columns = {key: [record.get(key) for record in records.values()] for key in keys}
    return TableBatch.of_cells(columns, list(records))


def _record(text: str, line: int) -> dict[str, str | None]:
    try:
        record = json.loads(text)
        if isinstance(record, dict):
            return dict(_flattened(record, ""))
    except json.JSONDecodeError as error:
        raise TableError(
            f"line {line} is not one whole JSON object ({error.msg}, at character {error.colno})."
        ) from None
    except (RecursionError, ValueError):
        raise TableError(f"line {line} is nested too deeply, or a number is too long.") from None
    raise TableError(f"line {line} is {quoted(text)}, not a JSON object.")


def _flattened(value: Any, prefix: str) -> Iterator[tuple[str, str | None]]:
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        name = _encodable(f"{prefix}{key}")
        if isinstance(item, dict | list):
            yield from _flattened(item, f"{name}.")
        elif isinstance(item, str):
            yield name, _encodable(item)
        elif isinstance(item, bool):
            yield name, str(item).lower()
        else:
            yield name, None if item is None else repr(item).removesuffix(".0")


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot hold."""
    return text if text.isascii() else text.encode(errors="replace").decode()


def array_as_lines(pieces: Iterator[bytes]) -> Iterator[Block]:
    """Each object becomes one line as it is read, so that the array's length is no limit."""
    text, expected, count = "", "[", 0
    for piece in codecs.iterdecode(pieces, "utf-8", errors="surrogateescape"):
        text, at, records, problem = text + piece, 0, [], None
        while (at := _after_blanks(text, at)) < len(text):
            if text[at] not in expected:
                problem = f"has {quoted(text[at:])} where an object, a comma or the end belongs"
                break
            if text[at] == "{":
                try:
                    _, end = DECODER.raw_decode(text, at)
                except (json.JSONDecodeError, RecursionError):  # The rest may be yet to come.
                    if len(text) - at > MAX_LINE_BYTES:
                        problem = "is not one whole JSON object of at most 1 MiB"
                    break
                records.append(text[at:end].replace("\n", " ").replace("\r", " "))
                at, expected = end, ",]"
            else:  # After `]` another array may follow, as in files that were joined.
                at, expected = at + 1, "[" if text[at] == "]" else "{]"
        if records:
            lines = "\n".join([*records, ""])
            lines = lines if lines.isascii() else lines.translate(ESCAPED_TO_WINDOWS)
            yield Block(lines.encode(), count + 1, len(records))
        text, count = text[at:], count + len(records)
        if problem:
            raise TableError(f"record {count + 1} {problem}.")
    if text or expected != "[":
        problem = "is not one whole JSON object" if text else "is missing: the file is cut short"
        raise TableError(f"record {count + 1} {problem}.")


def _after_blanks(text: str, at: int) -> int:
    blanks = BLANKS.match(text, at)
    return blanks.end() if blanks else at

"""Weka's ARFF, dense or sparse, and the .dat of KEEL, which is a dialect of it."""

import re
from collections.abc import Iterator
from itertools import chain

from adaptree.tables.base import (
    BATCH_CELLS,
    Kind,
    Needs,
    Reader,
    Row,
    TableBatch,
    TableError,
    check_width,
    quoted,
)
from adaptree.tables.cells import column_names
from adaptree.tables.lines import Block, batch_of_rows, split_quickly

QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
ATTRIBUTE = re.compile(rf"@attribute\s+({QUOTED}|[^\s{{]+)\s*(\{{.*\}}|[a-z]+)", re.IGNORECASE)
CELL = re.compile(rf"""(?:^|,)((?:{QUOTED}|[^,])*)""")
WORD = re.compile(rf"{QUOTED}|\S+")
UP_TO_COMMENT = re.compile(rf"(?:{QUOTED}|[^%])*")
# A date's own pattern is not needed, since dates are told by their looks.
KINDS = {
    **dict.fromkeys(["numeric", "real", "integer"], Kind.NUMBER),
    "string": Kind.CATEGORY,
    "date": None,
}
NEEDS_CARE = (b"'", b'"', b"%", b"{")


class ArffReader(Reader):
    description = "ARFF"

    def __init__(self, blocks: Iterator[Block]) -> None:
        attributes, rest = _read_header(blocks)
        check_width(len(attributes))
        self._blocks = chain(iter([rest]), blocks)
        self.names = column_names([name for name, _ in attributes])
        types = [type_name for _, type_name in attributes]
        kinds = (KINDS.get(type_name.lower(), Kind.CATEGORY) for type_name in types)
        self.declared = {name: kind for name, kind in zip(self.names, kinds, strict=True) if kind}
        # What a sparse row leaves out is zero, which for a nominal attribute is its first value.
        self._omitted = [_split(name[1:-1])[0] if name[0] == "{" else "0" for name in types]

    def batches(self, needs: Needs) -> Iterator[TableBatch]:
        for block in self._blocks:
            batch = None
            if not any(mark in block.data for mark in NEEDS_CARE):
                batch = split_quickly(block, ",", self.names, len(self.names), needs)
            yield from self._careful_batches(block) if batch is None else [batch]

    def _careful_batches(self, block: Block) -> Iterator[TableBatch]:
        rows: list[Row] = []
        try:
            for line, text in block.numbered():
                if text := _without_comment(text):
                    rows.append(Row(line, self._cells(text, line)))
                if len(rows) * len(self.names) > BATCH_CELLS:  # Sparse rows grow when filled in.
                    yield batch_of_rows(rows, self.names)
                    rows = []
        except TableError:
            yield batch_of_rows(rows, self.names)
            raise
        yield batch_of_rows(rows, self.names)

    def _cells(self, text: str, line: int) -> list[str]:
        if text.startswith("{") and text.endswith("}"):
            return self._sparse_cells(text[1:-1], line)
        cells = _split(text)
        if len(cells) == 1 < len(self.names):
            cells = [_unquote(word) for word in WORD.findall(text)]
        if len(cells) < len(self.names) or any(cells[len(self.names) :]):
            raise TableError(
                f"line {line} has {len(cells)} values, for {len(self.names)} attributes."
            )
        return cells

    def _sparse_cells(self, text: str, line: int) -> list[str]:
        cells = self._omitted.copy()
        for entry in filter(None, map(str.strip, CELL.findall(text))):
            index, *value = entry.split(maxsplit=1)
            if not (value and index.isdecimal() and int(index) < len(cells)):
                raise TableError(
                    f"line {line}: {quoted(entry)} is not an index below {len(cells)} and a value."
                )
            cells[int(index)] = _unquote(value[0])
        return cells


def _read_header(blocks: Iterator[Block]) -> tuple[list[tuple[str, str]], Block]:
    """The name and type of each attribute, and what follows `@data` in its block."""
    attributes: list[tuple[str, str]] = []
    for block in blocks:
        for line, text in block.numbered():
            text = _without_comment(text)
            if text.lower().startswith("@data") and attributes:
                return attributes, block.from_line(line + 1)
            if text.lower().startswith("@attribute"):
                match = ATTRIBUTE.match(text)
                if not match or not (match[2].startswith("{") or match[2].lower() in KINDS):
                    raise TableError(
                        f"line {line}: expected an attribute's name and then numeric, real, "
                        "integer, string, date or a {list of values}."
                    )
                attributes.append((_unquote(match[1]), match[2]))
    raise TableError("it starts like ARFF, but has no @attribute lines followed by @data.")


def _without_comment(text: str) -> str:
    return (UP_TO_COMMENT.findall(text)[0] if "%" in text else text).strip()


def _split(text: str) -> list[str]:
    return [_unquote(cell.strip()) for cell in CELL.findall(text)]


def _unquote(text: str) -> str:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return re.sub(r"\\(.)", r"\1", text[1:-1])
    return text

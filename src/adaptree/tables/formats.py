"""Tell a file's format from its content, since names and pipes do not say."""

import re
from itertools import chain, islice

from adaptree.option_names import option
from adaptree.tables.arff import ArffReader
from adaptree.tables.base import Notify, Reader, ReadOptions, TableError
from adaptree.tables.delimited import DelimitedReader
from adaptree.tables.json_lines import JsonLinesReader
from adaptree.tables.lines import read_lines
from adaptree.tables.parquet import ParquetReader
from adaptree.tables.source import Source

WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
FIRST_CONTENT = re.compile(rb"^[ \t]*(?!%|#|//|```)(\S.*)", re.MULTILINE)
JSON_ARRAY = re.compile(rb"\s*\[\s*[{\[]")
MAX_COMMENT_BLOCKS = 8  # Bounds what is held back while looking for the first content.


def open_reader(source: Source, options: ReadOptions, notify: Notify) -> Reader:
    if source.head.startswith(b"PAR1") and b"\x15" in source.head[4:8]:
        _refuse(options, "Parquet", "sheet", "delimiter", "encoding", "header", "skip_lines")
        return ParquetReader(source.whole)
    if source.head.startswith(WORKBOOK_MAGIC):
        from adaptree.tables.excel import ExcelReader  # Its library is slow to load.

        _refuse(options, "a workbook", "delimiter", "encoding")
        return ExcelReader(source.whole, options, notify)
    if JSON_ARRAY.match(source.head):
        raise TableError(
            "it is one JSON array. Write one object a line instead, as `jq -c '.[]'` does."
        )

    blocks = read_lines(source, options, notify)
    top, content = [], b""
    for block in islice(blocks, MAX_COMMENT_BLOCKS):
        top.append(block)
        if match := FIRST_CONTENT.search(block.data):
            content = match[1].lower()
            break
    blocks = chain(iter(top), blocks)
    if content.startswith((b"@relation", b"@attribute")):
        _refuse(options, "ARFF", "sheet", "delimiter", "header")
        return ArffReader(blocks)
    if re.match(rb'\{\s*("|\}|$)', content):
        _refuse(options, "JSON Lines", "sheet", "delimiter", "header")
        return JsonLinesReader(blocks)
    _refuse(options, "delimited text", "sheet")
    return DelimitedReader(blocks, options, notify, live=source.live)


def _refuse(options: ReadOptions, form: str, *unusable: str) -> None:
    for name in unusable:
        if (value := getattr(options, name)) != getattr(ReadOptions(), name):
            given = option(name, False if value is False else None)
            raise TableError(f"it is {form}, to which {given} does not apply.")

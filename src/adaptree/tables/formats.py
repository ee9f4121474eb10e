"""Tell a file's format from its content, since names and pipes do not say."""

import contextlib
import re
from collections.abc import Iterator
from itertools import chain, islice

from adaptree.option_names import option
from adaptree.tables import json_array
from adaptree.tables.arff import ArffReader
from adaptree.tables.base import Notify, Reader, ReadOptions, TableError
from adaptree.tables.columnar import ColumnarReader
from adaptree.tables.delimited import DelimitedReader
from adaptree.tables.json_lines import JsonLinesReader
from adaptree.tables.libsvm import LibsvmReader, looks_like_libsvm
from adaptree.tables.lines import Block, in_utf8, marked_encoding, read_lines
from adaptree.tables.source import Source

# Formats are known by patterns for their first bytes.
COLUMNAR = {
    "Parquet": rb"PAR1.{0,3}\x15",
    "Arrow": rb"ARROW1\0\0",
    "Arrow stream": rb"\xff\xff\xff\xff..\0\0",
}
WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
UNREAD = {
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file|# Created by Octave",
    "an HDF5 or NetCDF file": rb"\x89HDF\r\n|CDF[\x01\x02\x05]",
    "a GRIB file": rb"GRIB...[\x01\x02]",
    "a NumPy file": rb"\x93NUMPY",
    "a Python pickle": rb"\x80(\x02|\x03)[]}c(]|\x80[\x04\x05]\x95",
    "an R data file": rb"RD[XA]\d\n|X\n\0\0\0",
    "a Stata file": rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0",
    "an SPSS file": rb"\$FL[23]@",
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an SQLite database": rb"SQLite format 3\0",
    "a DuckDB database": rb".{8}DUCK.\0",
    "an Avro file": rb"Obj\x01",
    "an ORC file": rb"ORC[\0-\x08\x0b-\x1f]|ORC\n[\0-\x1f]",
    "a Feather file of version 1": rb"FEA1\0",
    "a saved model or another safetensors file": rb'...\0{5}\{"',
    "a PDF document": rb"%PDF-\d",
    "an HTML or XML document": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)\b",
}
UNOPENED = {
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "LZ4": rb"\x04\x22\x4d\x18",
    "7-Zip": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
    "tar": rb".{257}ustar[\0 ]",
}
JSON_ARRAY = re.compile(r"[\s\ufeff]*\[\s*(\{|\[|\]\s*$|$)")
CONTENT = re.compile(rb"^[ \t]*(?!%|#|//|```)(\S.*)", re.MULTILINE)
# A label, a bar, and then features with values or in a namespace. Or else bars delimit a table.
VOWPAL_WABBIT = re.compile(
    r"([-+.\d]\S*\s+){0,3}\S*\|(.*(?<![^\s|])(?!\d\d?:[0-5]\d\b)[^\s|:]+:[-+]?\.?\d[-.\de]*(\s|$))"
    r"|([-+.\d]+ +){1,3}\|[A-Za-z]\w* +[^\s|]"
)
SAMPLE_LINES = 20
SAMPLE_CHARACTERS = 300
MAX_COMMENT_BLOCKS = 8  # Bounds what is held back while looking for the first content.


def open_reader(source: Source, options: ReadOptions, notify: Notify) -> Reader:
    if form := _recognised(source, COLUMNAR):
        _refuse(options, form, "sheet", "delimiter", "encoding", "header", "skip_lines")
        return ColumnarReader(source.whole, form)
    if source.head.startswith(WORKBOOK_MAGIC):
        from adaptree.tables.excel import ExcelReader  # Its library is slow to load.

        _refuse(options, "a workbook", "delimiter", "encoding")
        return ExcelReader(source.whole, options, notify)
    if form := _recognised(source, UNREAD):
        raise TableError(f"it is {form}, which cannot be read. Export it as CSV or Parquet.")
    if form := _recognised(source, UNOPENED):
        raise TableError(f"it is packed with {form}. Unpack it first.")
    if JSON_ARRAY.match(source.head.decode(marked_encoding(source.head) or "utf-8", "replace")):
        _refuse(options, "a JSON array", "sheet", "delimiter", "header", "skip_lines")
        records = json_array.as_lines(in_utf8(source, options, notify))
        return JsonLinesReader(records, "a JSON array", row_word="record")
    return _text_reader(source, options, notify)


def _text_reader(source: Source, options: ReadOptions, notify: Notify) -> Reader:
    blocks = read_lines(source, options, notify)
    top, lines = [], []
    for block in islice(blocks, MAX_COMMENT_BLOCKS):
        top.append(block)
        if lines := [
            line[1].decode() for line in islice(CONTENT.finditer(block.data), SAMPLE_LINES)
        ]:
            break
    blocks, first = chain(iter(top), blocks), lines[0] if lines else ""
    if first.lower().startswith(("@relation", "@attribute")):
        _refuse(options, "ARFF", "sheet", "delimiter", "header")
        return ArffReader(blocks)
    if re.match(r'\{\s*("|\}|$)', first):
        _refuse(options, "JSON Lines", "sheet", "delimiter", "header")
        return JsonLinesReader(blocks)
    if not options.delimiter and looks_like_libsvm(lines):
        _refuse(options, "LIBSVM", "sheet", "header")
        return LibsvmReader(blocks, _again(source, options) if source.rereadable else top)
    has_bars = all("|" in line for line in lines)
    if not options.delimiter and has_bars and VOWPAL_WABBIT.match(first[:SAMPLE_CHARACTERS]):
        raise TableError(
            "it is Vowpal Wabbit's text, which cannot be read. Export it as CSV or JSON Lines. "
            f"If it is a table, give {option('delimiter')}."
        )
    _refuse(options, "delimited text", "sheet")
    return DelimitedReader(blocks, options, notify, live=source.live)


def _again(source: Source, options: ReadOptions) -> Iterator[Block]:
    """All the lines, as far as they can be read. A fault comes up again in its turn."""
    with contextlib.suppress(TableError), contextlib.closing(Source(source.location)) as again:
        yield from read_lines(again, options, lambda note: None)


def _recognised(source: Source, patterns: dict[str, bytes]) -> str | None:
    matching = (name for name in patterns if re.match(patterns[name], source.head, re.DOTALL))
    return next(matching, None)


def _refuse(options: ReadOptions, form: str, *unusable: str) -> None:
    for name in unusable:
        if (value := getattr(options, name)) != getattr(ReadOptions(), name):
            given = option(name, False if value is False else None)
            raise TableError(f"it is {form}, to which {given} does not apply.")

"""A JSON array of objects, turned into JSON Lines as it is read, so that its length is no limit."""

import codecs
import json
import re
from collections.abc import Iterator

from adaptree.tables.base import MAX_LINE_BYTES, TableError, quoted
from adaptree.tables.lines import ESCAPED_TO_WINDOWS, Block

BLANKS = re.compile(r"[\s\ufeff]*")
# Values are parsed later. Here only the end of each object is sought.
DECODER = json.JSONDecoder(parse_float=len, parse_int=len)


def as_lines(pieces: Iterator[bytes]) -> Iterator[Block]:
    """Each object is one line, so that lines count the records."""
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

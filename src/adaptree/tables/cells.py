"""What one cell of text looks like, before its column has a type."""

import functools
import re
import unicodedata
from collections.abc import Sequence

from adaptree.tables.dates import LOOKS

# In lower case. `None` and `-` can be categories, so they mean missing only among other values.
_SHEET_ERRORS = "#n/a #div/0! #value! #ref! #name? #num! #null! #spill! #calc! #error!"
_TRANSLATED_ERRORS = (
    "#nv #wert! #bezug! #zahl! #valeur! #nom? #nombre! #n/d #¡div/0! #¡valor! #¡ref! #¡num! "
    "#¿nombre? #valor! #valore! #rif! #nome? #n/b #deel/0! #waarde! #verw! #naam? #getal!"
)
MISSING_TEXT = frozenset(
    {"", "?", "na", "n/a", "<na>", "<null>", "nan", "null", "\\n"}
    | {*_SHEET_ERRORS.split(), *_TRANSLATED_ERRORS.split()}
)
MISSING_VALUE = (
    MISSING_TEXT
    | {"none", "nat", "-nan", "-", "--", ".", "..", "\u2013", "\u2014"}
    | {mark * count for mark in "-.*#" for count in range(3, 13)}  # Also a number that overflowed.
    | {f"err:{code}" for code in range(501, 540)}  # LibreOffice's errors.
)

_NUMERIC = (
    r"[-+\u2212(]?[$€£¥]? ?[.,]?\d[-+\d.,:/' ]*(?<!,)(e[-+]?\d+)? ?[%)$€£¥*#]?|[-+]?inf(inity)?"
)
_VALUE = re.compile(f"{_NUMERIC}|{LOOKS}", re.IGNORECASE)
_UNITS = re.compile(
    r"\[.*\]|\(.*\)|.?[%°].?|deg(rees?)? ?[cfk]?|[kcmµn]?(m|g|s|wh?|pa)[23²³]?(/\w{1,3})?|hpa|mbar"
    r"|pp[mb]|sec(onds)?|min|hours|days|units?:?|(float|int)\d*|double|string|number",
    re.IGNORECASE,
)
_SENTENCE_WORD = re.compile(r" (the|is|are|was|were|by|on|this|these|with|for|see|here|not) ")
_LINKING_WORD = re.compile(r" (in|of|per|at|and) ")  # Names have these too: `time in s`.
_NOT_DIGITS = re.compile(r"\D+")


@functools.lru_cache(maxsize=4096)  # Detection asks about each cell several times.
def is_value(cell: str) -> bool:
    """Whether it looks like a number, a date or a time, and so not like a column's name."""
    return _VALUE.fullmatch(tidy(cell)) is not None


def is_word(cell: str) -> bool:
    return cell.lower() not in MISSING_VALUE and not is_value(cell)


def digit_share(text: str) -> float:
    return len(_NOT_DIGITS.sub("", text)) / max(len(text), 1)


def is_units(cells: Sequence[str]) -> bool:
    """Whether most of the cells are units or types, such as `mm`, `[kg]` and `float`."""
    filled = [cell for cell in cells if cell]
    return sum(bool(_UNITS.fullmatch(cell)) for cell in filled) > len(filled) / 2


def is_label(cells: Sequence[str]) -> bool:
    """Whether the row starts like `Source: ...` or `TG = ...`."""
    first, *others = cells
    is_marked = ": " in f"{first} " or " = " in first
    return is_marked and not (others and all(":" in cell for cell in others))


def is_prose(cells: Sequence[str], loosely: bool = True) -> bool:
    words = " ".join(cells).lower().split()
    text = f" {' '.join(words)} "
    return len(words) > 2 and bool(
        _SENTENCE_WORD.search(text) or (loosely and _LINKING_WORD.search(text))
    )


def is_rule(cells: Sequence[str]) -> bool:
    """Whether it is a line drawn with dashes or the like, or is nothing at all."""
    return all(len(cell) != 1 and not cell.strip("-=_*:+#~") for cell in cells)


def tidy(text: str) -> str:
    """One spelling for accents and spaces."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").split())


def folded(name: str) -> str:
    """The same for names that differ only in letter case or in how they are encoded."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def column_names(header: Sequence[str]) -> list[str]:
    """Distinct names: `column_3` where the third has none, and `x_2` for the second `x`."""
    names = [tidy(cell) or f"column_{number}" for number, cell in enumerate(header, 1)]
    taken, seen = set(names), set()
    for position, name in enumerate(names):
        if name in seen:
            copy = 2
            while f"{name}_{copy}" in taken:
                copy += 1
            names[position] = f"{name}_{copy}"
            taken.add(names[position])
        seen.add(name)
    return names

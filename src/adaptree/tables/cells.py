"""What one cell of text looks like, before its column has a type."""

import functools
import re
import unicodedata
from collections.abc import Sequence

from adaptree.tables.dates import MONTH

# In lower case. `None` and `-` can be categories, so they mean missing only among other values.
MISSING_TEXT = frozenset({"", "?", "na", "n/a", "#n/a", "<na>", "<null>", "nan", "null", "\\n"})
MISSING_VALUE = MISSING_TEXT | {"none", "nat", "-nan", "-", "--", ".", "\u2013", "\u2014"}

_NUMERIC = r"[-+\u2212(]?[$€£¥]? ?[.,]?\d[-+\d.,:/' ]*(e[-+]?\d+)? ?[%)$€£¥]?|[-+]?inf(inity)?"
_DATE = rf"\d[-\d/]+t\d[-+\d:.]+z?|[\d/.: -]+[ap]m|[\d -]*{MONTH}[.,/ -]+\d[\d,:/ -]*"
_VALUE = re.compile(f"{_NUMERIC}|{_DATE}", re.IGNORECASE)


@functools.lru_cache(maxsize=4096)  # Detection asks about each cell several times.
def is_value(cell: str) -> bool:
    """Whether it looks like a number, a date or a time, and so not like a column's name."""
    return _VALUE.fullmatch(tidy(cell)) is not None


def is_word(cell: str) -> bool:
    return cell.lower() not in MISSING_VALUE and not is_value(cell)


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

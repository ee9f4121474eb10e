"""The label of a category, as a float.

Text is known by its hash, which is a whole number. A number as a label has no one spelling: a frame
turns 10 into 10.0 beside a gap, and a file holds "10". So it travels as a code with a fraction, and
the model then takes whichever spelling it knows.
"""

import hashlib
import math
from collections.abc import Callable
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import numpy as np

EXACT = 2**53  # Floats hold every whole number below this.
_CARRIED = 2**50  # Below this they also hold the fraction of a code.
_WHOLE, _OTHER_NUMBER, _BIN = 0.5, 0.25, 0.75  # The fractions. The last two follow a hash.
_TRUTHS = {0: ("False", "false"), 1: ("True", "true")}
_BINS_AS_FLOATS: dict[float, str] = {}  # By code: how pandas spells a bin beside a gap.


def text_code(text: str) -> float:
    return _short_hash(text) if len(text) < 100 else _short_hash.__wrapped__(text)


def label_code(label: Any) -> float:
    """The code of any value of a column that is declared to hold categories."""
    if type(label).__name__ == "Interval":
        return _bin_code(label)
    if not isinstance(label, float | Integral | np.floating | np.bool_):
        return text_code(str(label))
    if not isinstance(label, Integral) and not float(label).is_integer():
        return math.nan if math.isnan(label) else text_code(str(float(label))) + _OTHER_NUMBER
    whole = int(label)
    return whole + _WHOLE if abs(whole) < _CARRIED else text_code(str(whole)) + _OTHER_NUMBER


def spell(code: float, is_known: Callable[[float], bool]) -> float:
    """The hash that stands for a code: of a spelling that is known, or else of the plain one."""
    whole = math.floor(code)
    if code - whole == _WHOLE:
        spellings = str(whole), f"{whole}.0", *_TRUTHS.get(whole, ())
        hashes = list(map(text_code, spellings))
    else:
        hashes = [whole, *([text_code(_BINS_AS_FLOATS[code])] if code in _BINS_AS_FLOATS else [])]
    return next(filter(is_known, hashes), hashes[0])


def is_number(code: float) -> bool:
    return code % 1 in (_WHOLE, _OTHER_NUMBER)


def recode(values: np.ndarray, function: Callable[[float], float]) -> np.ndarray:
    """The function of each value that is not missing, called once for each distinct one."""
    distinct, places = np.unique(values, return_inverse=True)
    found = [value if math.isnan(value) else function(value) for value in distinct.tolist()]
    return np.array(found, np.float64)[places]


def _bin_code(interval: Any) -> float:
    ends = interval.left, interval.right
    if not all(isinstance(end, Real) and float(end).is_integer() for end in ends):
        return text_code(str(interval))
    plain, floats = (
        str(type(interval)(*map(kind, ends), interval.closed)) for kind in (int, float)
    )
    _BINS_AS_FLOATS[code := text_code(plain) + _BIN] = floats
    return code


@lru_cache(maxsize=4096)
def _short_hash(text: str) -> float:
    """48 bits, which a float holds exactly; the same in every process, and never 0."""
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=6).digest()
    return float(int.from_bytes(digest) + 1)

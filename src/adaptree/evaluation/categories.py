"""Categories that a model has never learned. It keeps their hashes, and not their spellings."""

import difflib
import re
import string
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from adaptree.evaluation.models import innermost, is_keyed
from adaptree.inputs.rows import Name
from adaptree.inputs.values import encode

MAX_REMEMBERED = 1000  # Spellings of each column, known and unknown.
MAX_LETTERS = 60  # Longer text has too many near spellings to try.
FEWEST_LETTERS = 4  # In shorter text one letter more or less makes another word.
ALIKE = 0.8


class UnknownCategories:
    def __init__(self, model: Any) -> None:
        self.rows: Counter[Name] = Counter()
        self.counts: dict[Name, Counter[str]] = defaultdict(Counter)
        self._known: dict[Name, set[str]] = defaultdict(set)
        self._hashes: dict[Name, set[float]] = defaultdict(set)
        for member in map(innermost, model.values() if is_keyed(model) else [model]):
            if names := [name for name, kind in member.columns.items() if kind == "category"]:
                tables = member.snapshot().arrays["stream.categories"]
                for name, hashes in zip(names, tables[..., 0], strict=True):
                    self._hashes[name].update(hashes[hashes > 0].tolist())

    def watch(self, texts: Mapping[Name, pl.Series]) -> None:
        for name in (name for name in texts if name in self._hashes):
            for text, count in texts[name].alias("").drop_nulls().sort().value_counts().rows():
                if self._is_known(name, text):
                    self._known[name].update([text] * (len(self._known[name]) < MAX_REMEMBERED))
                    continue
                self.rows[name] += count
                if text in self.counts[name] or len(self.counts[name]) < MAX_REMEMBERED:
                    self.counts[name][text] += count

    def nearest(self, name: Name, text: str) -> str | None:
        """A known value: a respelling of this one, or a like one that the file has too."""
        respellings = _respellings(text) if len(text) <= MAX_LETTERS else ()
        if found := next((other for other in respellings if self._is_known(name, other)), None):
            return found
        alike = difflib.get_close_matches(text, self._known[name], 1, ALIKE)
        return next((other for other in alike if _digits(other) == _digits(text)), None)

    def _is_known(self, name: Name, text: str) -> bool:
        return encode(text)[1] in self._hashes[name]


def _respellings(text: str) -> Iterator[str]:
    """In other letter cases, with other separators, and then with one letter wrong."""
    cases = dict.fromkeys([text, text.lower(), text.upper(), text.title(), text.capitalize()])
    for spelling in cases:
        yield spelling
        yield from (re.sub(r"[ _-]+", separator, spelling) for separator in (" ", "_", "-", ""))
    for spelling in cases if len(text) >= FEWEST_LETTERS - 1 else ():
        for place in range(len(spelling) + 1):
            head, tail = spelling[:place], spelling[place:]
            edits = [head + tail[1:], head + tail[1::-1] + tail[2:]]
            for letter in string.ascii_letters + " _-":
                edits += [head + letter + tail, head + letter + tail[1:]]
            yield from (
                e for e in edits if len(e) >= FEWEST_LETTERS and _digits(e) == _digits(text)
            )


def _digits(text: str) -> list[str]:
    """Labels that differ in a number are different things, however alike they look."""
    return re.findall(r"\d+", text)

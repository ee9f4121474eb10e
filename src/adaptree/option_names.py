"""How a message names an option: as in Python, unless the command has said how it spells them.

The name is spelled when the message is made, so no finished text is ever searched or rewritten.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Spelling = Callable[[str, object], str]


def _as_keyword(name: str, value: object) -> str:
    return f"{name}={'' if value is None else value}"


# Not a context variable, which the threads that read and learn would not inherit.
_spellings: list[Spelling] = [_as_keyword]


def option(name: str, value: object = None) -> str:
    """`option("max_keys", 2)` is `max_keys=2` in Python, and the flag with its value in a command.

    Call it where the message is made, and not on import.
    """
    return _spellings[-1](name, value)


def current_spelling() -> Spelling:
    return _spellings[-1]


@contextmanager
def spelling_options(spelling: Spelling) -> Iterator[None]:
    _spellings.append(spelling)
    try:
        yield
    finally:
        _spellings.pop()

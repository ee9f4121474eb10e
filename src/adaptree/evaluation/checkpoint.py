"""A saved model together with its columns' roles and its place in the input."""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Self

from adaptree.base.estimator import Estimator
from adaptree.evaluation.chunks import Chunk
from adaptree.evaluation.roles import Roles
from adaptree.option_names import option
from adaptree.storage.atomic import write_atomically
from adaptree.storage.files import from_bytes, to_parts
from adaptree.tables import Kind
from adaptree.tables.writing import Extent


@dataclass
class Bookmark:
    """How many rows of the input were read, and a checksum of their targets to know it again by."""

    rows: int = 0
    checksum: int = 0

    def advance(self, chunk: Chunk) -> None:
        self.rows += len(chunk)
        self.checksum = zlib.crc32(chunk.y.tobytes(), self.checksum)

    def rest_of(self, chunks: Iterable[Chunk], label: str) -> Iterator[Chunk]:
        """The rows after this place, once sure that those before it are the same as they were."""
        place, passed = replace(self), Bookmark()
        for chunk in chunks:
            if known := min(place.rows - passed.rows, len(chunk)):
                passed.advance(chunk[:known])
            if passed.rows == place.rows and passed != place:
                break
            if known < len(chunk):
                yield chunk[known:]
        if passed != place:
            asked = option("continue")
            raise ValueError(
                f"{asked}: {label} does not start with the {place.rows:,} rows that the model "
                f"last read. Leave {asked} out to learn from it as new data."
            )


@dataclass
class Checkpoint:
    model: Estimator
    roles: Roles = field(default_factory=Roles)
    bookmark: Bookmark | None = None  # None for a model that was saved from Python.
    written: Extent | None = None  # The part of the file of predictions that is for those rows.

    def save(self, path: Path) -> None:
        notes = {"roles": asdict(self.roles), "bookmark": self.bookmark and asdict(self.bookmark)}
        write_atomically(path, to_parts(self.model, notes | {"written": self.written}))

    @classmethod
    def load(cls, path: Path) -> Self:
        model, notes = from_bytes(path.read_bytes(), str(path))
        try:
            roles = Roles(**notes.get("roles", {}))
            roles = replace(roles, kinds={name: Kind(kind) for name, kind in roles.kinds.items()})
            bookmark = Bookmark(**notes["bookmark"]) if notes.get("bookmark") else None
            written = Extent(*map(int, notes["written"])) if notes.get("written") else None
        except (TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"{path} has notes that this release cannot read: {error}") from error
        return cls(model, roles, bookmark, written)

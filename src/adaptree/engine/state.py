"""The arrays of one model, and the call into its kernel."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.loop import NEEDS_ROOM, Call
from adaptree.engine.ranges import Familiar
from adaptree.engine.stream import Loop
from adaptree.errors import DivergenceError
from adaptree.inputs.columns import Columns
from adaptree.simd.compiling import Kernel
from adaptree.simd.pinning import Pinned
from adaptree.storage.migrations import Arrays

FIXED_RATE_REMEDY = "use a smaller learning_rate, or None for a step that is always stable"
DAMAGE_REMEDY = "its state is damaged; go back to an earlier saved copy"
UNSCALED_REMEDY = "the values are too large to take as given; use scale=True"


class Parts(NamedTuple):
    loop: Loop
    state: Any  # A named tuple, whose `saved()` gives what learning changes, by its name in a file.


class Engine:
    """A model's state for one set of columns. When columns join, a wider one takes over."""

    def __init__(self, columns: Columns, kernel: Kernel, pinned: Pinned) -> None:
        self.columns, self.kernel, self.pinned = columns, kernel, pinned

    @property
    def parts(self) -> Parts:
        return self.pinned.parts

    @property
    def loop(self) -> Loop:
        return self.parts.loop

    @property
    def state(self) -> Any:
        return self.parts.state

    def learned(self) -> Arrays:
        """All that learning changes. The other arrays are constants or scratch."""
        return dict([*saved_arrays("stream", self.loop), *saved_arrays("model", self.state)])

    def arrays(self) -> Arrays:
        """Views of those, as they are saved."""
        return {name: without_fields(array) for name, array in self.learned().items()}

    @property
    def is_new(self) -> bool:
        return not (self.loop.counts["rows"][0] or self.loop.counts["skipped"][0])

    def familiar(self) -> Familiar:
        counts = self.loop.counts[0]
        rows = counts["rows"] - counts["rows_without_ranges"]
        return Familiar(self.loop.ranges, rows, self.loop.scales, self.columns)

    def fill(self, arrays: Arrays, whole: bool) -> None:
        """Take on saved arrays, once sure that a kernel can be given them.

        Unless they must be `whole`, some may be absent, or stop short along any axis.
        """
        own = self.arrays()
        if not (own.keys() == arrays.keys() if whole else own.keys() >= arrays.keys()):
            raise ValueError(f"its arrays differ in {sorted(arrays.keys() ^ own.keys())}")
        for name, given in arrays.items():
            array = own[name]
            if not whole and given.ndim == array.ndim:
                array = array[tuple(map(slice, given.shape))]
            if (given.shape, given.dtype) != (array.shape, array.dtype):
                raise ValueError(
                    f"its array {name} is {given.dtype}{list(given.shape)}, "
                    f"and should be {array.dtype}{list(array.shape)}"
                )
            array[...] = given

    def copy_from(self, narrower: "Engine") -> None:
        """Every array grows only at its far ends."""
        arrays = self.arrays()
        for name, array in narrower.arrays().items():
            arrays[name][tuple(map(slice, array.shape))] = array
        counts, joined = self.loop.counts[0], slice(len(narrower.loop.kinds), len(self.loop.kinds))
        self.loop.ranges["gaps"].flat[joined] = counts["rows"] - counts["rows_without_ranges"]

    def sharing(self, other: "Engine") -> "Engine":
        """This one's constants and scratch arrays, around what the other has learned."""
        pairs = zip(self.learned().values(), other.learned().values(), strict=True)
        parts = with_arrays(self.parts, {id(own): theirs for own, theirs in pairs})
        return Engine(self.columns, self.kernel, Pinned(parts))

    def run(self, call: Call) -> int | None:
        """Returns the row at which it stopped for lack of room, if any."""
        if (row := self.kernel(self.pinned, Pinned(call))) >= 0:
            loop = self.loop
            remedy = DAMAGE_REMEDY if loop.scaled else UNSCALED_REMEDY
            remedy = FIXED_RATE_REMEDY if loop.fixed_rate else remedy
            raise DivergenceError(f"the model has diverged: {remedy}", row)
        return NEEDS_ROOM - row if row <= NEEDS_ROOM else None


def with_arrays(part: Any, arrays: dict[int, np.ndarray]) -> Any:
    """A copy of nested named tuples, in which the arrays of these ids are replaced."""
    return part._make(
        [with_arrays(f, arrays) if hasattr(f, "_make") else arrays.get(id(f), f) for f in part]
    )


def saved_arrays(name: str, part: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(part, np.ndarray):
        yield name, part
    elif part is not None:
        for inner_name, inner in part.saved().items():
            yield from saved_arrays(f"{name}.{inner_name}", inner)


def without_fields(array: np.ndarray) -> np.ndarray:
    """A record's fields share one type, so they can be one more axis."""
    return array[..., None].view(array.dtype[0].base) if array.dtype.names else array

"""The models of a fleet: how they are made, and how a call to one is taken back.

A small model is mostly constants and scratch arrays, which take long to set up. So the models are
dealt into crews, each with one set of those and one lock, and own only the arrays that they learn.
"""

import copy
import threading
from itertools import accumulate, count
from typing import Any, TypeVar

import numpy as np

from adaptree.core.columns import Columns
from adaptree.core.lanes import CACHE_LINE, aligned_zeros
from adaptree.core.learner import Learner
from adaptree.core.model import Model
from adaptree.core.rows import Rows
from adaptree.core.saving import Arrays
from adaptree.lagged import Lagged
from adaptree.per_key.threads import usable_cores
from adaptree.wrapper import Undo, back_up, fill, may_refuse, widen

Member = Model | Lagged
Original = TypeVar("Original")

CREWS = 16 * usable_cores()  # Enough that two threads seldom want the same one.
MOULDS = 16  # Bounds what is kept if every key has columns of its own.


def known_columns(member: Member) -> Columns:
    return member._line.columns if isinstance(member, Lagged) else member._learner.columns


def plain_model(member: Member) -> Model:
    return member.model if isinstance(member, Lagged) else member


def guard(member: Member, rows: Rows) -> Undo | None:
    """What puts the model back as it is now, if it may refuse its share of the rows."""
    if isinstance(member, Lagged):
        return member._back_up() if member._may_refuse(rows) else None
    return back_up(member) if may_refuse(member, known_columns(member), rows) else None


class Nursery:
    """Makes copies of one model, which must not change."""

    def __init__(self, template: Member) -> None:
        self._template = template
        self._moulds: dict[tuple[Any, ...], _Mould] = {}

    def for_rows(self, rows: Rows, y: np.ndarray, w: np.ndarray) -> Member:
        """A copy that is about to learn these rows. If it can, it has their columns already."""
        known, first = known_columns(self._template), rows.take(slice(1))
        joins = {}
        # Once a model has learned, columns that joined early would change its first prediction.
        if self._template.rows_seen == 0:
            known.check(first)
            if isinstance(self._template, Lagged):
                joins = self._template._line.joins(first)
            else:
                joins = dict(known.growth(first, y[:1], w[:1]))
        return self._with_columns(joins.get(0, known))

    def from_arrays(self, columns: Columns, arrays: Arrays) -> Member:
        """A copy that has these columns, and has learned these arrays."""
        member = self._with_columns(columns)
        if isinstance(member, Lagged):
            member._fill(arrays)
        else:
            fill(member, arrays)
        return member

    def _with_columns(self, columns: Columns) -> Member:
        shape = columns.names, columns.kinds, columns.width
        if (mould := self._moulds.get(shape)) is None:
            if len(self._moulds) >= MOULDS:
                self._moulds.clear()
            mould = self._moulds[shape] = _Mould(self._template, columns)
        return mould.cast()


class _Mould:
    """The template with one set of columns."""

    def __init__(self, template: Member, columns: Columns) -> None:
        self._member = member = copy.deepcopy(template)
        self._model = plain_model(member)
        if isinstance(member, Lagged):
            member._widen(columns)
        else:
            widen(member, columns)
        learned = [array for array in self._model._learner.learned().values() if array.size]
        # A copy keeps them in one block of memory, which is quicker to get than many.
        sizes = (-(-array.nbytes // CACHE_LINE) * CACHE_LINE for array in learned)
        *offsets, self._size = accumulate(sizes, initial=0)
        self._offsets = dict(zip(map(id, learned), offsets, strict=True))
        self._nonzero = {id(array) for array in learned if array.tobytes().strip(b"\0")}
        self._crews: dict[int, tuple[Learner, Any]] = {}
        self._serials = count()

    def cast(self) -> Member:
        source, crew = self._model._learner, next(self._serials) % CREWS
        if crew not in self._crews:
            self._crews[crew] = self._model._allocate(source.columns), threading.RLock()
        shared, lock = self._crews[crew]
        learner = self._combine(aligned_zeros((self._size,), np.uint8), source, shared)
        model = _twin(self._model, _lock=lock, _current=learner)
        if isinstance(self._member, Lagged):
            return _twin(self._member, _lock=lock, _model=model)
        return model

    def _combine(self, memory: np.ndarray, source: Any, shared: Any) -> Any:
        """`shared`, but with copies in `memory` of the learned arrays of `source`."""
        fields = list(shared)
        for place, field in enumerate(source):
            if (offset := self._offsets.get(id(field))) is not None:
                fields[place] = np.ndarray(field.shape, field.dtype, memory, offset)
                if id(field) in self._nonzero:  # Zeros take no memory until they are written to.
                    fields[place][...] = field
            elif isinstance(field, tuple) and hasattr(field, "_fields"):
                fields[place] = self._combine(memory, field, shared[place])
        return source._make(fields)


def _twin(original: Original, **changes: Any) -> Original:
    """A shallow copy. `copy.copy` would go through the model's snapshot."""
    twin = object.__new__(type(original))
    vars(twin).update(vars(original), **changes)
    return twin

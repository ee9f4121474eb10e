"""The arrays that a forecaster learns in, and a batch's way through its kernels and its model.

The arrays lie in one block of memory, so that a series is quick to start and to copy.
"""

import functools
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from adaptree.base.protocol import Batch, Result, Stateful
from adaptree.engine.state import saved_arrays, with_arrays, without_fields
from adaptree.errors import RowError
from adaptree.forecaster.experts import BLANKS, FLAG, LATEST_CHANGES, new_channels, new_experts
from adaptree.forecaster.mixer import Mixer, mix_events, new_mixer
from adaptree.forecaster.seasons import Seasons
from adaptree.forecaster.tracker import (
    ANSWERING,
    FOLLOWING,
    LEARNING,
    PROGRESS,
    Events,
    Tracker,
    input_names,
    new_events,
    new_replay,
    track_rows,
)
from adaptree.inputs.columns import NO_COLUMNS, Columns
from adaptree.inputs.kinds import CATEGORY, NUMBER
from adaptree.inputs.rows import NOTHING, Name
from adaptree.simd.compiling import Kernel
from adaptree.simd.lanes import CACHE_LINE, address_of, aligned_zeros
from adaptree.simd.pinning import Pinned, words
from adaptree.storage.migrations import Arrays

BAND_GROWTH = 1.5
ROWS_PER_CALL = 256  # Each row makes a dozen for the model, and those should stay in the cache.


class Layout(NamedTuple):
    """All that the arrays' shapes and the kernels' constants depend on."""

    horizon: int
    sums: bool
    infers_floor: bool
    seasons: Seasons = ()
    names: tuple[Name, ...] = ()  # Of the known columns.
    groups: tuple[tuple[int, int], ...] = ()  # Of channels, as they joined: a kind and a column.
    modelled: bool = False  # Whether the inner model is in use.


class Steps(NamedTuple):
    """Rows on the clock's grid, with values within HUGE. One of weight 0 is only asked about."""

    positions: np.ndarray
    known: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


class Parts(NamedTuple):
    tracker: Tracker
    mixer: Mixer


def _track(
    parts: Parts,
    positions: np.ndarray,
    known: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    mode: int,
    events: Events,
) -> tuple[int, int]:
    return track_rows(parts.tracker, positions, known, targets, weights, mode, events)


def _mix(
    parts: Parts,
    records: np.ndarray,
    corrections: np.ndarray,
    levels: np.ndarray,
    predictions: np.ndarray,
    quantiles: np.ndarray,
) -> None:
    mix_events(parts.mixer, records, corrections, levels, predictions, quantiles)


track, mix = Kernel(_track, "Forecaster"), Kernel(_mix, "Forecaster_mixer")


class State:
    def __init__(self, plan: "_Plan", block: np.ndarray, lender: "State | None" = None) -> None:
        """With a `lender`, the block stops short of the large arrays, and those are borrowed."""
        self.layout, self.model_columns = plan.layout, plan.model_columns
        self._plan, self._block = plan, block
        table = plan.table + plan.is_small * address_of(block)
        table += plan.is_large * address_of(lender._block if lender else block)
        self._pinned = Pinned(plan.skeleton, table, (block, lender))
        self.progress = np.ndarray(1, PROGRESS, block, plan.progress_start)[0]

    @classmethod
    def new(cls, layout: Layout) -> "State":
        plan = _plan_for(layout)
        block = aligned_zeros((plan.size,), np.uint8)
        for start, contents in plan.contents:
            block[start : start + len(contents)] = contents
        return cls(plan, block)

    @property
    def parts(self) -> Parts:
        return self._plan.parts_in(self._block)

    def arrays(self) -> Arrays:
        """Views of all that learning changes, as they are saved."""
        saved = self._plan.saved.items()
        return {name: np.ndarray(shape, kind, self._block, at) for name, (shape, kind, at) in saved}

    def widened(self, layout: Layout) -> "State":
        """A copy with further channels. Every array grows only at its far ends."""
        wider = State.new(layout)
        arrays = wider.arrays()
        for name, array in self.arrays().items():
            arrays[name][tuple(map(slice, array.shape))] = array
        return wider

    def copy(self, mode: int = FOLLOWING) -> "State":
        size = self._plan.small_size if mode == ANSWERING else self._plan.size
        memory = np.empty(size + CACHE_LINE, np.uint8)
        block = memory[-address_of(memory) % CACHE_LINE :][:size]
        block[:] = self._block[:size]
        return State(self._plan, block, self if mode == ANSWERING else None)

    def check(self) -> None:
        """Raise ValueError if loaded arrays could steer the kernels, which check no bounds."""
        experts, horizon, seen = (
            self.parts.tracker.experts,
            self.layout.horizon,
            self.progress["seen"],
        )
        bank, steps = experts.bank, experts.origins["steps"][:-1]
        lengths = bank.smoothers["length"]
        in_rings = all(((at >= 0) & (at < lengths)).all() for at in (bank.heads, bank.ahead))
        in_horizon = ((steps >= (seen >= horizon)) & (steps <= horizon)).all()
        if not (in_rings and in_horizon and seen >= 0):
            raise ValueError("its places in its rings are out of range")

    def advance(self, model: Stateful, steps: Steps, mode: int, levels: np.ndarray) -> Result:
        """These arrays change in any mode. The model does only in LEARNING."""
        count, width = len(steps.positions), len(self.model_columns.names)
        result = Result(np.empty(count), np.empty((count, len(levels))))
        events = new_events(min(count, ROWS_PER_CALL), self._plan.bands, width)
        for start in range(0, count, ROWS_PER_CALL):
            rows, results = tuple(steps), result
            if count > ROWS_PER_CALL:
                part = slice(start, start + ROWS_PER_CALL)
                rows, results = tuple(array[part] for array in steps), result.take(part)
            records, model_rows = track(self._pinned, *rows, mode, events)
            corrections = NOTHING
            if model_rows:
                batch = Batch(self.model_columns.rows(events.inputs[:model_rows]))
                if mode == LEARNING:
                    batch.targets = events.outcomes[0, :model_rows]
                    batch.weights, batch.learning = events.outcomes[1, :model_rows], True
                try:
                    corrections = model.advance(batch).predictions
                except RowError as error:
                    raise error.at(start + int(events.outcomes[2, error.row or 0])) from None
            mix(self._pinned, events.records[:records], corrections, levels, *results)
        return result


class _Plan:
    """Where the arrays of one layout lie in a block. Those that answering only reads come last."""

    def __init__(self, layout: Layout) -> None:
        parts, self.model_columns = _new_parts(layout)
        self.layout, self.bands, tracker = layout, len(parts.tracker.band_ends), parts.tracker
        ridges = tracker.experts.ridge0, tracker.experts.ridge1
        large = [*(ridge.products for ridge in ridges), *tracker.replay[:2]]
        arrays = {id(a): a for a in _arrays(parts) if not any(a is other for other in large)}
        arrays |= {id(a): a for a in large}
        starts, self.size = {}, 0
        for identity, array in arrays.items():
            starts[identity] = self.size
            self.size += -(-array.nbytes // CACHE_LINE) * CACHE_LINE
        self.small_size, self.progress_start = starts[id(large[0])], starts[id(tracker.progress)]
        contents = ((starts[i], np.frombuffer(a.tobytes(), np.uint8)) for i, a in arrays.items())
        self.contents = [(start, data) for start, data in contents if data.any()]
        self.saved = {
            name: (without_fields(a).shape, without_fields(a).dtype, starts[id(a)])
            for field, part in parts._asdict().items()
            for name, a in saved_arrays(field, part)
        }
        # Empty arrays stand in for the real ones, and tell the kernels their types.
        empty = {i: np.empty((0,) * a.ndim, a.dtype) for i, a in arrays.items()}
        self.skeleton = with_arrays(parts, empty)
        self._places = {id(empty[i]): (a.shape, a.dtype, starts[i]) for i, a in arrays.items()}
        block = np.empty(self.size, np.uint8)
        table = np.array(words(self.parts_in(block)))
        offsets = table - address_of(block)
        self.is_small = ((offsets >= 0) & (offsets < self.small_size)).astype(np.int64)
        self.is_large = ((offsets >= self.small_size) & (offsets < self.size)).astype(np.int64)
        self.table = np.where(self.is_small | self.is_large, offsets, table)

    def parts_in(self, block: np.ndarray) -> Parts:
        views = {
            i: np.ndarray(shape, kind, block, at) for i, (shape, kind, at) in self._places.items()
        }
        return with_arrays(self.skeleton, views)


_PLANS_IN_USE = weakref.WeakValueDictionary[Layout, _Plan]()


@functools.lru_cache(16)
def _plan_for(layout: Layout) -> _Plan:
    return _PLANS_IN_USE.get(layout) or _PLANS_IN_USE.setdefault(layout, _Plan(layout))


def _new_parts(layout: Layout) -> tuple[Parts, Columns]:
    """Also the inner model's columns."""
    horizon, seasons, columns, ends = layout.horizon, layout.seasons, len(layout.names), [1]
    while ends[-1] < horizon:
        ends.append(min(int(BAND_GROWTH * ends[-1] + 0.5), horizon))
    band_ends, channels = np.array(ends), new_channels(layout.groups, columns)
    width, depth = int(channels.starts[-1]), max(horizon, LATEST_CHANGES) + 1
    experts = new_experts(seasons, width, len(ends), sum(ends) + 1)
    model_columns = _model_columns(layout, len(experts.bank.smoothers))
    tracker = Tracker(
        channels=channels,
        experts=experts,
        replay=new_replay(len(model_columns.names), horizon, len(ends)),
        progress=np.zeros(1, PROGRESS),
        open_known=np.full(columns, np.nan),
        positions=np.zeros(depth),
        values=np.zeros((depth, width)),
        known=np.full((depth, columns), np.nan),
        coming=np.zeros(width),
        written=np.zeros(3, np.int64),
        seasons=np.array(seasons, float),
        band_ends=band_ends,
        band_slots=band_ends.cumsum() - band_ends,
        is_text=np.array([(CATEGORY, column) in layout.groups for column in range(columns)], bool),
        sums=layout.sums,
        infers_floor=layout.infers_floor,
    )
    mixer = new_mixer(band_ends, seasons[0] if seasons else 1, layout.sums)
    return Parts(tracker, mixer), model_columns


def _model_columns(layout: Layout, smoothers: int) -> Columns:
    if not layout.modelled:
        return NO_COLUMNS
    kinds = dict.fromkeys(input_names(layout.seasons, smoothers), NUMBER)
    for kind, column in layout.groups:
        for role in () if kind == BLANKS else ("known", "unexpected")[: 1 + (kind == NUMBER)]:
            label = f"{layout.names[column]} ({role})"
            kinds[label + "'" * (label in kinds)] = NUMBER if kind == FLAG else kind
    return Columns(tuple(kinds), tuple(kinds.values()))


def _arrays(part: tuple[Any, ...]) -> Iterator[np.ndarray]:
    for field in part:
        if isinstance(field, tuple):
            yield from _arrays(field)
        elif isinstance(field, np.ndarray):
            yield field

"""The arrays that a forecaster learns in, and a batch's way through its kernels and its model."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from adaptree.base.protocol import Batch, Result, Stateful
from adaptree.errors import RowError
from adaptree.forecaster.channels import HUGE, new_channels
from adaptree.forecaster.events import ANSWER, REPLAY, input_names, new_events
from adaptree.forecaster.kernel import PROGRESS, Tracker, track
from adaptree.forecaster.mixer import Mixer, mix, new_mixer
from adaptree.forecaster.origins import LATEST_CHANGES, new_experts
from adaptree.forecaster.replay import new_replay
from adaptree.forecaster.seasons import Seasons
from adaptree.inputs.columns import Columns
from adaptree.inputs.kinds import NUMBER
from adaptree.inputs.rows import NOTHING
from adaptree.storage.migrations import Arrays

BAND_GROWTH = 1.5
ROWS_PER_CALL = 256  # Each row makes a dozen for the model, and those should stay in the cache.


class Steps(NamedTuple):
    """Rows on the clock's grid. One of weight 0 is only asked about."""

    positions: np.ndarray
    known: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


class State(NamedTuple):
    horizon: int
    seasons: Seasons
    known: Columns
    model_columns: Columns
    tracker: Tracker
    mixer: Mixer

    def arrays(self) -> Arrays:
        """Views of all that learning changes, as they are saved."""
        return dict([*_saved("tracker", self.tracker), *_saved("mixer", self.mixer)])

    def widened(self, known: Columns) -> "State":
        """A copy. Every array grows only at its far ends."""
        wider = new_state(self.horizon, self.seasons, known)
        arrays = wider.arrays()
        for name, array in self.arrays().items():
            arrays[name][tuple(map(slice, array.shape))] = array
        return wider

    def copy(self) -> "State":
        return self._replace(tracker=_copy(self.tracker), mixer=_copy(self.mixer))

    def __deepcopy__(self, _: Any) -> "State":
        return self.copy()

    def check(self) -> None:
        """Raise ValueError if loaded arrays could steer the kernels, which check no bounds."""
        experts = self.tracker.experts
        bank, steps = experts.bank, experts.origins["steps"][:-1]
        lengths, seen = bank.smoothers["length"], self.tracker.progress["seen"][0]
        in_rings = all(((at >= 0) & (at < lengths)).all() for at in (bank.heads, bank.ahead))
        in_horizon = ((steps >= (seen >= self.horizon)) & (steps <= self.horizon)).all()
        if not (in_rings and in_horizon and seen >= 0):
            raise ValueError("its places in its rings are out of range")

    def advance(self, model: Stateful, steps: Steps, learning: bool, levels: np.ndarray) -> Result:
        """These arrays change in any case. `learning` says whether the model's may."""
        count = len(steps.positions)
        result = Result(np.empty(count), np.empty((count, len(levels))))
        known, targets = steps.known.clip(-HUGE, HUGE), steps.targets.clip(-HUGE, HUGE)
        room = min(count, ROWS_PER_CALL) * (1 + 2 * len(self.tracker.band_ends))
        events = new_events(room, len(self.model_columns.names))
        for start in range(0, count, ROWS_PER_CALL):
            part = slice(start, start + ROWS_PER_CALL)
            rows = steps.positions[part], known[part], targets[part], steps.weights[part]
            records = events.records[: track(self.tracker, *rows, learning, events)]
            replayed = records["kind"] == REPLAY
            used = np.flatnonzero(
                replayed | (records["kind"] == ANSWER) | ~np.isnan(records["truth"])
            )
            batch = Batch(self.model_columns.rows(events.inputs[used]))
            if learning:
                batch.weights, batch.learning = replayed[used].astype(float), True
                batch.targets = np.where(batch.weights, events.targets[used], 0.0)
            corrections = np.zeros(len(records))
            try:
                corrections[used] = model.advance(batch).predictions
            except RowError as error:
                raise error.at(start + int(records["row"][used[error.row or 0]])) from None
            mix(self.mixer, records, corrections, levels, *result.take(part))
        return result


def new_state(horizon: int, seasons: Seasons, known: Columns) -> State:
    ends = [1]
    while ends[-1] < horizon:
        ends.append(min(int(BAND_GROWTH * ends[-1] + 0.5), horizon))
    band_ends, channels = np.array(ends), new_channels(known.kinds)
    width, depth = int(channels.starts[-1]), max(horizon, LATEST_CHANGES) + 1
    experts = new_experts(seasons, width, len(ends), sum(ends) + 1)
    model_columns = _model_columns(input_names(seasons, len(experts.bank.smoothers)), known)
    tracker = Tracker(
        channels=channels,
        experts=experts,
        replay=new_replay(len(model_columns.names), horizon, len(ends)),
        progress=np.zeros(1, PROGRESS),
        open_known=np.full(len(known.names), np.nan),
        positions=np.zeros(depth),
        values=np.zeros((depth, width)),
        known=np.full((depth, len(known.names)), np.nan),
        coming=np.zeros(width),
        seasons=np.array(seasons, float) if seasons else NOTHING,
        band_ends=band_ends,
        band_slots=band_ends.cumsum() - band_ends,
    )
    mixer = new_mixer(band_ends, seasons[0] if seasons else 1)
    return State(horizon, seasons, known, model_columns, tracker, mixer)


def _model_columns(own: list[str], known: Columns) -> Columns:
    kinds = dict.fromkeys(own, NUMBER)
    for name, kind in zip(known.names, known.kinds, strict=True):
        for label in [f"{name} (known)", f"{name} (unexpected)"][: 1 + (kind == NUMBER)]:
            kinds[label + "'" * (label in kinds)] = kind
    return Columns(tuple(kinds), tuple(kinds.values()))


def _saved(name: str, part: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(part, np.ndarray):
        yield name, part[..., None].view(np.float64) if part.dtype.names else part
    else:
        for inner_name, inner in part.saved().items():
            yield from _saved(f"{name}.{inner_name}", inner)


def _copy(part: Any) -> Any:
    if isinstance(part, tuple):
        return getattr(type(part), "_make", tuple)(map(_copy, part))
    return part.copy() if isinstance(part, np.ndarray) else part

"""One row's way through the Forest. See docs/forest.md."""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.effects import hide_recent
from adaptree.engine.loop import LateSteps, make_kernel
from adaptree.engine.residuals import effect_weight
from adaptree.engine.stream import Loop
from adaptree.forest.changes import CUSUM, cusum_detects_change, inflate_variances
from adaptree.forest.delays import (
    Delays,
    blend_at,
    correct_blend,
    new_delays,
    quantile_at,
    record_test,
)
from adaptree.forest.frozen import (
    CENTRE,
    COPIES,
    FIRST_AGES,
    INVERSE_STD,
    TEST_RATES,
    Frozen,
    new_frozen,
    renew,
    rescale,
)
from adaptree.forest.members import (
    LEARNERS,
    MAINTENANCE_ROWS,
    ONLINE,
    REPLAYED,
    Members,
    freeze,
    learn,
    new_members,
    outlier_limit,
    predict_members,
)
from adaptree.forest.memory import (
    Memory,
    ask,
    latest_error,
    nearby_errors,
    new_memory,
    search,
    store_row,
    update_metric,
)
from adaptree.forest.replay import (
    MOST_DRAWS,
    ReplayBuffer,
    draw,
    follow_frames,
    keep,
    new_replay,
    replay_rate,
    uniform,
)
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lane_math import total
from adaptree.simd.lanes import LANES, aligned_zeros, load, store
from adaptree.simd.vectors import STRIDE, clamp

REMEMBERED_ERROR = 10.0  # In root mean square errors: a fault must not spoil its neighbours.
LIGHTEST = 1e-9  # Lighter weights would overflow float32, and teach nothing anyway.
OUTGROWN = 4.0  # A copy from when the target varied this much less says nothing of today.
UNIT_RATE = 0.002
FARTHEST = 1e3  # Standard deviations at which a target is cut off for a frozen copy.


class ForestState(NamedTuple):
    members: Members
    memory: Memory
    replay: ReplayBuffer
    frozen: Frozen
    delays: Delays
    cusum: np.ndarray
    unit: np.ndarray  # One number: the typical root of the error at delay 0.
    blended: np.ndarray  # Scratch: the blend's inputs, and then the online member's prediction.
    late: bool  # Whether it prepares for delays. If not, it has only the online member.

    def saved(self) -> dict[str, Any]:
        online = self.members.saved()
        online |= {"memory": self.memory, "replay": self.replay, "watch": self.cusum}
        late = {"frozen": self.frozen, "delays": self.delays, "unit": self.unit}
        return online | late if self.late else online


def new_state(inputs: int, depth: int, trees: int, seed: int, late: bool) -> ForestState:
    replay = new_replay(inputs, seed, late)
    return ForestState(
        members=new_members(inputs, depth, trees, seed, LEARNERS * (1 + COPIES) if late else 1),
        memory=new_memory(inputs),
        replay=replay,
        frozen=new_frozen(len(replay.x), late),
        delays=new_delays(len(replay.x)),
        cusum=np.zeros(1, CUSUM),
        unit=np.ones(1),
        blended=aligned_zeros((STRIDE + 1,)),
        late=late,
    )


@step
def predict(state: ForestState, x: np.ndarray, raw: np.ndarray) -> float:
    members, memory, blended = state.members, state.memory, state.blended
    predict_members(members, ONLINE, LEARNERS if state.late else 1, x)
    counts, guess = members.counts[ONLINE], members.outputs[ONLINE].guess
    for first in range(0, counts.slots - 1, LANES):
        ask(memory, first, load(members.values, first))
    search(memory, max(counts.slots - 1, 0), counts.rows)
    blended[1], blended[2] = nearby_errors(memory, guess, 0)
    blended[3] = latest_error(memory, counts.rows, 0.0, 0.0)
    prediction = guess
    for j in range(STRIDE - 1):
        members.experts[ONLINE, j] = blended[j + 1]
        prediction += members.mixer.weights[ONLINE, j] * blended[j + 1]
    blended[STRIDE] = prediction
    if not state.late:
        return prediction
    blended[0] = members.outputs[REPLAYED].guess - guess
    return prediction + total(load(state.delays.bins[0].blend, 0) * load(blended, 0))


@step
def update(
    state: ForestState, x: np.ndarray, target: float, prediction: float, weight: float
) -> None:
    if weight < LIGHTEST:
        return
    members, memory, replay = state.members, state.memory, state.replay
    counts, guess = members.counts[ONLINE], members.outputs[ONLINE].guess
    rows, slots, draws = counts.rows, counts.slots, 0
    error = clamp(target - guess, REMEMBERED_ERROR * math.sqrt(members.mixer.noise[ONLINE]))
    if cusum_detects_change(
        state.cusum[0], prediction, target - prediction, members.mixer.noise[ONLINE]
    ):
        inflate_variances(members)
    store_row(memory, max(slots - 1, 0), rows, guess, error, weight)
    if state.late:
        error, noise = target - prediction, members.mixer.noise[ONLINE] / weight
        outlier = outlier_limit(members, ONLINE, error) * weight
        correct_blend(state.delays.bins[0], state.blended, error, noise, outlier)
        keep(replay, x, target, weight)
        draws = int(replay_rate(replay) + uniform(replay))
    learn(members, ONLINE, x, target, target - state.blended[STRIDE], weight, memory.relevance)
    for _ in range(draws):
        target, weight = draw(replay)
        predict_members(members, REPLAYED, REPLAYED + 1, replay.x)
        error = target - members.outputs[REPLAYED].guess
        learn(members, REPLAYED, replay.x, target, error, weight, memory.relevance)
    if counts.rows % MAINTENANCE_ROWS == 0 or counts.slots > slots:
        update_metric(memory.relevance, memory.stretches, counts.slots - 1)


@step
def note_scales(state: ForestState, scales: np.ndarray) -> None:
    if follow_frames(state.replay, scales):  # The memory's targets are no longer on its scale.
        for row in range(0, len(state.memory.weights), LANES):
            store(state.memory.weights, row, 0.0)


@step
def _lasting(members: Members, member: int, blended: np.ndarray) -> float:
    """An online member's prediction without the latest errors. A delay's blend amends it."""
    weights = members.mixer.weights[member]
    return members.outputs[member].guess + weights[0] * blended[1] + weights[1] * blended[2]


@rare_step
def predict_late(state: ForestState, prediction: float, delay: float) -> float:
    if not state.late:
        return prediction
    members, blended = state.members, state.blended
    blended[3] = latest_error(state.memory, members.counts[ONLINE].rows, delay, delay)
    amendment = total(blend_at(state.delays.bins, delay) * load(blended, 0))
    return _lasting(members, ONLINE, blended) + amendment


@step
def late_quantile(
    state: ForestState, x: np.ndarray, prediction: float, delay: float, chance: float
) -> float:
    return quantile_at(state.delays, x, prediction, state.unit[0], delay, chance)


@step
def test_late(state: ForestState, loop: Loop, truth: float, error: float) -> None:
    """Test the frozen copies on the row that was just learned, and renew those that are due."""
    members, memory, replay, frozen = state.members, state.memory, state.replay, state.frozen
    if not state.late or replay.progress[0].rows == 0:
        return
    rate, unit = max(3 / (replay.progress[0].rows + 3), UNIT_RATE), state.unit[0]
    state.unit[0] = max(unit + rate * (min(math.sqrt(abs(error)), 10 * unit) - unit), 1e-6)
    test_rate = min(2 * replay_rate(replay), MOST_DRAWS)  # It falls later than the draws do.
    chance, rows = uniform(replay) / test_rate, replay.progress[0].rows
    for copy in range(COPIES):
        clock = frozen.clocks[copy]
        if clock.age >= FIRST_AGES[copy] and chance * clock.age < TEST_RATES[copy]:
            _test_copy(state, loop, copy, truth, error / unit**2)
        clock.age += 1
        if clock.age > clock.life:
            freeze(members, LEARNERS * (1 + copy))
            renew(frozen, copy, loop.scales, memory.arrivals, state.unit[0], rows)


@rare_step
def _test_copy(state: ForestState, loop: Loop, copy: int, truth: float, error: float) -> None:
    members, memory, blended, x = state.members, state.memory, state.blended, state.replay.x
    clock, frames, first = state.frozen.clocks[copy], state.frozen.frames, LEARNERS * (1 + copy)
    inverse_std = frames[copy, INVERSE_STD, 0]
    if inverse_std > OUTGROWN * loop.scales[0].inverse_std[0]:
        return
    rescale(state.frozen, copy, loop, x)
    lacking = effect_weight(loop.errors[0]) * hide_recent(loop.effects, clock.age, x)
    truth += loop.scales[0].std[0] * lacking
    predict_members(members, first, first + LEARNERS, x)
    guess, cell = members.outputs[first].guess, int(memory.search[0].cell)
    blended[0] = members.outputs[first + REPLAYED].guess - guess
    hidden = memory.arrivals[cell] - int(clock.arrivals[cell])
    blended[1], blended[2] = nearby_errors(memory, guess, hidden)
    blended[3] = latest_error(memory, members.counts[ONLINE].rows, -1.0, clock.age)
    target = clamp((truth - frames[copy, CENTRE, 0]) * inverse_std, FARTHEST)
    lasting, noise = _lasting(members, first, blended), members.mixer.noise[ONLINE]
    outcome = lasting, target, clock.unit, error, noise, members.outliers[ONLINE]
    record_test(state.delays, clock.age, x, blended, *outcome)


KERNEL = make_kernel(
    "Forest", predict, update, LateSteps(predict_late, late_quantile, note_scales, test_late)
)

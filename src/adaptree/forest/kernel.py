"""One row's way through the Forest. See docs/forest.md."""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.effects import hide_recent
from adaptree.engine.loop import NEGLIGIBLE, Hooks, make_kernel
from adaptree.engine.residuals import effect_weight
from adaptree.engine.stream import Loop
from adaptree.forest.changes import CUSUM, INFLATION, cusum_detects_change, inflate_variances
from adaptree.forest.delays import (
    DIFFERENCE,
    ERRORS,
    LATEST_ERRORS,
    TARGETS,
    Delays,
    blend_at,
    correct_blend,
    inflate_blend,
    new_delays,
    quantile_at,
    record_error,
    test_blend,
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
    moved_intercept,
    new_members,
    outlier_limit,
    predict_members,
    scale_output,
)
from adaptree.forest.memory import (
    GAIN,
    Memory,
    add_row,
    count_row,
    follow_frames,
    make_room,
    needs_cells,
    new_memory,
    uniform,
)
from adaptree.forest.neighbours import (
    CONTRIBUTION_RATE,
    NO_CELL,
    Neighbours,
    find_cell,
    follow_stream,
    is_worth_searching,
    latest_error,
    learn_metric,
    measure_cell,
    nearby_errors,
    new_neighbours,
    note_latest,
    novelty,
    set_key,
    update_metric,
)
from adaptree.forest.relative import (
    RelativeRegressions,
    learn_relative,
    new_relative,
    predict_relative,
)
from adaptree.forest.replay import (
    MOST_DRAWS,
    present_level,
    replay_rate,
    replay_row,
    replayed_guess,
)
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lane_math import total
from adaptree.simd.lanes import aligned_zeros, load
from adaptree.simd.vectors import STRIDE, clamp, padded

LARGEST_KEPT_ERROR = 10.0  # In root mean square errors: a fault must not spoil its neighbours.
LARGEST_STD_GROWTH = 4.0  # A copy from when the target varied this much less says nothing of today.
UNIT_RATE = 0.002
FARTHEST = 1e3  # Standard deviations at which a target is cut off for a frozen copy.


class ForestState(NamedTuple):
    members: Members
    memory: Memory
    neighbours: Neighbours
    relative: RelativeRegressions
    frozen: Frozen
    delays: Delays
    cusum: np.ndarray
    intercept: np.ndarray  # One number: that of the whole answer at delay 0.
    unit: np.ndarray  # One number: the typical root of the error at delay 0.
    late: bool  # Whether it prepares for delays. If not, it has only the online member.

    # Scratch.
    blended: np.ndarray  # The blend's inputs, and then the mixer's prediction and the blend's.
    x: np.ndarray  # A row that is replayed, or the one at hand as a frozen copy sees it.

    def saved(self) -> dict[str, Any]:
        online = self.members.saved() | {"memory": self.memory, "neighbours": self.neighbours}
        online |= {"relative": self.relative, "watch": self.cusum, "bias": self.intercept}
        late = {"frozen": self.frozen, "delays": self.delays, "unit": self.unit}
        return online | (late if self.late else {"delays.bins": self.delays.bins})


def new_state(
    inputs: int, depth: int, trees: int, seed: int, late: bool, scaled: bool, cells: int, most: int
) -> ForestState:
    """Its memory has `cells` now, and may grow to `most`."""
    x = aligned_zeros((padded(inputs + 1),))
    x[0] = 1.0
    return ForestState(
        members=new_members(inputs, depth, trees, seed, LEARNERS * (1 + COPIES) if late else 1),
        memory=new_memory(inputs, cells, most, seed),
        neighbours=new_neighbours(inputs),
        relative=new_relative(inputs, scaled),
        frozen=new_frozen(len(x), late),
        delays=new_delays(len(x), late),
        cusum=np.zeros(1, CUSUM),
        intercept=np.zeros(1),
        unit=np.ones(1),
        late=late,
        blended=aligned_zeros((STRIDE + 2,)),
        x=x,
    )


@step
def predict(state: ForestState, x: np.ndarray, raw: np.ndarray) -> float:
    members, memory, near, blended = state.members, state.memory, state.neighbours, state.blended
    rows = members.counts[ONLINE].rows
    set_key(near, memory, x)
    if is_worth_searching(near, memory):
        find_cell(near, memory)
    predict_members(members, ONLINE, LEARNERS if state.late else 1, x)
    predict_relative(state.relative, x, raw, rows)
    prediction = guess = members.outputs[ONLINE].guess
    blended[TARGETS] = blended[ERRORS] = 0.0
    if near.search[0].cell != NO_CELL:
        measure_cell(near, memory)
        blended[TARGETS], blended[ERRORS] = nearby_errors(near, memory, guess, 0.0, 0.0)
    blended[LATEST_ERRORS] = latest_error(near, rows, 0.0, 0.0)
    # The targets' estimate is left to the blend. It cancels the guess, which could then run wild.
    for j in range(ERRORS, STRIDE):
        members.experts[ONLINE, j - 1] = blended[j]
        prediction += members.mixer.weights[ONLINE, j - 1] * blended[j]
    blended[STRIDE] = prediction
    blended[DIFFERENCE] = replayed_guess(members, memory) - guess if state.late else 0.0
    amendment = state.intercept[0] + total(load(state.delays.bins[0].blend, 0) * load(blended, 0))
    blended[STRIDE + 1] = prediction + amendment
    return blended[STRIDE + 1]


@step
def update(
    state: ForestState, x: np.ndarray, target: float, prediction: float, weight: float
) -> None:
    if weight <= NEGLIGIBLE:  # It would teach nothing, and could overflow float32.
        return
    members, memory, near, blended = state.members, state.memory, state.neighbours, state.blended
    counts, guess = members.counts[ONLINE], members.outputs[ONLINE].guess
    slots, noise, error = counts.slots, members.mixer.noise[ONLINE], target - prediction
    has_changed = cusum_detects_change(state.cusum[0], prediction, error, noise)
    if has_changed:
        inflate_variances(members)
        inflate_blend(state.delays.bins[0], INFLATION)
    limit = LARGEST_KEPT_ERROR * math.sqrt(noise)
    # What the effects explain must not be explained again by the neighbours.
    unexplained = target - (prediction - blended[STRIDE + 1])
    remembered, cell = clamp(unexplained - guess, limit), near.search[0].cell
    note_latest(near, memory.key, counts.rows, remembered, weight)
    count_row(memory)
    outlier = outlier_limit(members, ONLINE, error)
    if cell != NO_CELL:
        targets, errors, blend = blended[TARGETS], blended[ERRORS], state.delays.bins[0].blend
        added = blend[TARGETS] * targets
        added += (blend[ERRORS] + members.mixer.weights[ONLINE, ERRORS - 1]) * errors
        near.contribution[0] += (
            CONTRIBUTION_RATE * (min(added * added / noise, 10.0) - near.contribution[0]) + 1e-30
        )
        if uniform(memory) < replay_rate(memory):
            learn_metric(
                near, memory, guess + targets, errors, weight * clamp(error, limit) / noise
            )
        if not memory.progress[0].is_target_changed:
            add_row(memory, int(cell), target, remembered, weight)
    follow_stream(near, has_changed)
    correct_blend(state.delays.bins[0], blended, error, noise / weight, outlier * weight)
    learn(members, ONLINE, x, target, unexplained - blended[STRIDE], weight, near.relevance)
    for _ in range(int(replay_rate(memory) + uniform(memory)) if state.late else 0):
        replay_row(members, memory, state.x, near.relevance)
    if counts.rows % MAINTENANCE_ROWS == 0 or counts.slots > slots:
        update_metric(near, memory.stretches, members.slots, members.ensemble.noise[ONLINE, 0, 0])


@step
def adjust(state: ForestState, loop: Loop, prediction: float) -> float:
    """Give the regressions with relative errors their share."""
    outputs, scales = state.relative.outputs[0], loop.scales[0]
    loop.novelty[0] = novelty(state.neighbours)
    if outputs.share == 0:
        return prediction
    own = clamp((outputs.mean - scales.centre[0]) * scales.inverse_std[0], 1e100)
    return prediction + outputs.share * (own - prediction)


@step
def _lasting(members: Members, member: int, blended: np.ndarray) -> float:
    """An online member's prediction without the latest errors. A delay's blend amends it."""
    weights = members.mixer.weights[ONLINE]  # Today's, since the blend has learned beside those.
    return members.outputs[member].guess + weights[ERRORS - 1] * blended[ERRORS]


@step
def _estimate(state: ForestState, guess: float, delay: float, hidden: float) -> None:
    """For a delay, at which the neighbours may help even if they do not at once."""
    near, memory, blended = state.neighbours, state.memory, state.blended
    if near.search[0].cell == NO_CELL:
        find_cell(near, memory)
        measure_cell(near, memory)
    blended[TARGETS], blended[ERRORS] = nearby_errors(near, memory, guess, delay, hidden)


@rare_step
def predict_late(state: ForestState, prediction: float, delay: float) -> float:
    if not state.late:
        return prediction
    members, blended = state.members, state.blended
    _estimate(state, members.outputs[ONLINE].guess, delay, 0.0)
    blended[LATEST_ERRORS] = latest_error(
        state.neighbours, members.counts[ONLINE].rows, delay, delay
    )
    amendment = total(blend_at(state.delays.bins, delay) * load(blended, 0))
    return _lasting(members, ONLINE, blended) + amendment


@step
def late_quantile(
    state: ForestState, loop: Loop, prediction: float, delay: float, chance: float
) -> float:
    if not state.late:  # It has no bin for a delay.
        return math.copysign(math.inf, chance - 0.5) if chance != 0.5 else 0.0
    return quantile_at(state.delays, loop, prediction, state.unit[0], delay, chance)


@step
def after_update(
    state: ForestState, loop: Loop, truth: float, plausible: float, error: float, weight: float
) -> None:
    """Test the frozen copies on the row that was just learned, and renew those that are due."""
    memory, frozen, guess, scales = state.memory, state.frozen, loop.guess[0], loop.scales[0]
    noise = state.members.mixer.noise[ONLINE]
    state.intercept[0] = moved_intercept(state.intercept[0], error, weight, noise)
    if state.relative.outputs[0].is_running:
        others = scales.centre[0] + scales.std[0] * (guess.own + guess.added)
        learn_relative(state.relative, loop.raw, truth, plausible, others, scales.std[0], weight)
    rows, unit = memory.progress[0].rows, state.unit[0]
    if not state.late or rows == 0:
        return
    rate = max(3 / (rows + 3), UNIT_RATE)
    state.unit[0] = max(unit + rate * (min(math.sqrt(abs(error)), 10 * unit) - unit), 1e-6)
    # Tests thin out as the replay does, but later.
    chance = uniform(memory) / min(2 * replay_rate(memory), MOST_DRAWS)
    unexplained = plausible - scales.std[0] * guess.added
    for copy in range(COPIES):
        clock = frozen.clocks[copy]
        if clock.age >= FIRST_AGES[copy] and chance * clock.age < TEST_RATES[copy]:
            _test_copy(state, loop, copy, truth, unexplained, error / unit**2, weight)
        clock.age += 1
        if clock.age > clock.life:
            freeze(state.members, LEARNERS * (1 + copy))
            renew(frozen, copy, loop.scales, state.unit[0], rows)
            clock.level, clock.gain = present_level(memory), memory.conversion[GAIN, 0]


@rare_step
def _test_copy(
    state: ForestState,
    loop: Loop,
    copy: int,
    truth: float,
    unexplained: float,
    prompt_error: float,
    weight: float,
) -> None:
    members, near, blended, x = state.members, state.neighbours, state.blended, state.x
    clock, frames, first = state.frozen.clocks[copy], state.frozen.frames, LEARNERS * (1 + copy)
    inverse_std, relative = frames[copy, INVERSE_STD, 0], state.relative.outputs[0]
    if inverse_std > LARGEST_STD_GROWTH * loop.scales[0].inverse_std[0]:
        return
    rescale(state.frozen, copy, loop, x)
    lacking = effect_weight(loop.errors[0]) * hide_recent(loop.effects, clock.age, x, loop.novelty)
    unexplained += loop.scales[0].std[0] * lacking
    if len(loop.arrivals):  # The neighbours must not be found by a hidden category either.
        hide_recent(loop.effects, clock.age, loop.x, loop.novelty)
        set_key(near, state.memory, loop.x)
    predict_members(members, first, first + LEARNERS, x)
    guess = members.outputs[first].guess
    blended[DIFFERENCE] = clock.gain * members.outputs[first + REPLAYED].guess + clock.level - guess
    _estimate(state, guess, clock.age, clock.age + 1)
    blended[LATEST_ERRORS] = latest_error(near, members.counts[ONLINE].rows, -1.0, clock.age)
    loop.novelty[0] = novelty(near)
    target = clamp((unexplained - frames[copy, CENTRE, 0]) * inverse_std, FARTHEST)
    error, noise = target - _lasting(members, first, blended), members.mixer.noise[ONLINE]
    error = test_blend(
        state.delays, clock.age, blended, error, clock.unit, noise, members.outliers[ONLINE], weight
    )
    if relative.share > 0:  # They change slowly, so today's stand in for those of the copy's time.
        error += relative.share * (clamp((truth - relative.mean) * inverse_std, FARTHEST) - error)
    record_error(
        state.delays, clock.age, x, loop.novelty, target, error, clock.unit, prompt_error, weight
    )


@step
def finish_row(state: ForestState, scales: np.ndarray, has_moved: bool) -> None:
    """Only now may rows move, since the tests use the distances to them."""
    if state.neighbours.search[0].cell != NO_CELL:
        make_room(state.memory, int(state.neighbours.search[0].cell))
    gain = follow_frames(state.memory, scales, has_moved)
    if gain != 1 and state.late:
        scale_output(state.members, REPLAYED, gain)


@step
def needs_room(state: ForestState) -> bool:
    return needs_cells(state.memory)


KERNEL = make_kernel(
    "Forest",
    predict,
    update,
    Hooks(adjust, predict_late, late_quantile, after_update, finish_row, needs_room),
)

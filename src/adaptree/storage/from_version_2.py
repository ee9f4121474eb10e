"""The migration from version 2 to version 3. It spells out both layouts, and imports neither."""

import numpy as np

Arrays = dict[str, np.ndarray]
PAGE, CELL_ROWS, OLD_CELLS, KEY_UNIT = 32, 128, 16, 2000


def upgrade(old: Arrays) -> Arrays:
    arrays, tally = dict(old), old["stream.tally"]
    arrays["stream.tally"] = _extended(tally, 6, tally[0, 0])  # No row's ranges were kept.
    last = old["stream.history"][0, 3]
    arrays["stream.history"] = _extended(old["stream.history"], 15, last, last)
    if "model.memory.keys" in old:
        arrays = {
            n: a for n, a in arrays.items() if not n.startswith(("model.memory", "model.replay"))
        }
        arrays |= _memory(old)
        arrays |= _blends(old)
    if "model.frozen.clocks" in old:
        clocks = old["model.frozen.clocks"]
        arrays["model.frozen.clocks"] = np.c_[clocks[:, :4], [[0, 1]] * len(clocks)]
    return arrays


def _blends(old: Arrays) -> Arrays:
    """The blend at delay 0 takes over the mixer's first weight, and is added to those of delays."""
    bins = old.get("model.delays.bins", np.zeros((1, 4))).copy()
    bins[1:, :4] -= bins[0, :4]
    for place in range(2, len(bins)):
        if bins[place, 20] == 0:  # It has had no test.
            bins[place, :4] = bins[place - 1, :4]
    weights, covariance = old["model.mixer.weights"].copy(), old["model.mixer.covariance"].copy()
    bins[0, 1] += weights[0, 0]
    weights[:, 0] = covariance[:, 0, 1:] = covariance[:, 1:, 0] = 0
    mixer = {"model.mixer.weights": weights, "model.mixer.covariance": covariance}
    return mixer | {"model.delays.bins": bins}


def _extended(record: np.ndarray, fields: int, *more: float) -> np.ndarray:
    return np.r_[record[0], np.zeros(fields - record.shape[1]), more][None]


def _memory(old: Arrays) -> Arrays:
    """The old memory's cells stay as they were. The replay's rows fill cells that no row joins."""
    slots, learned = old["model.slots"][1:], old["model.counts"][0, 0]
    frames = old["stream.scales"][:, :8].reshape(-1, 2, 4).transpose(1, 0, 2).reshape(2, -1)
    width = 2 * old["model.memory.keys"].shape[1]

    def by_input(by_slot: np.ndarray) -> np.ndarray:
        found = np.zeros((len(by_slot), width), np.int16)
        found[:, np.flatnonzero(slots)] = by_slot[:, slots[slots > 0] - 1]
        return found

    pages = old["model.memory.keys"].reshape(65, width // 2, PAGE, 2)
    keys = by_input(pages.transpose(0, 2, 1, 3).reshape(65 * PAGE, width))
    outcomes = np.stack([old[f"model.memory.{n}"] for n in ("targets", "errors", "weights")], 1)
    searched = OLD_CELLS if learned >= CELL_ROWS else 1
    own = slice(PAGE, PAGE + searched * CELL_ROWS)
    rows, random = old.get("model.replay.progress", np.zeros((1, 2), np.int64))[0].tolist()
    replay_keys, replay_outcomes = _replay(old, rows, frames, width)
    kept = len(replay_keys)
    counts = [min(learned, CELL_ROWS)] * searched
    counts += [min(kept - start, CELL_ROWS) for start in range(0, kept, CELL_ROWS)]
    cells, free = len(counts), -kept % CELL_ROWS
    births = np.r_[[rows] * (searched * CELL_ROWS), rows - kept + 1 : rows + free + 1]
    every = np.vstack([outcomes[own], replay_outcomes, np.zeros((free, 3))], dtype=np.float32)
    bandwidth = 1 / float(old["model.memory.sharpness"][0])
    span = max(1 << (rows // 32).bit_length(), 64)
    return {
        "model.memory.keys": _paged(np.vstack([keys[own], replay_keys])),
        "model.memory.outcomes": every.reshape(cells, CELL_ROWS, 3).transpose(0, 2, 1),
        "model.memory.births": births.astype(np.int32).reshape(cells, CELL_ROWS),
        "model.memory.centres": _paged(keys[PAGE - OLD_CELLS : PAGE]),
        "model.memory.penalties": old["model.memory.usage"][:searched],
        "model.memory.cells": np.array([[count, rows, 32 * cells] for count in counts], np.int64),
        "model.memory.stretches": by_input(old["model.memory.stretches"][None])[0],
        "model.memory.frames": frames,
        "model.memory.progress": np.array([[rows, cells, random, span, 0]], np.int64),
        "model.neighbours.latest_keys": _paged(keys[:16]),
        "model.neighbours.latest": outcomes[:16, 1:].T,
        "model.neighbours.relevance": old["model.memory.relevance"],
        "model.neighbours.settings": np.array([[bandwidth, bandwidth, 0, 8, 0.6, 0.04]]),
    }


def _replay(old: Arrays, rows: int, frames: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    """Its keys and outcomes, the oldest first, in the stream's frames."""
    if rows == 0:
        return np.zeros((0, width), np.int16), np.zeros((0, 3))
    inputs, outcomes = old["model.replay.inputs"], old["model.replay.outcomes"]
    order = np.arange(max(rows - len(inputs), 0), rows) % len(inputs)
    values = np.column_stack([outcomes[order, 0], inputs[order] / KEY_UNIT])
    (own_centre, own_std), (centre, std) = (
        f[:, : values.shape[1]] for f in (old["model.replay.frames"], frames)
    )
    values = (own_centre - centre + own_std * values) / np.where(std > 0, std, np.inf)
    keys = np.zeros((len(order), width), np.int16)
    keys[:, : inputs.shape[1]] = KEY_UNIT * values[:, 1:].clip(-16, 16)
    return keys, np.column_stack([values[:, 0], np.zeros(len(order)), outcomes[order, 1]])


def _paged(keys: np.ndarray) -> np.ndarray:
    """From rows by inputs, to pages by pairs of inputs by the rows' pairs."""
    keys = np.pad(keys, [(0, -len(keys) % PAGE), (0, 0)])
    pages, pairs = len(keys) // PAGE, keys.shape[1] // 2
    return keys.reshape(pages, PAGE, pairs, 2).transpose(0, 2, 1, 3).reshape(pages, pairs, 2 * PAGE)

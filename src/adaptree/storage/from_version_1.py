"""The migration from version 1 to version 2. It spells out both layouts, and imports neither."""

import numpy as np

GRACE_ROWS = 500  # It learns this many more before it has anything to say about delays.


def upgrade(old: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    arrays = dict(old)
    tally, (count, size, square, *thresholds) = old["stream.tally"], old["stream.errors"][0]
    arrays["stream.tally"] = np.append(tally, [[GRACE_ROWS * (tally[0, 0] > 0)]], axis=1)

    # Intervals were symmetric, and the same for every row: thresholds times the recent size.
    tables, roots = np.zeros((1, 234), np.float32), np.sqrt(thresholds)
    tables[0, :8], tables[0, 16:40] = np.linspace(-1, 1, 8), np.r_[-roots[::-1], roots]
    arrays["stream.calibrator.tables"] = tables
    target = old["stream.scales"][0]
    rows, errors = min(count, 1000), np.zeros((1, 26))
    errors[0, :4] = count, size, square, np.sqrt(size)
    errors[0, 8], errors[0, 17] = rows, rows * square * target[4] ** 2
    arrays["stream.errors"] = errors
    # Its targets' signs and range were not kept, so nothing may be inferred from later ones.
    signs, *span = [-1.0, -np.inf, np.inf] if tally[0, 0] else [0.0, np.inf, -np.inf]
    arrays["stream.history"] = np.array([[signs, *span, 0.0, target[4]]])

    if "model.warps.bends" in arrays:  # A Forest, which was what is now its online member.
        bends = arrays.pop("model.warps.bends")
        arrays["model.warps.heights"] = bends[:, :, 0::2]
        arrays["model.warps.height_variances"] = bends[:, :, 1::2]
        arrays["model.poll.noise"] = old["model.poll.noise"][None]
        for part in "linear", "mixer":
            for name in f"model.{part}.weights", f"model.{part}.covariance":
                arrays[name] = old[name][None]
    return arrays

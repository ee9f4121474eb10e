"""An untidy stream of calls, and the slow, obvious version of what `Live` does with it."""

import datetime as dt
import shutil

import numpy as np

from adaptree.evaluation.late_labels import DelayTracker


def untidy_calls(rows, keyed=False, seed=0):
    """Each is a method's name, its arguments and its options.

    Columns join late and have gaps. Labels come in any order, twice, or never.
    """
    random, waiting = np.random.default_rng(seed), []
    for row in range(rows):
        x = {"price": random.normal(), "shop": str(random.choice(["a", "b", "c"]))}
        x["time"] = dt.datetime(2025, 1, 1) + dt.timedelta(hours=row)
        x |= {"age": random.normal()} if row > rows // 3 else {}
        y = 2 * x["price"] + (x["shop"] == "a") + 0.1 * random.normal()
        x = {name: value for name, value in x.items() if random.random() > 0.1}
        key = {"key": ["north", 7, f"new {row // 50}"][random.integers(3)]} if keyed else {}
        w = float(random.choice([1, 1, 1, 2.5, 0]))
        if random.random() < 0.2:
            yield "learn", (x, y, w), key
            continue
        yield "predict", (x,), {"id": f"row {row}", **key}
        waiting += [(f"row {row}", y, w)] * int(random.choice([0, 1, 1, 1, 2]))
        while len(waiting) > 10:
            yield "label", waiting.pop(random.integers(len(waiting))), {}


def play(live, calls):
    return [getattr(live, name)(*arguments, **options) for name, arguments, options in calls]


def by_hand(model, calls):
    """Teaches the model through its own methods. Returns its predictions."""
    tracker, waiting, predictions = DelayTracker(), {}, []
    for name, arguments, options in calls:
        key = [options["key"]] if "key" in options else []
        if name == "predict":
            predictions.append(model.predict_one(*key, *arguments, delay=tracker.delay(*key)))
            waiting[options["id"]] = key, arguments[0], tracker.learned(*key)
            continue
        (x, y, w), before = arguments, None
        if name == "label":
            if x not in waiting:
                continue
            key, x, before = waiting.pop(x)
        model.learn_one(*key, x, y, w)
        if w:
            tracker.record(before, *key)
    return predictions


def crash(live, path):
    """Leave the files as a kill would: no last snapshot, and the log not folded in."""
    files = [file for file in (path, path.with_name(f"{path.name}-wal")) if file.exists()]
    copies = [shutil.copy(file, f"{file}.copy") for file in files]
    live.close()
    for copy, file in zip(copies, files, strict=True):
        shutil.move(copy, file)

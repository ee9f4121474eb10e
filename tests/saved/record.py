"""Record what a release stores, for tests/test_saved_files.py: `python -m tests.saved.record N`.

What is recorded already is never written again. Version 1 was recorded with release 0.1.
"""

import datetime as dt
import gzip
import json
import math
import pickle
import sys
import tempfile
from pathlib import Path

import pandas as pd

import adaptree

FOLDER = Path(__file__).parent
BEFORE, AFTER = range(100), range(100, 130)


def examples(model, steps):
    """The arguments of `run`, from a formula, which no library's random numbers can change."""
    rows, y = [], []
    for t in steps:
        a, kind = math.sin(1.7 * t), "xyz"[t % 3]
        rows.append({"a": a if t % 9 else None, "kind": kind, "time": dt.time(5 * t % 24)})
        y.append(abs(a) + (kind == "y") + 0.1 * math.cos(t * t))
    keys = [[["one", 2][t % 2] for t in steps]] if isinstance(model, adaptree.PerKey) else []
    return *keys, rows, y


def answers(model):
    """What a model says of the later rows, without learning from them."""
    model = getattr(model, "model_", model)
    *inputs, _ = examples(model, AFTER)
    parts = model.predict(*inputs), *model.predict_interval(*inputs)
    return [[round(value, 6) for value in part.tolist()] for part in parts]


def trained(model):
    model.learn(*examples(model, BEFORE))
    return model


def to_pickle():
    from adaptree import DAT, DFT, Forest, Lagged, PerKey, river, sklearn

    *_, rows, y = examples(None, BEFORE)
    stream = river.Regressor(Lagged(DAT(), target_lags=2))
    stream.learn_many(rows, y)
    return {
        "forest": trained(Forest(depth=1)),
        "new-forest": Forest(depth=0),
        "dat": trained(DAT(separator="probit")),
        "lagged": trained(Lagged(DAT(), target_lags=2, input_lags=1)),
        "per-key": trained(PerKey(Lagged(DFT()), max_keys=5)),
        "per-key-from-trained": trained(PerKey(trained(DFT()))),
        "sklearn": sklearn.Regressor(DAT(), passes=2).fit(pd.DataFrame(rows), y),
        "river": stream,
    }


def record(version):
    from tests.models import MODELS, WRAPPERS

    listed = FOLDER / f"answers-{version}.json"
    found = json.loads(listed.read_text()) if listed.exists() else {}

    def add(name, model, data):
        if name not in found:
            (FOLDER / name).parent.mkdir(exist_ok=True)
            (FOLDER / f"{name}.gz").write_bytes(gzip.compress(data, mtime=0))
            found[name] = answers(model)

    with tempfile.TemporaryDirectory() as scratch:
        for name, make in (MODELS | WRAPPERS).items():
            (model := trained(make())).save(path := Path(scratch, "model"))
            add(f"version-{version}/{name}", model, path.read_bytes())
    for name, model in to_pickle().items():
        add(f"pickles-{version}/{name}", model, pickle.dumps(model))
    listed.write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    record(int(sys.argv[1]))

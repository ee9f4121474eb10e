"""Files saved by every release open, and go on as they did. Run this module to add a version's."""

import datetime as dt
import gzip
import json
import math
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import adaptree
from adaptree import catalogue
from adaptree.core.saving import FORMAT_VERSION, to_bytes
from tests.models import MODELS

FOLDER = Path(__file__).parent / "saved"
BEFORE, AFTER = range(100), range(100, 130)


def go_through(model, steps):
    """Rows from a formula, which no library's random numbers can change."""
    rows, y = [], []
    for t in steps:
        a, kind = math.sin(1.7 * t), "xyz"[t % 3]
        rows.append({"a": a if t % 9 else None, "kind": kind, "time": dt.time(5 * t % 24)})
        y.append(abs(a) + (kind == "y") + 0.1 * math.cos(t * t))
    keys = [[["one", 2][t % 2] for t in steps]] if isinstance(model, adaptree.PerKey) else []
    return [part.tolist() for part in model.run_interval(*keys, rows, y)]


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.gz")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_a_saved_file_goes_on_as_it_did(path, tmp_path):
    (tmp_path / "model").write_bytes(gzip.decompress(path.read_bytes()))
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    # The tolerance is for other processors' rounding.
    assert_allclose(go_through(adaptree.load(tmp_path / "model"), AFTER), expected, atol=1e-3)


def test_every_class_has_a_file_of_this_version():
    files = FOLDER.glob(f"version-{FORMAT_VERSION}/*.gz")
    models = [catalogue.load_bytes(gzip.decompress(file.read_bytes()))[0] for file in files]
    assert {type(model).__name__ for model in models} == set(catalogue.CLASSES)


if __name__ == "__main__":
    wrappers = {
        "lagged": lambda: adaptree.Lagged(adaptree.DAT(), target_lags=2, input_lags=1),
        "per-key": lambda: adaptree.PerKey(adaptree.Lagged(adaptree.DFT())),
    }
    folder, expected = FOLDER / f"version-{FORMAT_VERSION}", {}
    folder.mkdir(parents=True)  # Fails if it exists: a released version's files never change.
    for name, make in (MODELS | wrappers).items():
        go_through(model := make(), BEFORE)
        (folder / f"{name}.gz").write_bytes(gzip.compress(to_bytes(model), mtime=0))
        expected[name] = [[round(value, 6) for value in part] for part in go_through(model, AFTER)]
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")

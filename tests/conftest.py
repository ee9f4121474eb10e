import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from tests.models import MODELS

settings.register_profile("quick", max_examples=15, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, with streams/, signals/ and messy/ in it."""
    folder = os.environ.get("ADAPTREE_DATA")
    if not folder:
        pytest.skip("needs public data sets: set ADAPTREE_DATA (see docs/benchmarks.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def streams(data_dir):
    """The inputs and the target of each public stream, by name."""
    paths = sorted((data_dir / "streams").glob("*.csv"))
    assert paths, f"{data_dir} has no streams/*.csv"
    tables = {path.stem: np.loadtxt(path, delimiter=",", skiprows=1) for path in paths}
    return {name: (table[:, :-1], table[:, -1]) for name, table in tables.items()}


@pytest.fixture(params=MODELS, scope="session")
def make(request):
    """Makes a new model. A test that takes this runs once for every kind."""
    return MODELS[request.param]

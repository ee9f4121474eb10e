import pytest

import adaptree


@pytest.fixture(scope="session")
def new():
    """Makes a forecaster whose inner model is quick, for tests that are not about accuracy."""
    return lambda horizon, **options: adaptree.Forecaster(
        horizon, model=adaptree.LinearFilter(), **options
    )

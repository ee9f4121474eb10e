"""Every kind of model, for the checks that all must pass. A new one joins with a line here."""

import numpy as np

import adaptree
from adaptree.storage.files import to_bytes

MODELS = {
    "forest": lambda: adaptree.Forest(),
    "dat": lambda: adaptree.DAT(),
    "dat-paper": lambda: adaptree.DAT(learning_rate=0.001),
    "dft": lambda: adaptree.DFT(depth=3),
    "dat-extended": lambda: adaptree.DAT(
        mixer="vaw", regressor="rls", basis="volterra", separator="algebraic"
    ),
    "dft-vaw": lambda: adaptree.DFT(mixer="vaw"),
    "ctw": lambda: adaptree.CTW(),
    "linear": lambda: adaptree.LinearFilter(),
    "volterra": lambda: adaptree.VolterraFilter(),
    "fourier": lambda: adaptree.FourierFilter(),
    "even-mirror-fourier": lambda: adaptree.EvenMirrorFourierFilter(),
    "b-spline": lambda: adaptree.SplineFilter(),
    "catmull-rom": lambda: adaptree.SplineFilter(basis="catmull-rom"),
    "gaussian-kernel": lambda: adaptree.GaussianKernelRegressor(),
}
WRAPPERS = {
    "lagged": lambda: adaptree.Lagged(adaptree.DAT(), target_lags=2, input_lags=1),
    "per-key": lambda: adaptree.PerKey(adaptree.Lagged(adaptree.DFT())),
    "delayed": lambda: adaptree.Delayed(adaptree.DAT(), delay=3),
    "forecaster": lambda: adaptree.Forecaster(horizon=30, seasons=[3]),
}


def curved(rows=300, inputs=3, seed=0, noise=0.1):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, inputs))
    return X, X[:, 0] + abs(X[:, -1]) + noise * random.normal(size=rows)


def fingerprint(model):
    """Every bit that the model has learned."""
    return to_bytes(model)

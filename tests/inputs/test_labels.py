"""A label that is a number is known however it was spelled when it was learned."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from adaptree import DAT, Lagged
from adaptree.storage.snapshots import revive

BINS = pd.IntervalIndex.from_breaks([0, 5, 9])


@pytest.mark.parametrize("make", [DAT, lambda: Lagged(DAT(), input_lags=1)])
@pytest.mark.parametrize(
    ("labels", "spellings"),
    [
        ([10, -(10**12)], ["10", "-1000000000000"]),
        ([10, -(10**12)], ["10.0", "-1000000000000.0"]),
        ([0.1, 2.0], ["0.1", "2.0"]),
        ([True, False], ["True", "False"]),
        (BINS, ["(0, 5]", "(5, 9]"]),
        (BINS, ["(0.0, 5.0]", "(5.0, 9.0]"]),
    ],
)
def test_the_first_release_knew_each_label_as_its_text(make, labels, spellings):
    picks = np.arange(60) ** 2 % 7 % 2
    texts, model = {"id": np.array(spellings)[picks]}, make()
    model.learn(texts, picks)
    snapshot = model.snapshot()
    del snapshot.description["columns"]["numbered"]
    old, frame = revive(snapshot), pd.DataFrame({"id": pd.Categorical.from_codes(picks, labels)})
    assert old.predict_one(frame.iloc[1]) == model.predict_one({"id": spellings[picks[1]]})
    assert_array_equal(old.run(frame, picks), model.run(texts, picks))

"""A column that is unlike what was learned gets one warning, and a usual one gets none."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest

from adaptree import DAT, Delayed, Forest, Lagged, PerKey
from tests.test_saved_files import opened

random = np.random.default_rng(0)
ROWS = np.arange(9000)
TABLE = pd.DataFrame(
    {
        "size": random.uniform(0, 10, 9000),
        "kelvin": random.normal(290, 5, 9000),
        "counter": ROWS,
        "year": 2020 + ROWS // 400,
        "patchy": np.where(random.random(9000) < 0.3, np.nan, 1.0),
        "shop": random.choice(["a", "b"], 9000),
        "time": pd.date_range("2020", periods=9000, freq="h"),
    }
)
PAST, LATER, Y = TABLE[:1000], TABLE[-500:], 5 * TABLE["size"][:1000]
CHANGES = {
    "'size' runs from .* learned it from 0.0019.* to 9.995": lambda X: X.assign(
        size=X["size"] * 1000
    ),
    "'size' runs from .* to 0.00": lambda X: X.assign(size=X["size"] / 1000),
    "'kelvin' runs from": lambda X: X.assign(kelvin=X.kelvin - 273),
    "'counter' runs from": lambda X: X.assign(counter=X.counter * 1000),
    "'size' is missing, though 100% of": lambda X: X.rename(columns={"size": "Size"}),
    "'shop' is missing": lambda X: X.drop(columns="shop"),
    "'patchy' is missing, though 7.% of": lambda X: X.assign(patchy=np.nan),
}


@pytest.fixture(params=[Forest, DAT, lambda: Delayed(DAT(), delay=2)])
def model(request):
    (model := request.param()).learn(PAST, Y)
    return model


@pytest.mark.parametrize("message", CHANGES)
def test_a_changed_column_is_named_once(model, message):
    changed = CHANGES[message](LATER)
    with pytest.warns(UserWarning, match=message) as caught:
        [model.predict(changed) for _ in range(2)]
    assert [warning.filename for warning in caught] == [__file__]


def test_a_counter_a_year_and_a_date_may_move_on(model):
    with warnings.catch_warnings(action="error"):
        model.predict(LATER)
        [model.predict_one(x) for x in LATER[:20].to_dict("records")]


@pytest.mark.parametrize("size", [5000.0, None])
def test_single_rows_are_checked_unless_the_model_learns_between_them(size):
    model, usual = Forest(), PAST.to_dict("records")
    model.learn(PAST, Y)
    online = copy.deepcopy(model)
    model.predict_one(usual[0])
    with pytest.warns(UserWarning, match="'size' is") as caught:
        [model.predict_one(usual[1] | {"size": size}) for _ in range(3)]
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        for x in usual[0], usual[1], usual[2] | {"size": size}:
            online.predict_one(x)
            online.learn_one(x, 1.0)


def test_a_fleet_warns_once_for_all_its_keys():
    (fleet := PerKey(DAT())).learn(ROWS[:1000] % 3, PAST, Y)
    with pytest.warns(UserWarning, match="'size'") as caught:
        fleet.predict(ROWS[:500] % 3, LATER.assign(size=1e6))
    assert len(caught) == 1


def test_a_signal_is_warned_of_its_inputs_but_not_of_its_own_lags():
    (signal := Lagged(DAT(), target_lags=2)).learn(PAST[["size"]], Y)
    with warnings.catch_warnings(action="error"):
        signal.predict(LATER[["size"]])
    with pytest.warns(UserWarning, match="size"):
        signal.predict(LATER[["size"]] * 1000)


def test_a_model_from_before_ranges_were_kept_says_nothing():
    with warnings.catch_warnings(action="error"):
        opened("version-2/forest").predict([{"a": 1e9}] * 5)


@pytest.mark.parametrize("seed", range(10))
def test_a_heavy_tail_and_a_rare_late_column_are_no_cause(seed):
    tail, model = np.random.default_rng(seed).lognormal(0, 2, 2000), DAT()
    model.learn({"tail": tail[:1000]}, Y)
    model.learn({"tail": tail[:3], "rare": [1, 2, 3]}, Y[:3])
    with warnings.catch_warnings(action="error"):
        model.predict({"tail": tail[1000:]})


def test_an_unscaled_model_warns_too():
    (model := DAT(scale=False)).learn(PAST[["size"]], Y)
    with pytest.warns(UserWarning, match="'size'"):
        model.predict(LATER[["size"]] * 60)

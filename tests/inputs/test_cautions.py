"""Warnings about inputs that are probably not what was meant."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from adaptree import DAT, PerKey, river, sklearn

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.date_range("2024-01-30", periods=4)
X, Y = pd.DataFrame({"a": [1.0, 2, 4, 3]}, index=[5, 6, 7, 8]), np.arange(4.0)
LEARNERS = {
    "model": lambda: DAT().learn,
    "fleet": lambda: lambda X, y, fleet=PerKey(DAT()): fleet.learn([1, 2, 1, 2], X, y),  # noqa: B008
    "river": lambda: river.Regressor(DAT()).learn_many,
    "sklearn": lambda: sklearn.Regressor(DAT()).partial_fit,
}


@pytest.fixture(params=LEARNERS)
def learn(request):
    return LEARNERS[request.param]()


def test_a_reordered_target_is_warned_of(learn):
    learn(X, pd.Series(Y, X.index))
    learn(X, pd.Series(Y))  # An index that says nothing about X.
    with pytest.warns(UserWarning, match=r"y\.loc\[X\.index\]") as caught:
        learn(X, pd.Series(Y, X.index)[::-1])
    assert caught[0].filename == __file__


def test_reordered_weights_are_warned_of_before_anything_is_learned():
    model = DAT()
    with pytest.raises(UserWarning, match="w has the index"):
        model.learn(X, Y, pd.Series(Y, X.index[::-1]))
    assert model.rows_seen == 0


@pytest.mark.parametrize(
    "index", [DAYS, DAYS.to_period(), DAYS.date, pd.MultiIndex.from_arrays([list("abab"), DAYS])]
)
def test_dates_only_in_the_index_are_warned_of_once(learn, index):
    with pytest.warns(UserWarning, match="reset_index"):
        learn(X.set_axis(index), Y)
    learn(X.set_axis(index), Y)
    DAT().learn(X.set_axis(index).assign(day=DAYS), Y)


@pytest.mark.parametrize("form", ["%F", "%FT%T+01:00", "%d.%m.%Y", "%m/%d/%y %H:%M", "%b %d, %Y"])
def test_dates_as_text_are_warned_of_once(learn, form):
    frame = pl.DataFrame({"day": [None, *DAYS.strftime(form)[1:]]})
    with pytest.warns(UserWarning, match="'day' holds dates as text"):
        learn(frame, Y)
    learn(frame, Y)


def test_one_row_with_a_date_as_text_is_warned_of_once():
    model = DAT()
    with pytest.warns(UserWarning, match="'day' holds dates as text"):
        model.learn_one({"day": "2024-01-30"}, 1)
    model.learn_one({"day": "2024-01-31", "new": 1}, 1)


def test_other_text_and_declared_categories_are_not():
    texts = {"version": ["1.2.10"] * 4, "some": ["2024-01-30", "soon"] * 2}
    model = DAT()
    model.learn(pd.DataFrame(texts | {"day": pd.Categorical(DAYS.strftime("%F"))}), Y)
    assert set(model.columns.values()) == {"category"}


@pytest.mark.parametrize(
    "text",
    ["January 2024", "Jan-24", "01/2024", "2024M01", "2024Q1", "Q1 2024", "2024-W05", "31JAN2024"],
)
def test_what_is_a_date_in_a_file_is_not_silently_a_category(text):
    with pytest.warns(UserWarning, match="holds dates as text"):
        DAT().learn_one({"when": text}, 1.0)

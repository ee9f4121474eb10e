import re
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest

import adaptree
from adaptree.cli.app import execute
from adaptree.report import history as recording
from adaptree.report.regions import find_regions, slice_model
from adaptree.report.svg import Axis

HOSTILE = '<script>alert("x")</script>&{style}'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def report(tmp_path):
    def make(columns, *options):
        data, page = tmp_path / "data.parquet", tmp_path / "page.html"
        pl.DataFrame(columns).write_parquet(data)
        line = ["run", data, "--target", len(columns), "--model", "dat", "--report", page, *options]
        assert execute(list(map(str, line))) == 0
        page = Page(page.read_text(encoding="utf-8"))
        assert not any(re.search(r"\b(nan|inf)\b", value) for _, value in page.attributes)
        return page

    return make


def test_the_page_is_whole_and_names_stay_text(report):
    a, b, c = np.random.default_rng(0).normal(size=(3, 500))
    page = report({"noise": c, f"a{HOSTILE}": a, "b": b, f"y{HOSTILE}": 2 * a + np.abs(b)})
    assert page.tags.count("svg") == 5
    assert not {"script", "link", "img"} & set(page.tags)
    assert not {"src", "href"} & {name for name, _ in page.attributes}
    for words in f"per unit of a{HOSTILE}", "per unit of b", "running mean", "90% interval":
        assert words in page.text


@pytest.mark.parametrize(
    ("columns", "options", "heading"),
    [
        ({"x": [1], "y": [2]}, [], "Error over time"),
        ({"x": [1] * 50, "y": [0] * 50}, [], "Which inputs matter"),
        ({"x": [None] * 5, "y": range(5)}, [], "No input has had a value"),
        ({"x": ["a", "b"] * 25, "y": range(50)}, [], "Which inputs matter"),
        ({"x": range(50), "y": np.arange(50) * 1e200}, [], "The learned curve"),
        ({"x": 1e9 + np.arange(50) * 1e-6, "y": range(50)}, [], "The learned curve"),
        ({"y": np.sin(np.arange(200))}, ["--lags", 2], "Regions"),
        ({"k": [HOSTILE] * 50, "x": range(50), "y": range(50)}, ["--key", "k"], HOSTILE),
    ],
)
def test_odd_streams_still_get_a_page(report, columns, options, heading):
    assert heading in report(columns, *options).text


def test_history_is_bounded_and_does_not_depend_on_the_batches():
    y = np.arange(30_000.0)
    errors = np.stack([np.full_like(y, 2), y, -y])
    whole, cut = recording.History(0.9), recording.History(0.9)
    whole.record(y, y, (y, y), errors)
    for rows in np.array_split(np.arange(len(y)), 37):
        cut.record(y[rows], y[rows], (y[rows], y[rows]), errors[:, rows])
    for history in whole, cut:
        ends, curves = history.error_curves()
        assert len(ends) <= recording.MAX_STRETCHES
        assert (ends[-1], set(curves[0])) == (30_000, {2})
        assert curves[1, -1] == pytest.approx(np.sqrt(np.mean(y[ends[-2] :] ** 2)))
        assert np.array_equal(history.sampled[0], y[::32])
        assert np.array_equal(history.latest[0], y[-recording.LATEST_ROWS :])


def test_regions_find_the_two_planes_of_a_fold():
    X = np.random.default_rng(0).normal(size=(20_000, 2))
    model = adaptree.DAT()
    model.learn(X, 3 * np.abs(X[:, 0]) + X[:, 1])
    view = slice_model(model, [0, 1])
    regions = find_regions(view)
    left, right = regions.slopes[regions.of_cell[32, [5, -5]]]
    assert len(regions.slopes) <= 3
    assert [*left, *right] == pytest.approx([-3, 1, 3, 1], abs=0.3)


def test_ticks_are_round():
    assert Axis("", -0.1, 23).ticks() == [0, 5, 10, 15, 20]
    assert Axis("", 3, 150, log=True).ticks() == [5, 10, 20, 50, 100]

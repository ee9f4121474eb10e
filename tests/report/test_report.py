import re
from html.parser import HTMLParser
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

import adaptree
from adaptree.cli.app import execute
from adaptree.evaluation.runner import Outcome
from adaptree.report import history as recording
from adaptree.report import run as figures
from adaptree.report.drawing import Axis, TimeAxis
from adaptree.report.regions import find_regions, slice_model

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


def recorded(y, cuts):
    """The history of these targets, an hour apart, when they come in so many batches."""
    history = recording.History()
    for rows in np.array_split(np.arange(len(y)), cuts):
        part = y[rows]
        chunk = SimpleNamespace(numbers=rows + 1, times=3600.0 * rows, y=part)
        interval, scored = np.column_stack([part - 1, part + 1]), ~np.isnan(part)
        errors = np.stack([np.full_like(part, 2), part, -part])[:, scored]
        history.record(Outcome(chunk, part, interval, interval[:, :0], scored, errors, False))
    return history


def test_history_is_bounded_and_does_not_depend_on_the_batches():
    y = np.arange(90_000.0)
    y[1:-1:3] = np.nan
    whole, cut = recorded(y, 1), recorded(y, 37)
    for history in whole, cut:
        ends, curves = history.error_curves()
        assert curves.shape[1] <= recording.MAX_STRETCHES
        assert (ends["number"][-1], ends["time"][-1]) == (90_000, 3600 * 89_999)
        assert set(curves[0]) == {2}
        last_stretch = y[int(ends["number"][-2]) :]
        assert curves[1, -1] == pytest.approx(np.sqrt(np.nanmean(last_stretch**2)))
        assert np.array_equal(history.latest["truth"], y[-recording.LATEST_ROWS :], equal_nan=True)
        assert len(history.sample.columns()["truth"]) == recording.SAMPLED_ROWS
    assert np.array_equal(whole.sample.columns()["truth"], cut.sample.columns()["truth"])


@pytest.mark.parametrize("rows", [4800, 9600, 40_000])
def test_the_scatter_shows_every_hour_of_the_day(rows):
    hours = recorded(np.arange(rows) % 24.0, 5).sample.columns(1200)["truth"]
    assert np.bincount(hours.astype(int), minlength=24).min() >= 25


def test_coverage_is_shown_by_size_of_prediction():
    history = recording.History()
    predictions = np.arange(500.0)
    y = predictions + 5 * (predictions >= 450) - 5 * (predictions < 25)
    chunk = SimpleNamespace(numbers=np.arange(1, 501), times=y * np.nan, y=y)
    interval = np.column_stack([predictions - 1, predictions + 2])
    history.record(
        Outcome(chunk, predictions, interval, interval[:, :0], y == y, y[None][[0] * 3], False)
    )
    text = Page(figures.coverage_by_size(history, "y")).text
    assert "0.000 to 99.003.00025.0%75.0%0.0%" in text
    assert "400.0 to 499.03.0000.0%50.0%50.0%" in text


@pytest.mark.parametrize("options", [[], ["--ignore", "time"], ["--holdout", 0.2]])
def test_the_axis_is_the_time_where_there_is_one(report, options):
    time = np.datetime64("2024-01-01", "us") + np.arange(3000) * np.timedelta64(1, "h")
    columns = {"time": time, "x": np.arange(3000) % 7, "y": np.arange(3000) % 24}
    page = report(columns, *options)
    assert all(label in page.text for label in ("2024-03", "2024-05-01"))
    assert ("held out" in page.text) == ("--holdout" in options)
    assert "row of the file" in report(columns | {"time": time[::-1].copy()}, *options).text


def test_rows_are_numbered_as_in_the_file(report):
    page = report({"x": range(5000), "y": [None] * 4800 + [1.0, 2.0] * 100})
    assert all(label in page.text for label in ("row of the file", "4,850", "5,000"))


@pytest.mark.parametrize(
    ("low", "high", "labels"),
    [
        ("1993-05-01", "2021-01-01", ["1995", "2000", "2005", "2010", "2015", "2020"]),
        ("2024-02-10", "2025-01-05", [f"2024-{m:02}" for m in (3, 5, 7, 9, 11)] + ["2025-01"]),
        (
            "2024-02-10T05",
            "2024-02-10T07:10",
            [f"2024-02-10 0{t}" for t in ("5:00", "5:30", "6:00", "6:30", "7:00")],
        ),
    ],
)
def test_ticks_in_time_are_round(low, high, labels):
    axis = TimeAxis("", *np.array([low, high], "M8[s]").astype(np.int64))
    assert axis.labels(axis.ticks()) == labels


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

"""The rules for ids, delays, scores and limits."""

import datetime as dt
import math
import subprocess
import sys
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import adaptree
from adaptree import Live
from adaptree.evaluation.late_labels import DelayTracker
from adaptree.live import scores, stream
from tests.live.streams import by_hand, play, untidy_calls
from tests.models import curved, fingerprint

DAT = adaptree.DAT


@pytest.fixture
def live(store):
    with Live(store, DAT(bounds=(0, 100))) as live:
        yield live


def everything(live):
    return live.status(), fingerprint(live.model)


@pytest.mark.parametrize(
    "new",
    [
        adaptree.Forest,
        DAT,
        lambda: adaptree.PerKey(DAT()),
        lambda: adaptree.Delayed(DAT(), delay=3),
    ],
    ids=["forest", "dat", "per-key", "delayed"],
)
def test_it_predicts_and_learns_as_the_model_would_by_hand(new, store):
    model = new()
    calls = list(untidy_calls(300, keyed=isinstance(model, adaptree.PerKey)))
    with Live(store, model) as live:
        given = [answer[0] for answer in play(live, calls) if isinstance(answer, tuple)]
        assert model.rows_seen == 0
        assert given == by_hand(model, calls)
        assert fingerprint(live.model) == fingerprint(model)


@pytest.mark.slow
def test_it_holds_any_model(make, store):
    (X, y), model = curved(40), make()
    model.learn(X[:20], y[:20])
    with Live(store, model) as live:
        for row in range(20, 40):
            assert live.predict(X[row], id=row).prediction == model.predict_one(X[row])
            live.label(row, y[row])
            model.learn_one(X[row], y[row])
    with Live(store) as live:
        assert fingerprint(live.model) == fingerprint(model)


def test_a_repeat_changes_nothing_and_gets_the_first_answer(live):
    first = live.predict({"x": 1.0}, id="a")
    assert live.learn({"x": 2.0, "later": 1.0}, 5.0, id=17)
    before = everything(live)
    assert live.predict({"x": 1, "later": None}, id="a") == first != live.predict({"x": 1.0})
    assert not live.learn({"x": 2.0}, 6.0, id="17")
    assert not live.label(17, 6.0)
    assert everything(live) == before

    assert live.label("a", 3.0)
    before = everything(live)
    assert not live.label("a", 4.0)
    assert not live.learn({"x": 1.0}, 3.0, id="a")
    assert live.predict({"x": 1.0}, id="a") == first
    assert live.predict({"x": 2.0}, id=17) == live.predict({"x": 2.0})
    assert everything(live) == before


def test_another_row_under_a_used_id_is_refused(live):
    live.predict({"x": 1.0}, id="a")
    for _ in "waiting", "learned":
        for x, coverage in ({"x": 2.0}, 0.9), ({"x": 1.0}, 0.5), ({"x": 1.0, "z": 1.0}, 0.9):
            with pytest.raises(ValueError, match="'a' was given before"):
                live.predict(x, id="a", coverage=coverage)
        live.label("a", 1.0)
    assert live.status()["columns"] == {"x": "number"}


def test_learning_a_row_that_waits_is_its_label(live):
    live.predict({"x": 1.0}, id="a")
    assert live.learn({"x": 1.0}, 3.0, id="a")
    assert not live.label("a", 3.0)
    assert [live.status()[name] for name in ("learned", "waiting", "scored")] == [1, 0, 1]


def test_rows_expire_and_are_counted_and_ids_are_forgotten(store, clock):
    with Live(store, DAT(), expire="1h") as live:
        for id in "abc":
            live.predict([1.0], id=id)
            clock.now += 1000
        live.label("a", 1.0)
    clock.now += 1700
    with Live(store) as live:  # It remembers the hour.
        with pytest.raises(KeyError, match=r"^the id 'b' is unknown, or its row has expired$"):
            live.label("b", 1.0)
        assert [live.status()[name] for name in ("learned", "waiting", "expired")] == [1, 1, 1]
        assert not live.label("a", 1.0)
        clock.now += 2000
        assert [live.status()[name] for name in ("waiting", "expired")] == [0, 2]
        with pytest.raises(KeyError):
            live.label("a", 1.0)


@pytest.mark.parametrize("error", [-1e8, 1e8])
def test_setting_the_clock_neither_hastens_nor_stops_expiry(error, store, clock):
    with Live(store, DAT(), expire="1h") as live:
        live.predict([1.0], id="before")
        live.learn([1.0], 1.0, id="learned")
        clock.error = error
        live.predict([1.0], id="during")
        assert not live.learn([1.0], 1.0, id="learned")
        clock.error = 0
        live.predict([1.0], id="after")
        assert live.status()["waiting"] == 3
        clock.now += 3601
        assert live.status()["expired"] == 3


def test_rows_still_expire_after_an_opening_with_the_clock_ahead(store, clock):
    clock.error = 1e8
    with Live(store, DAT(), expire="1h") as live:
        live.predict([1.0], id="ahead")
    clock.error = 0
    with Live(store) as live:
        live.predict([1.0], id="after")
        assert live.status()["waiting"] == 2
        clock.now += 3601
        assert live.status()["expired"] == 2


def test_a_forecaster_predicts_for_the_date_that_is_asked_for(store):
    model, days = adaptree.Forecaster(3), np.datetime64("2025-01-01") + np.arange(60)
    model.learn(None, np.arange(57) % 7, time=days[:57])
    with Live(store, model) as live:
        assert live.predict({"day": days[59]}).prediction == model.forecast().prediction[2]
        assert live.status()["columns"] == {}


def test_only_the_latest_ids_are_remembered(live, monkeypatch):
    monkeypatch.setattr(stream, "REMEMBERED_IDS", 3)
    for id in range(5):
        live.learn([1.0], 1.0, id=id)
    assert [live.learn([1.0], 1.0, id=id) for id in (4, 3, 2, 1)] == [False, False, False, True]


@pytest.mark.parametrize("expire", [5400, "90m", "1.5h", dt.timedelta(minutes=90)])
def test_an_expiry_has_several_spellings(expire):
    assert stream.check_limits(expire) == {"expire": 5400}


@pytest.mark.parametrize(
    "options",
    [{"expire": "7"}, {"expire": 0}, {"expire": math.nan}, {"max_waiting": -1}, {"model": "dat"}],
)
def test_a_bad_option_makes_no_store(options, store):
    with pytest.raises(ValueError, match=next(iter(options))):
        Live(store, **options)
    assert not store.exists()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda live: live.predict({"x": "text"}, id="b"), "column 'x': it has held numbers"),
        (lambda live: live.predict({"x": math.inf}, id="b"), "column 'x': infinity"),
        (lambda live: live.predict([1.0], id="b"), "by name"),
        (lambda live: live.predict({"x": 1}, id="b", coverage=90), "coverage must be"),
        (lambda live: live.predict({"x": 1}, id="b", key="k"), "no PerKey"),
        (lambda live: live.predict({"x": 1}, id="b" * 257), "at most 256"),
        (lambda live: live.predict({"x": 1}, id="\ud800"), "valid Unicode"),
        (lambda live: live.predict({"x": 1}, id=1.5), "text or a whole number"),
        (lambda live: live.predict({"x" * 257: 1}, id="b"), "at most 256"),
        (lambda live: live.label("a", math.nan), "the target is missing"),
        (lambda live: live.label("a", 1.0, w=-1), "the weight must be"),
        (lambda live: live.label("a", 101.0), "^the target is 101.0, above"),
        (lambda live: live.learn({"new": 1}, -1.0, id="b"), "below its bound"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(call, message, live):
    live.predict({"x": 1.0}, id="a")
    before = everything(live)
    with pytest.raises(ValueError, match=message):
        call(live)
    assert everything(live) == before
    assert live.label("a", 1.0)
    assert live.learn({"x": 1.0}, 1.0, id="b")


def test_limits_refuse_and_can_be_raised(store):
    def each_limit(live):
        yield "max_waiting=1", lambda: live.predict({"a": 1}, id=2, key="k")
        yield "max_new_columns=2", lambda: live.learn({"c": 1}, 1.0, key="k")
        yield "max_keys=1", lambda: live.learn({"a": 1}, 1.0, key="l")

    with Live(store, adaptree.PerKey(DAT(), max_keys=1), max_waiting=1, max_new_columns=2) as live:
        live.learn({"a": 1}, 1.0, key="k")
        live.predict({"b": 1}, id=1, key="k")
        live.predict({"b": 1}, id=1, key="k")
    with Live(store) as live:
        for limit, call in each_limit(live):
            with pytest.raises(ValueError, match=limit):
                call()
        with pytest.raises(ValueError, match="the key is missing"):
            live.predict({"a": 1})
    with Live(store, max_waiting=2, max_new_columns=3, max_keys=2) as live:
        for _, call in each_limit(live):
            call()
        assert live.status()["keys"] == live.status()["waiting"] == 2


@pytest.mark.parametrize(
    "new",
    [
        lambda: adaptree.Lagged(DAT()),
        lambda: adaptree.Forecaster(3),
        lambda: adaptree.PerKey(adaptree.Lagged(DAT())),
    ],
    ids=["lagged", "forecaster", "per-key"],
)
def test_a_signal_takes_its_rows_in_order_and_no_ids(new, store):
    model = new()
    key = {"key": "k"} if isinstance(model, adaptree.PerKey) else {}
    with Live(store, model) as live:
        for y in np.sin(np.arange(40)):
            assert live.predict(**key).prediction == model.predict_one(*key.values())
            live.learn(None, y, **key)
            model.learn_one(*key.values(), None, y)
        for call in lambda: live.predict(id=1, **key), lambda: live.label(1, 1.0):
            with pytest.raises(ValueError, match="needs its rows in order"):
                call()


def test_the_delay_leaves_out_labels_that_never_come_and_other_keys():
    tracker, queues = DelayTracker(), {"slow": deque(), "quick": deque()}
    for row in range(6000):
        for key, rows_late in ("slow", 40), ("quick", 4):
            queues[key].append((row, tracker.learned(key)))
            if len(queues[key]) > rows_late and (due := queues[key].popleft())[0] % 2:
                tracker.record(due[1], key)
    tracker = DelayTracker(tracker.state())
    assert [tracker.delay(key) for key in ("slow", "quick", "new")] == [20, 2, 0]


def with_half_the_labels_late(store, model, seed):
    """The targets, each row's answer, the running mean of its time, and the status at the end."""
    random, (X, y) = np.random.default_rng(seed), curved(5000, seed=seed)
    y += 0.2 * np.convolve(random.normal(size=5000), 0.95 ** np.arange(200))[:5000]
    answers, means, labelled = {}, {}, []
    model.learn(X[:2000], y[:2000])
    with Live(store, model) as live:
        for row in range(2000, 5000):
            answers[row] = live.predict(X[row], id=row)
            means[row] = y[labelled].mean() if labelled else math.nan
            if (due := row - 40) in answers and random.random() < 0.5:
                live.label(due, y[due])
                labelled.append(due)
        columns = np.transpose([(y[row], *answers[row], means[row]) for row in labelled])
        return columns, live.status()


@pytest.mark.slow
@pytest.mark.parametrize("new", [adaptree.Forest, DAT])
def test_scores_are_of_the_answers_given_and_intervals_hold(new, tmp_path):
    coverages = []
    for seed in range(4):
        columns, status = with_half_the_labels_late(tmp_path / f"{seed}.live", new(), seed)
        y, prediction, lower, upper, means = columns[:, -1000:]
        assert status["rmse"] == pytest.approx(np.sqrt(np.mean((y - prediction) ** 2)))
        assert status["mae"] == pytest.approx(np.mean(abs(y - prediction)))
        assert status["running_mean_rmse"] == pytest.approx(np.sqrt(np.mean((y - means) ** 2)))
        assert np.isfinite(upper - lower).all()
        assert status["coverage"] == np.mean((lower <= y) & (y <= upper))
        assert 18 <= status["delay"] <= 22
        assert status["waiting"] == 3000 - columns.shape[1]
        assert 0.85 < status["coverage"] < 0.95
        coverages.append(status["coverage"])
    assert 0.87 < np.mean(coverages) < 0.93


def test_wild_targets_leave_the_scores_finite(store):
    with Live(store, DAT()) as live:
        for id, y in enumerate([1.7e308, -1.7e308] * 20):
            live.predict([1.0], id=id)
            live.label(id, y)
        assert all(math.isfinite(live.status()[name]) for name in ("rmse", "running_mean_rmse"))


def test_the_history_stays_short_and_in_the_end_drops_its_start():
    kept, records = scores.Scores(), np.ones((1000, 10))
    for day in range(200):
        records[:, -1] = day * 86_400
        kept.record(records, [None] * 1000)
        history = kept.history()
        assert len(history) <= scores.MOST_POINTS
        assert day > 30 or sum(point["rows"] for point in history) == kept.scored
    assert 30 <= (history[-1]["time"] - history[0]["time"]) / 86_400 <= 62


def test_threads_may_share_it(live):
    def work(_):
        return sum(live.learn([float(id)], 1.0, id=id) for id in range(50))

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(work, range(4))) == live.model.rows_seen == 50


def test_its_model_is_a_copy_and_a_closed_store_says_so(live):
    live.model.learn_one([1.0], 1.0)
    assert live.model.rows_seen == 0
    live.close()
    with pytest.raises(ValueError, match="is closed"):
        live.predict([1.0])


@pytest.mark.slow
def test_it_needs_no_extra_and_the_command_names_its_own(tmp_path):
    code = """
import sys
sys.modules.update(dict.fromkeys(["fastapi", "starlette", "uvicorn", "polars"]))
import adaptree
from adaptree.cli.app import execute
with adaptree.Live("store", adaptree.DAT()) as live:
    print(live.learn([1.0], 1.0))
execute(["serve", "store"])
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "True\n", done.stderr
    assert 'pip install ".[serve]"' in done.stderr

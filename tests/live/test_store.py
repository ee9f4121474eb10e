"""What survives a crash, a full disk, a second writer and a later release."""

import contextlib
import errno
import gzip
import json
import os
import signal
import sqlite3
import subprocess
import sys

import numpy as np
import pytest

import adaptree
from adaptree import Live
from adaptree.live import state
from adaptree.live import store as stores
from benchmarks.live import killed_under_load
from tests.live import record
from tests.live.streams import by_hand, crash, play, untidy_calls
from tests.models import curved, fingerprint

DAT = adaptree.DAT
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


@pytest.fixture
def frequent_snapshots(monkeypatch):
    monkeypatch.setattr(state, "JOURNAL_ROWS", 30)
    monkeypatch.setattr(state, "JOURNAL_ROWS_PER_KEY", 4)
    monkeypatch.setattr(state, "REPLAY_ROWS", 13)


def python(code, *arguments, **options):
    command = [sys.executable, "-c", f"import os, sys, adaptree\n{code}", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options)


def query(path, text):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        return db.execute(text).fetchall()


@posix
@pytest.mark.usefixtures("frequent_snapshots")
@pytest.mark.parametrize(
    "new",
    [adaptree.Forest, lambda: adaptree.PerKey(DAT()), lambda: adaptree.Delayed(DAT(), delay=3)],
    ids=["forest", "per-key", "delayed"],
)
def test_crashes_change_no_bit(new, store, tmp_path):
    calls = list(untidy_calls(300, keyed=isinstance(new(), adaptree.PerKey)))
    with Live(tmp_path / "steady", new()) as steady:
        expected = play(steady, calls), steady.status(), fingerprint(steady.model)
    answers = []
    for start in range(0, len(calls), 47):
        live = Live(store, new())
        answers += play(live, calls[start : start + 47])
        crash(live, store)
    with Live(store) as live:
        assert (answers, live.status(), fingerprint(live.model)) == expected


@posix
@pytest.mark.parametrize(
    "new",
    [lambda: adaptree.Lagged(DAT()), lambda: adaptree.Forecaster(3)],
    ids=["lags", "forecast"],
)
def test_a_signal_is_replayed_bit_for_bit(new, store):
    live = Live(store, new())
    for row in range(150):
        x = {"a": row % 3} | ({"b": row % 5} if row > 70 else {})
        live.learn(x, np.sin(row), w=float(row % 11 > 0))
    expected = fingerprint(live.model)
    crash(live, store)
    with Live(store) as live:
        assert fingerprint(live.model) == expected


@posix
def test_a_forecasters_rows_may_come_with_a_date_or_without(store):
    model, days = adaptree.Forecaster(3), np.datetime64("2025-01-01") + np.arange(60)
    model.learn(None, np.arange(30) % 7, time=days[:30])
    live = Live(store, model)
    for row in range(30, 60):
        x = {"day": days[row]} if row % 4 == 0 else {}
        assert live.predict(x).prediction == model.predict_one(x)
        live.learn(x, row % 7)
        model.learn_one(x, row % 7)
    crash(live, store)
    with Live(store) as live:
        assert fingerprint(live.model) == fingerprint(model)


@posix
@pytest.mark.usefixtures("frequent_snapshots")
@pytest.mark.parametrize("keyed", [False, True])
def test_the_journal_stays_short_and_closing_empties_it(keyed, store):
    live = Live(store, adaptree.PerKey(DAT()) if keyed else DAT())
    for row in range(400):
        live.learn([row], row, key=(row % 5 if row else "once") if keyed else None)
    crash(live, store)
    assert 0 < query(store, "SELECT count(*) FROM journal")[0][0] <= 65
    Live(store).close()
    assert query(store, "SELECT count(*) FROM journal") == [(0,)]
    assert [file.name for file in store.parent.iterdir()] == [store.name]


@posix
@pytest.mark.slow
def test_sigkill_loses_nothing_that_returned(store):
    code = """
from tests.models import curved
live = adaptree.Live(sys.argv[1], adaptree.DAT())
for row, (x, y) in enumerate(zip(*curved(100_000))):
    live.learn(x, y, id=row)
    print(row, flush=True)
"""
    with python(code, store, cwd=record.FOLDER.parents[2]) as process:
        for _ in range(300):
            process.stdout.readline()
        process.kill()
        acknowledged = 300 + len(process.stdout.readlines())
    assert process.returncode == -signal.SIGKILL
    with Live(store) as live:
        learned, model, (X, y) = live.status()["learned"], DAT(), curved(100_000)
        assert learned in (acknowledged, acknowledged + 1)
        model.learn(X[:learned], y[:learned])
        assert fingerprint(live.model) == fingerprint(model)


@posix
@pytest.mark.slow
def test_a_service_that_is_killed_under_load_loses_and_doubles_nothing(tmp_path):
    found = killed_under_load(tmp_path, adaptree.Forest(), kills=5, journal_rows=200)
    assert found.pop("Kills") == 5
    assert found.pop("Rows acknowledged") > 0
    assert found == dict.fromkeys(found, 0)


def test_each_commit_is_flushed_to_the_disk(store):
    with Live(store, DAT()) as live:
        db = live._stream._store._db
        assert db.execute("PRAGMA synchronous").fetchone() == (2,)  # FULL
        live.learn([1.0], 1.0)
        assert not db.in_transaction


def test_a_full_disk_gives_an_error_and_loses_nothing(store):
    calls, model = list(untidy_calls(400)), DAT()
    with Live(store, model) as live:
        db = live._stream._store._db
        db.execute("PRAGMA max_page_count = 1")  # It then stays at the size that it has.
        done = iter(range(len(calls)))
        with pytest.raises(OSError, match="disk is full") as failure:  # noqa: PT012
            for place in done:
                play(live, [calls[place]])
        assert failure.value.errno == errno.ENOSPC
        by_hand(model, calls[:place])
        assert fingerprint(live.model) == fingerprint(model)
        assert live.predict({"price": 1.0}).prediction == model.predict_one({"price": 1.0})
        assert live.status()["learned"] == model.rows_seen

        db.execute("PRAGMA max_page_count = 1000000")
        play(live, calls[place:])
        by_hand(model := DAT(), calls)
        assert fingerprint(live.model) == fingerprint(model)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
@pytest.mark.slow
def test_a_service_outlasts_a_disk_that_takes_no_more(serve, store):
    import resource

    process, client = serve()
    X, y = curved(20_000)
    rows = [{"features": x, "target": t} for x, t in zip(X.tolist(), y.tolist(), strict=True)]
    lists = [rows[start : start + 100] for start in range(0, len(rows), 100)]
    unlimited = resource.RLIM_INFINITY
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (400_000, unlimited))
    taken = []
    for body in lists[:-1]:
        reply = client.post("/learn", json=body)
        assert reply.status_code in (200, 507)
        taken += body * (reply.status_code == 200)
    assert reply.status_code == 507
    assert client.get("/status").json()["learned"] == len(taken) > 0
    assert client.post("/predict", json={"features": [0, 0, 0]}).status_code == 200

    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    assert client.post("/learn", json=lists[-1]).status_code == 200
    process.kill()
    process.wait()
    model, taken = DAT(), taken + lists[-1]
    model.learn([row["features"] for row in taken], [row["target"] for row in taken])
    with Live(store) as live:
        assert fingerprint(live.model) == fingerprint(model)


def test_an_interrupt_before_the_commit_is_undone_in_memory_too(store, monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    with Live(store, DAT()) as live:
        live.predict({"x": 1.0}, id="a")
        before = live.status(), fingerprint(live.model)
        with monkeypatch.context() as patch:
            patch.setattr(stores.Store, "commit", interrupt)
            with pytest.raises(KeyboardInterrupt):
                live.label("a", 1.0)
        assert (live.status(), fingerprint(live.model)) == before
        assert live.label("a", 1.0)


@pytest.mark.usefixtures("frequent_snapshots")
def test_a_snapshot_that_fails_only_warns(store, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "the disk is full", "shop.live")

    live = Live(store, DAT())
    monkeypatch.setattr(stores.Store, "trim_journal", fail)
    with pytest.warns(UserWarning, match="keeps its journal"), live:  # noqa: PT031
        assert all(live.learn([row], row) for row in range(50))
        expected = fingerprint(live.model)
    monkeypatch.undo()
    with Live(store) as live:
        assert fingerprint(live.model) == expected


@pytest.mark.slow
def test_a_second_writer_is_refused_until_the_first_has_gone(store):
    Live(store, DAT()).close()
    with Live(store) as live:
        with pytest.raises(OSError, match="one store has one writer"):
            Live(store)
        with python("adaptree.Live(sys.argv[1])", store, stderr=subprocess.STDOUT) as other:
            assert "one store has one writer" in other.stdout.read()
        live.learn([1.0], 1.0)
    with Live(store) as live:
        assert live.status()["learned"] == 1


@posix
@pytest.mark.slow
def test_a_forked_process_is_refused_and_does_no_harm(store):
    code = """
with adaptree.Live(sys.argv[1], adaptree.DAT()) as live:
    live.learn([1.0], 1.0)
    if not os.fork():
        try:
            live.learn([1.0], 1.0)
        except RuntimeError as error:
            sys.exit(print(error))
    os.wait()
    live.learn([1.0], 1.0)
    os._exit(0)
"""
    with python(code, store) as process:
        assert "one store has one writer" in process.stdout.read()
    with Live(store) as live:
        assert live.status()["learned"] == 2


def test_what_is_no_store_of_this_release_is_refused_and_left_as_it_is(tmp_path):
    DAT().save(tmp_path / "model")
    query(tmp_path / "other", "CREATE TABLE orders (id)")
    for name in "newer", "short":
        Live(tmp_path / name, DAT()).close()
    query(tmp_path / "newer", f"PRAGMA user_version = {stores.VERSION + 1}")
    os.truncate(tmp_path / "short", 20_000)
    problems = {"model": "not a store", "other": "not a store", "newer": "upgrade", "short": "cut"}
    for name, problem in problems.items():
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match=problem):
            Live(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    with pytest.raises(FileNotFoundError):
        Live(tmp_path / "nowhere" / "store")


def test_a_store_goes_on_with_its_own_model_and_warns_of_another(store):
    Live(store, DAT()).close()
    with (
        pytest.warns(UserWarning, match="which is another: DAT"),
        Live(store, DAT(depth=1)) as live,
    ):
        assert live.model.options == DAT().options


@posix
def test_a_row_that_a_later_release_refuses_does_not_keep_the_store_shut(store):
    live = Live(store, DAT())
    for y in 1.0, 500.0, 2.0:
        live.learn([y], y)
    crash(live, store)
    stricter = fingerprint(DAT(bounds=(0, 10))).hex()
    query(store, f"UPDATE snapshots SET data = x'{stricter}' WHERE name = 'null'")
    with pytest.warns(UserWarning, match="left out, since the target is 500"), Live(store) as live:
        assert live.model.rows_seen == 2


@pytest.mark.parametrize("version", range(1, stores.VERSION + 1))
def test_a_recorded_store_opens_whole_and_goes_on(version, store):
    store.write_bytes(gzip.decompress((record.FOLDER / f"version-{version}.gz").read_bytes()))
    expected = json.loads((record.FOLDER / f"version-{version}.json").read_text())
    assert query(store, "SELECT count(*) FROM journal") > [(0,)]
    with Live(store) as live:
        status = live.status()
        assert status.pop("columns") == expected["status"].pop("columns")
        assert {name: status[name] for name in expected["status"]} == pytest.approx(
            expected["status"]
        )
        assert {str(key): model.rows_seen for key, model in live.model.items()} == expected["rows"]
        for name, arguments, options in record.CALLS:
            if name == "predict":
                answer = live.predict(*arguments, **options)
                assert list(answer) == expected["answers"][options["id"]]
        # The journal's rows are learned by this release's rules, so only the rest is exact.
        assert live.predict(*record.PROBE, key="saved")[0] == pytest.approx(expected["probe"])
        labelled = sum(live.label(id, 1.0) for id in expected["answers"])
        assert labelled == status["waiting"] > 0

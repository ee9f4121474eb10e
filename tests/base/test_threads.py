"""Many rows are predicted on several threads, with the bits of one."""

import multiprocessing
import os
import threading
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from adaptree import Delayed, Forest, Lagged, LinearFilter, PerKey
from adaptree.base import estimator
from adaptree.base.threads import ROWS_PER_THREAD, cpu_quota, usable_cores
from adaptree.engine.state import Engine
from adaptree.errors import DivergenceError
from tests.inputs.test_inputs import mixed_rows
from tests.models import curved, fingerprint

ROWS = 4 * ROWS_PER_THREAD + 5


@pytest.fixture
def threads(monkeypatch):
    """Those that ran a kernel. The machine is said to have three cores."""
    found, run = set(), Engine.run
    monkeypatch.setattr(estimator, "usable_cores", lambda: 3)
    monkeypatch.setattr(Engine, "run", lambda *a: found.add(threading.get_ident()) or run(*a))
    return found


def in_short_calls(predict, X, delays):
    starts = range(0, len(X), 1000)
    return np.concatenate([predict(X[i : i + 1000], delay=delays[i : i + 1000]) for i in starts])


def test_every_model_gives_the_same_bits_and_stays_as_it_was(make, threads):
    (X, y), model, delays = curved(ROWS), make(), np.arange(ROWS) % 50
    X[::7, 1] = np.nan
    model.learn(X[:1000], y[:1000])
    before = fingerprint(model)
    assert_array_equal(model.predict(X, delay=delays), in_short_calls(model.predict, X, delays))
    assert fingerprint(model) == before


@pytest.mark.parametrize("model", [Forest(), Delayed(delay=5)], ids=repr)
def test_so_do_quantiles_of_text_and_dates(model, threads):
    (rows, y), delays = mixed_rows(600), np.arange(ROWS) % 50
    model.learn(rows, y)
    rows = [rows[place % 600] for place in range(ROWS)]

    def predict(X, delay):
        return model.predict_quantiles(X, [0.1, 0.8], delay=delay)

    assert_array_equal(predict(rows, delays), in_short_calls(predict, rows, delays))
    assert len(threads) > 1


def test_a_fleet_keeps_to_its_own_number_of_threads(threads):
    (X, y), fleet = curved(ROWS), PerKey(threads=1)
    fleet.learn([1] * 100, X[:100], y[:100])
    fleet.predict([1] * ROWS, X)
    assert len(threads) == 1


def test_the_first_faulty_row_is_named(threads):
    (X, y), model = curved(ROWS), LinearFilter(scale=False)
    model.learn(X[:100], 1e10 * y[:100])
    X[[ROWS_PER_THREAD + 3, 3 * ROWS_PER_THREAD]] = 1e149
    with pytest.raises(DivergenceError) as caught:
        model.predict(X)
    assert caught.value.row == ROWS_PER_THREAD + 3


def test_a_new_model_does_not_wait_for_its_own_lock(threads):
    found = []

    def predict():
        found.extend(LinearFilter().predict(np.zeros((ROWS, 2)))[-1] for _ in range(20))

    LinearFilter().predict_one([])  # Compiled first, since that takes long.
    (thread := threading.Thread(target=predict, daemon=True)).start()
    thread.join(60)
    assert found == [0] * 20


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_gets_whole_models_from_busy_threads():
    (X, y), stop = curved(8000), threading.Event()
    plain, fleet, keys = LinearFilter(), PerKey(Lagged(LinearFilter())), np.arange(8000) % 4
    jobs = [lambda: plain.learn(X, y), lambda: fleet.learn(keys, X, y)]

    def keep_busy(job):
        while not stop.is_set():
            job()

    def in_child():
        for job in jobs:
            job()
        assert plain.rows_seen % len(y) == fleet.rows_seen % len(y) == 0

    in_child()
    busy = [threading.Thread(target=keep_busy, args=[job]) for job in jobs]
    for thread in busy:
        thread.start()
    try:
        for _ in range(5):
            (child := multiprocessing.get_context("fork").Process(target=in_child)).start()
            child.join(20)
            child.kill()
            assert child.exitcode == 0
    finally:
        stop.set()
        for thread in busy:
            thread.join()


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({}, np.inf),
        ({"cpu.max": "max 100000\n"}, np.inf),
        ({"cpu.max": "150000 100000\n"}, 1.5),
        ({"pod/cpu.max": "50000 100000\n", "pod/job/cpu.max": "400000 100000\n"}, 0.5),
        ({"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, np.inf),
    ],
)
def test_a_containers_quota_limits_the_threads(files, quota, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": "1:cpu:/\n0::/pod/job\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr("adaptree.base.threads.cpu_quota", partial(cpu_quota, tmp_path))
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 64)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    assert usable_cores() == min(np.ceil(quota), 64)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "64")
    assert usable_cores() == 64

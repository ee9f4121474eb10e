import os
import re
import signal
import threading
import warnings
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import adaptree
from adaptree.base.threads import share
from adaptree.evaluation import forecasts
from adaptree.evaluation.processes import helper_processes

FORECAST = "forecast sales.csv --target sales --horizon 3 --key shop"
DAYS = pd.date_range("2024-01-01", periods=60)


def write(keys, change=lambda rows: rows):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"day": np.tile(DAYS, len(keys)), "shop": np.repeat(keys, len(DAYS))})
    rows["customers"] = random.integers(50, 150, len(rows))
    rows["sales"] = 5.0 * rows["customers"] + 100 * rows["day"].dt.day_of_week
    (rows := change(rows)).to_csv("sales.csv", index=False)
    return rows


def test_one_keys_blank_changes_no_other_keys_forecast(cli):
    write(["north", "south"])
    expected = cli(FORECAST).csv().filter(key="north")
    write(["north", "south"], lambda rows: rows.assign(sales=rows["sales"][:-1]))
    result = cli(FORECAST)
    assert result.csv().filter(key="north").equals(expected)
    assert "'customers' is used only for south" in result.err


def test_odd_keys_are_named(cli):
    def change(rows):
        is_cut = (rows["shop"] == "gone") & (rows["day"] > "2024-02-10")
        return rows[~is_cut & ((rows["shop"] != "slow") | (rows["day"].dt.day_of_week == 3))]

    write(["New York", "newyork", "gone", "slow"], change)
    result = cli(FORECAST, "--report", "out.html")
    for text in "2024-02-29, but not for gone", "1 day, but not for slow (1 week)":
        assert text in result.err
        assert text in Path("out.html").read_text("utf-8")
    assert "'New York' and 'newyork'" in result.err
    write(["a", "b"])
    assert "Warning" not in cli(FORECAST).err


def test_a_key_of_several_columns(cli):
    pairs = [("a", "b,c"), ("a,b", "c"), ('"a', "7")]
    rows = write([0, 1, 2])
    expected = cli(FORECAST).csv()
    rows[["shop", "item"]] = [pairs[key] for key in rows["shop"]]
    rows.to_csv("sales.csv", index=False)
    result = cli(f"{FORECAST},item --save model")
    assert result.csv().columns[4:] == ["key", "day", "shop", "item"]
    for key, (shop, item) in enumerate(pairs):
        found = result.csv().filter(shop=shop, item=item)["prediction"]
        assert found.equals(expected.filter(key=key)["prediction"])
    assert cli("forecast sales.csv --resume model --continue").out == result.out
    assert "keys are of shop, item" in cli(f"{FORECAST} --resume model").refusal()
    assert cli("run sales.csv --target sales --key shop,item --json").json()["keys"] == 3

    rows.rename(columns={"shop": "shop,item"}).to_csv("sales.csv", index=False)
    assert cli(f"{FORECAST},item").csv().columns[4:] == ["key", "day", "shop,item"]


def test_own_columns_keep_their_types_in_parquet(cli):
    rows = pl.from_pandas(write([7, 8])).cast({"day": pl.Date, "shop": pl.Int16})
    rows.write_parquet("sales.parquet")
    line = FORECAST.replace(".csv", ".parquet")
    assert cli(line, "--predictions", "out.parquet").status == 0
    assert pl.read_parquet("out.parquet")["day", "shop"].schema == rows["day", "shop"].schema
    assert cli(line, "--json").json()["forecast"][0]["day"] == "2024-03-01"


def test_errors_by_key_with_the_worst_and_the_largest_drawn(cli):
    def change(rows):
        rows.loc[rows["shop"] == "s13", "sales"] *= 1000
        return rows

    rows = write([f"s{number:02}" for number in range(15)], change)
    series = cli(FORECAST, "--json", "--report", "out.html").json()["series"]
    alone = adaptree.Forecaster(3)
    alone.learn(None, rows["sales"][:60], time=DAYS)
    assert series[0]["error"] == pytest.approx(alone.summary().error.mean())
    assert series[0]["last_season_error"] == pytest.approx(alone.summary().last_season_error.mean())

    ranked = [s["key"] for s in sorted(series, key=lambda s: -s["error"] / s["last_season_error"])]
    page = Path("out.html").read_text("utf-8")
    assert page.index("<table") < page.index("<svg")
    assert re.findall(r"<tr><th>(s\d\d)", page) == ranked
    drawn = re.findall("<h3>(.*?)</h3>", page)
    assert (drawn[:6], len(drawn), "s13" in drawn[:7]) == (ranked[:6], 12, True)


def test_without_saving_each_model_is_dropped_and_keys_have_no_limit(cli, monkeypatch):
    write(list("abcde"))
    alive, counts, advance = weakref.WeakSet(), [], adaptree.Forecaster.advance

    def watch(model, batch):
        alive.add(model)
        counts.append(len(alive))
        return advance(model, batch)

    monkeypatch.setattr(adaptree.Forecaster, "advance", watch)
    monkeypatch.setitem(adaptree.PerKey.__init__.__kwdefaults__, "max_keys", 3)
    assert cli(FORECAST).csv()["key"].n_unique() == 5
    assert max(counts) == 1

    counts.clear()
    assert "line 182: the key 'd' is one more" in cli(FORECAST, "--save", "model").refusal()
    assert not counts


@pytest.mark.slow
def test_processes_give_what_one_does(cli, monkeypatch):
    write(list("abcdef"))
    expected = cli(FORECAST, "--save", "model").out
    monkeypatch.setattr(forecasts, "KEYS_PER_PROCESS", 1)
    monkeypatch.setattr(forecasts, "KEYS_PER_JOB", 1)
    monkeypatch.setattr(forecasts, "usable_cores", lambda: 2)
    assert cli(FORECAST).out == expected
    write(list("abcdef"), lambda rows: rows.assign(sales=rows["sales"].mask(rows.index == 70, -1)))
    assert "line 72: for the key 'b', the target" in cli(FORECAST, "--bounds", "0,").refusal()


@pytest.mark.slow
def test_other_threads_calls_run_in_a_process_and_their_warnings_come_back():
    pids, both = {}, threading.Barrier(2)

    def work(job):
        both.wait()
        pids[job] = call(os.getpid)
        if pids[job] != os.getpid():
            call(warnings.warn, "from afar")

    with pytest.warns(UserWarning, match="from afar"), helper_processes(1) as call:
        share(work, "ab", 2)
    assert len(set(pids.values())) == 2


def test_sigterm_during_a_save_leaves_no_partial_file(cli, monkeypatch):
    write(["a"])
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGTERM))
    assert cli(FORECAST, "--save", "model").status == 128 + signal.SIGTERM
    assert os.listdir() == ["sales.csv"]

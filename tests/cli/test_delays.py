from pathlib import Path

import numpy as np
import polars as pl
import pytest

import adaptree
from adaptree import catalogue
from adaptree.base.wrapper import Wrapper

RUN = "run data.csv --target y --model dat"


def mse(predictions, y):
    return pytest.approx(np.mean((np.asarray(predictions) - np.asarray(y)) ** 2))


@pytest.fixture
def delays_asked(monkeypatch):
    """The delays that any DAT is asked to predict at."""
    asked, advance = [], adaptree.DAT.advance

    def record(model, batch):
        asked.extend([] if batch.learning else batch.delays)
        return advance(model, batch)

    monkeypatch.setattr(adaptree.DAT, "advance", record)
    return asked


def test_the_delay_counts_a_keys_own_rows_for_model_and_baselines(cli, frame):
    data = cli(f"{RUN} --key shop --delay 5 --predictions out.csv --json").json()
    fleet = adaptree.PerKey(adaptree.Delayed(adaptree.DAT(), delay=5))
    expected = pl.Series(fleet.run(frame["shop"], frame["a", "b"], frame["y"]))
    assert pl.read_csv("out.csv")["prediction"].to_list() == expected.to_list()
    last = frame.select(pl.col("y").shift(6).over("shop").fill_null(expected))["y"]
    assert data["baselines"]["last_target"]["mse"] == mse(last, frame["y"])
    assert (data["delay"], data["rows"], data["rows_seen"]) == (5, 600, 585)


def test_rows_that_only_wait_are_saved_too(cli, frame):
    assert "came 1,000 rows late" in cli(f"{RUN} --delay 1000 --save model").out
    assert cli("run data.csv --resume model --json").json()["rows_seen"] == 200


@pytest.mark.parametrize("wrappers", ["", "--key shop", "--lags 2", "--delay 3"])
def test_a_holdout_is_a_run_and_then_a_prediction(cli, frame, wrappers):
    frame[:480].write_csv("first.csv")
    frame[480:].write_csv("rest.csv")
    first = cli(f"run first.csv --target y --model dat {wrappers} --save part --json").json()
    rest = cli("predict part rest.csv").csv()["prediction"]
    data = cli(f"{RUN} {wrappers} --holdout 0.2 --save model --predictions out.csv --json").json()
    assert pl.read_csv("out.csv")["prediction"][480:].to_list() == rest.to_list()
    assert (data["rows"], data["holdout"]["rows"]) == (480, 120)
    assert data["mse"] == mse(rest, frame["y"][480:])
    assert data["test_then_train"]["mse"] == pytest.approx(first["mse"])

    cli("run data.csv --resume model --continue --predictions out.csv")
    assert Path("out.csv").read_text() == cli(f"{RUN} {wrappers} --predictions -").out


def test_the_baselines_of_a_holdout_are_frozen_too(cli, frame):
    baselines, y = cli(f"{RUN} --holdout 0.5 --json").json()["baselines"], frame["y"]
    assert baselines["last_target"]["mse"] == mse(y[299], y[300:])
    assert baselines["running_mean"]["mse"] == mse(y[:300].mean(), y[300:])
    assert "300 held-out rows" in cli(f"{RUN} --holdout 0.5").out


def test_predict_takes_each_keys_rows_to_follow_its_last(cli, frame, delays_asked):
    cli(f"{RUN} --key shop --save model")
    for option, expected in (
        ("", frame.select(pl.int_range(pl.len()).over("shop")).to_series().sort().to_list()),
        ("--delay 7", [7] * 600),
        ("--delay inf", [np.inf] * 600),
    ):
        delays_asked.clear()
        cli(f"predict model data.csv {option}")
        assert sorted(delays_asked) == expected
    assert "whole number of rows" in cli("predict model data.csv --delay 0.5").refusal()


def test_predict_scores_a_file_that_has_the_target(cli, frame):
    cli(f"{RUN} --save model")
    model, X, y = adaptree.load("model"), frame.drop("y"), frame["y"].to_numpy()
    lower, upper = model.predict_interval(X)
    rmse, covered = (
        np.sqrt(np.mean((model.predict(X) - y) ** 2)),
        np.mean((lower <= y) & (y <= upper)),
    )
    frame.write_csv("commas.csv", separator=";", decimal_comma=True)
    for file in "data.csv", "commas.csv":
        result = cli(f"predict model {file} --delay 0 --predictions out.csv")
        assert f"600 rows with a target: RMSE {rmse:#.4g}," in result.out
        assert f"90% interval held {covered:.1%}" in result.out
    frame.with_columns(y=pl.lit("unknown")).write_csv("new.csv")
    assert "not scored: new.csv: line 2, column 'y'" in cli("predict model new.csv").err


def test_unbounded_intervals_are_explained(cli, frame):
    assert "interval held" in cli(f"{RUN} --delay 2 --interval 0.9").out
    assert "unbounded" not in cli(f"{RUN} --interval 0.9 --save model").err
    err = cli("predict model data.csv --interval 0.9").err
    assert all(words in err for words in ("add --delay 0", "bounded in only 1 of 600 rows."))
    assert "unbounded" not in cli("predict model data.csv --interval 0.9 --delay 0").err
    assert "unbounded" not in cli("predict model data.csv").err


@pytest.mark.parametrize(("late", "is_said"), [(3.0, True), (1.1, False)])
def test_errors_that_grow_with_the_delay_are_quoted(cli, frame, monkeypatch, late, is_said):
    errors = {0: 1.0, 1: 1.0, 4: 1.05, 16: late}
    monkeypatch.setattr(adaptree.DAT, "error_by_delay", lambda _: errors)
    texts = [cli(f"{RUN} --save model --report page.html").out, cli("inspect model").out]
    for text in *texts, Path("page.html").read_text(encoding="utf-8"):
        assert ("1.000 at a delay of 0, 1.000 at 1, 1.050 at 4, 3.000 at 16" in text) == is_said
    assert cli("inspect model --json").json()["error_by_delay"]["16"] == late


def walk(rows):
    return np.random.default_rng(0).normal(size=rows).cumsum()


@pytest.mark.parametrize("keys", [1, 2])
def test_intervals_widen_over_blank_targets_as_a_forecasts_do(cli, keys):
    y = walk(200)
    y[150:160] = np.nan
    columns = {"k": np.tile(np.arange(keys), 200), "y": y.repeat(keys)}
    pl.DataFrame(columns, nan_to_null=True).write_csv("data.csv")
    run = "run data.csv --target y --key k --model linear --lags 1 --interval 0.9 --predictions -"
    found = cli(run).csv()["lower", "upper"][keys - 1 :: keys].to_numpy().T
    signal = adaptree.Lagged(adaptree.LinearFilter(), input_lags=1)
    before = signal.run_interval(None, y[:150])[1:]
    forecast = signal.predict_interval(np.empty((11, 0)))
    signal.learn(None, y[150:161])
    after = signal.run_interval(None, y[161:])[1:]
    assert np.array_equal(found, np.hstack([before, forecast, after]))
    assert (np.diff((found[1] - found[0])[150:161]) > 0).all()


def test_a_free_run_goes_on_widening_from_one_batch_to_the_next(cli):
    pl.DataFrame({"x": 1, "y": walk(2000)}).write_csv("data.csv")
    cli("run data.csv --target y --model linear --lags 1 --save model")
    Path("future.csv").write_text("x,note\n" + f"1,{'-' * 400}\n" * 60)
    model, X = adaptree.load("model"), {"x": np.ones(60)}
    for delay in 0, 5:
        found = cli(f"predict model future.csv --interval 0.9 --delay {delay}").csv()
        assert found["prediction"].to_list() == model.predict(X, delay=delay).tolist()
        expected = model.predict_interval(X, delay=delay)
        np.testing.assert_allclose(found["lower", "upper"].to_numpy().T, expected, rtol=1e-3)


def test_a_free_run_keeps_the_floor_that_a_forest_has_learned(cli):
    counts = np.random.default_rng(0).poisson(3 + 3 * np.sin(np.arange(3000) / 4)).astype(float)
    counts[-300:] = np.nan
    pl.DataFrame({"x": "-" * 100, "y": counts}, nan_to_null=True).write_csv("data.csv")
    found = cli("run data.csv --target y --ignore x --lags 2 --interval 0.9 --predictions -").csv()
    assert found["lower"][-300:].min() == 0


def test_a_forest_has_intervals_for_held_out_rows(cli):
    cli("demo --rows 8000")
    result = cli("run sales.csv --target units --holdout 0.2 --interval 0.9 --json")
    assert 0.75 < result.json()["interval"]["covered"] < 0.99
    assert len(result.json()["error_by_delay"]) > 3
    assert "unbounded" not in result.err


class Doubled(Wrapper):
    def advance(self, batch):
        result = super().advance(batch)
        return result._replace(predictions=2 * result.predictions)


def test_a_new_wrapper_works_in_every_command(cli, frame, monkeypatch):
    find_class = catalogue.find_class
    monkeypatch.setattr(
        catalogue, "find_class", lambda n: Doubled if n == "Doubled" else find_class(n)
    )
    model, X = Doubled(adaptree.DAT()), frame["a", "b"]
    model.save("model")
    result = cli(f"{RUN} --ignore shop --resume model --save model --report r --predictions -")
    assert result.csv()["prediction"].to_list() == model.run(X, frame["y"]).tolist()
    assert cli("predict model data.csv").csv()["prediction"].to_list() == model.predict(X).tolist()
    assert cli("inspect model --json").json()["model"] == "DAT"


def test_a_model_that_goes_by_the_clock_gets_the_files_times(cli):
    time = np.datetime64("2024-01-01", "us") + np.arange(400) * np.timedelta64(1, "h")
    frame = pl.DataFrame({"time": time, "y": np.arange(400) % 24.0})
    model = adaptree.Forecaster(horizon=12)
    model.learn(None, frame["y"][:300], time=time[:300])
    model.save("model")
    frame[305:306].write_csv("later.csv")
    found = cli("predict model later.csv --target y").csv()["prediction"][0]
    assert found == pytest.approx(model.forecast().prediction[5], abs=0.5)

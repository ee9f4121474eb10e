import os
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import adaptree

RUN = "run data.csv --target y --model dat"


def test_default_model_gives_what_python_gives(cli, frame):
    result = cli("run data.csv --target Y --ignore shop --json --predictions out.csv")
    expected = adaptree.Forest().run(frame["a", "b"], frame["y"])
    errors = expected - frame["y"].to_numpy()
    data = result.json()
    assert pl.read_csv("out.csv").to_dict(as_series=False) == {
        "prediction": expected.tolist(),
        "actual": frame["y"].to_list(),
    }
    assert (data["rows"], data["skipped"], data["features"]) == (600, 0, ["a", "b"])
    assert data["mse"] == pytest.approx(np.mean(errors**2))
    assert data["mae"] == pytest.approx(np.mean(np.abs(errors)))
    assert data["r2"] == pytest.approx(1 - data["mse"] / frame["y"].var(ddof=0))


def test_text_says_how_columns_were_read_and_shows_the_baselines(cli, frame):
    result = cli(RUN)
    assert "number: a, b, y" in result.err
    assert "category: shop" in result.err
    assert all(name in result.out for name in ("600 rows", "DAT", "running mean", "last target"))


def test_every_format_gives_the_same_result(cli, frame):
    days = pl.date_range(date(2024, 1, 1), date(2024, 1, 1) + timedelta(599), eager=True)
    frame = frame.with_columns(pl.col(pl.Float64).round(6), day=days, on=pl.col("a") > 0)
    frame.write_csv("t.csv")
    frame.select(reversed(frame.columns)).write_csv(
        "t.txt", separator=";", decimal_comma=True, date_format="%d/%m/%Y"
    )
    frame.write_ndjson("t.jsonl")
    frame.write_parquet("t.parquet")
    frame.write_excel("t.xlsx")
    line = "run --target y --model dat --predictions -"
    first, *others = (cli(line, path).csv() for path in Path().glob("t.*"))
    assert len(others) == 4
    assert all(first.equals(other) for other in others)


def test_model_options_weights_and_intervals_reach_the_model(cli, frame):
    frame = frame.with_columns(w=pl.int_range(600) % 3, y=pl.col("y").shift(5))
    frame.write_csv("data.csv")
    result = cli(
        f"{RUN} --features b,a --weight w --depth 3 --learning-rate 0.01 --seed 1",
        *["--option", "initial-weight=0.2", "--interval", 0.8, "--predictions", "-", "--json"],
    )
    model = adaptree.DAT(depth=3, learning_rate=0.01, initial_weight=0.2)
    expected = model.run_interval(frame["a", "b"], frame["y"], frame["w"], coverage=0.8)
    assert np.array_equal(result.csv()["prediction", "lower", "upper"].to_numpy().T, expected)
    assert '"rows": 397, "skipped": 203' in result.err


def test_quantiles_and_bounds_reach_the_model(cli, frame):
    frame = frame.with_columns(pl.col("y").clip(-2))
    frame.write_csv("data.csv")
    run = f"{RUN} --ignore shop --bounds -2, --save model --predictions -"
    written = cli(f"{run} --quantiles 0.9,0.25 --interval 0.5").csv()
    model, X = adaptree.DAT(bounds=(-2, None)), frame["a", "b"]
    expected = model.run_quantiles(X, frame["y"], levels=[0.25, 0.75, 0.9, 0.25])
    assert written.columns == ["prediction", "lower", "upper", "q0.9", "q0.25", "actual"]
    assert np.array_equal(written[:, :5], np.column_stack(expected))
    predicted = cli("predict model data.csv --quantiles 0.5 --delay 0").csv()
    assert np.array_equal(predicted[:, 1:], model.predict_quantiles(X, [0.5]))
    assert cli(f"{run} --resume model").status == 0


def test_several_files_are_one_stream(cli, frame):
    whole = cli(f"{RUN} --predictions -").out
    frame[:250].write_csv("one.csv")
    frame[250:].select("y", "shop", "b", "a").write_parquet("two.parquet")
    run = "run one.csv two.parquet --target y --model dat"
    assert cli(f"{run} --save model --predictions -").out == whole
    assert cli("predict model one.csv two.parquet").out == cli("predict model data.csv").out
    assert cli("compare one.csv two.parquet --target y --models dat --json").json()["rows"] == 600
    assert "would overwrite the input" in cli(f"{run} --predictions two.parquet").refusal()


def test_too_many_keys_are_refused_before_they_get_models(cli):
    pl.DataFrame({"k": range(10_001), "x": 1, "y": 2}).write_csv("data.csv")
    result = cli(f"{RUN} --key k --save model")
    assert "line 10002: the key '10000' is one more than --max-keys 10,000" in result.refusal()
    assert not Path("model").exists() or len(adaptree.load("model")) <= 500
    pl.DataFrame({"k": range(600), "x": 1, "y": 2}).write_csv("data.csv")
    assert cli(f"{RUN} --key k --max-keys 600 --json").json()["keys"] == 600


def test_keys_stay_text_and_get_a_model_each(cli, frame):
    written = cli(f"{RUN} --key shop --lags 2 --predictions -").csv()
    fleet = adaptree.PerKey(adaptree.Lagged(adaptree.DAT(), target_lags=2, input_lags=1))
    expected = fleet.run(frame["shop"], frame["a", "b"], frame["y"])
    assert written["prediction"].to_list() == expected.tolist()
    assert set(written["key"]) == {"007", "NA", "'=cmd"}


def test_lags_may_be_a_list(cli, frame):
    run = f"{RUN} --ignore shop --lags 7,1 --input-lags 3, --save model --predictions -"
    model = adaptree.Lagged(adaptree.DAT(), target_lags=[1, 7], input_lags=[3])
    for result in cli(run), cli(f"{run} --resume model"):
        assert "DAT with lags 1,7 and lags 3 of the inputs" in result.err
        expected = model.run(frame["a", "b"], frame["y"])
        assert result.csv()["prediction"].to_list() == expected.tolist()


def test_lags_are_suggested_and_then_help(cli):
    noise = np.random.default_rng(0).normal(size=500)
    pl.DataFrame({"x": noise, "y": np.sin(np.arange(500) / 4)}).write_csv("data.csv")
    plain, lagged = cli(f"{RUN} --json"), cli(f"{RUN} --json --lags 4 --ignore x")
    assert "Try --lags" in plain.err
    assert "Try --lags" not in lagged.err
    assert lagged.json()["recent_mse"] < plain.json()["baselines"]["last_target"]["recent_mse"]


@pytest.mark.parametrize("target", ["0.1", "1e200"])
def test_json_stays_strict(cli, target):
    Path("data.csv").write_text("x,y\n" + f"1,{target}\n" * 7)
    assert cli(f"{RUN} --json").json()["r2"] is None


def test_a_late_json_key_becomes_an_input(cli):
    Path("data.csv").write_text('{"x": 1, "y": 2}\n' * 1000 + '{"z": 1, "y": 2}\n')
    assert cli(f"{RUN} --json").json()["features"] == ["x", "z"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run", "Missing argument"),
        ("walk", "No such command"),
        (f"{RUN} --tagret y", "No such option"),
        ("run data.csv", "--target. Its columns are a, b, shop, y"),
        ("run data.csv --target shopp", "Did you mean 'shop'?"),
        ("run data.csv --target shop --model dat", "column 'shop': '=cmd' is not a number"),
        ("run absent.csv --target y", "absent.csv: there is no such file"),
        ("run data.csv --target y --model forrest", "Did you mean forest?"),
        (f"{RUN} --features a,c", "--features: data.csv has no column 'c'"),
        (f"{RUN} --features a,y", "'y' cannot be both --target and --features"),
        (f"{RUN} --ignore a,b,shop", "add --lags"),
        (f"{RUN} --depth 99", "depth must be from 0 to 12"),
        (f"{RUN} --depth deep", "--depth"),
        (f"{RUN} --trees 3", "DAT has no option trees"),
        (f"{RUN} --option depth", "--option takes NAME=VALUE"),
        (f"{RUN} --interval 90", "between 0 and 1"),
        (f"{RUN} --delimiter ab", "--delimiter takes one character"),
        (f"{RUN} --decimal dot", "--decimal takes point or comma"),
        (f"{RUN} --weight a", "data.csv: line 3: the weight must be 0 or more"),
        (f"{RUN} --key shop --max-keys 2", "is one more than --max-keys 2"),
        (f"{RUN} --learning-rate 1000", "the model has diverged"),
        (f"{RUN} --continue", "--continue needs --resume"),
        (f"{RUN} --resume data.csv", "not a saved adaptree model"),
        (f"{RUN} --resume absent", "absent: No such file"),
        (f"{RUN} --save absent/m", "the folder absent does not exist"),
        (f"{RUN} --save .", "is a folder"),
        (f"{RUN} --lags -1", "--lags takes a number, or a list"),
        (f"{RUN} --input-lags 1,,2", "--input-lags takes a number, or a list"),
        (f"{RUN} --delay -1", "--delay"),
        (f"{RUN} --holdout 20", "between 0 and 1"),
        (f"{RUN} --holdout 0.0001", "of 600 rows leaves none to score"),
        (f"{RUN} --holdout 0.9999", "of 600 rows leaves none to learn"),
        (f"{RUN} --quantiles 10,90", "--quantiles takes levels between 0 and 1"),
        (f"{RUN} --quantiles 0.5", "--quantiles needs --predictions"),
        (f"{RUN} --bounds 3", "--bounds takes LOW,HIGH"),
        (f"{RUN} --bounds 3,1", "--bounds takes LOW,HIGH"),
        (f"{RUN} --bounds -5,", "below its bound of -5"),
        (f"{RUN} --keep a", "--keep needs --predictions"),
        (f"{RUN} --keep c --predictions -", "--keep: data.csv has no column 'c'"),
        (f"{RUN} --timestamps y", "both --target and --timestamps"),
        (f"{RUN} --predictions out.xlsx", ".xlsx files cannot be written"),
        (f"{RUN} --predictions out.parquet.gz", ".parquet.gz files cannot be written"),
        (f"{RUN} --save out --report ./out", "would overwrite the file of --report"),
    ],
)
def test_mistakes(cli, frame, line, message):
    assert message in cli(line).refusal()


@pytest.mark.parametrize(
    ("text", "message"),
    [("x,y\n", "no rows of data"), ("x,y\n1,\n2,\n", "no row with a value of 'y'")],
)
def test_nothing_to_learn_replaces_no_model(cli, text, message):
    Path("data.csv").write_text(text)
    adaptree.LinearFilter().save("model")
    saved = Path("model").read_bytes()
    assert message in cli(f"{RUN} --save model").refusal()
    assert Path("model").read_bytes() == saved


def test_a_missing_key_is_named_by_its_line(cli):
    Path("data.csv").write_text("k,x,y\na,1,2\n,1,2\n")
    assert "line 3: the key is missing" in cli(f"{RUN} --key k").refusal()


@pytest.mark.parametrize("option", ["--save", "--predictions", "--report"])
def test_no_output_overwrites_the_input(cli, frame, option):
    os.link("data.csv", "alias")
    for name in "data.csv", "alias":
        assert "would overwrite the input" in cli(RUN, option, name).refusal()
    assert pl.read_csv("data.csv").height == 600


@pytest.mark.parametrize(
    ("name", "options", "rows", "inputs"),
    [
        ("AirQualityUCI.csv", ["co(gt)", "--missing=-200"], 2816, 14),
        ("ENB2012_data.xlsx", ["Y1", "--ignore", "Y2"], 768, 8),
        ("SeoulBikeData.csv", ["Rented Bike Count"], 4277, 13),
        ("autompg.arff", ["class"], 398, 7),
        ("dee.dat", ["Consume"], 365, 6),
    ],
)
def test_published_files_run_as_they_are(cli, data_dir, name, options, rows, inputs):
    data = cli("run --json", data_dir / "messy" / name, "--target", *options).json()
    assert (data["rows"], len(data["features"])) == (rows, inputs)
    assert data["r2"] > 0.7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("data.csv --categories y", "both --target and --categories"),
        ("data.csv --key a --numbers a", "both --key and --numbers"),
        ("data.csv --categories a --numbers a", "both --categories and --numbers"),
        ("data.csv --sheet 1", "--sheet does not apply"),
        ("data.parquet --no-header", "--no-header does not apply"),
        ("data.csv --save-every 0", "--save-every needs --save"),
    ],
)
def test_options_that_would_do_nothing_are_refused(cli, frame, options, message):
    frame.write_parquet("data.parquet")
    assert message in cli(f"run {options} --target y").refusal()


def test_the_index_of_pandas_is_an_input_only_on_request(cli, frame):
    index, run = "__index_level_0__", "run data.parquet --target y --model dat --json"
    frame.with_row_index(index).write_parquet("data.parquet")
    result = cli(run)
    assert result.json()["features"] == ["a", "b", "shop"]
    assert f"Left out {index}" in result.err
    assert cli(f"{run} --features a,{index}").json()["features"] == ["a", index]

import errno
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import adaptree
from adaptree.evaluation import checkpoint

RUN = "run data.csv --target y --model dat"


def predictions(result):
    return result.csv()["prediction"].to_list()


@pytest.mark.parametrize("wrappers", ["", "--lags 2", "--key shop", "--key shop --delay 9"])
def test_a_bad_row_loses_nothing(cli, frame, wrappers):
    whole = predictions(cli(f"{RUN} {wrappers} --predictions -"))
    good = Path("data.csv").read_text()
    lines = good.splitlines(keepends=True)
    Path("data.csv").write_text("".join([*lines[:400], "oops,1,NA,1\n", *lines[401:]]))

    stopped = cli(f"{RUN} {wrappers} --save model --predictions first.csv")
    assert "line 401, column 'a'" in stopped.refusal()
    waiting = 3 * 9 * ("--delay" in wrappers)
    assert f"Saved model: it has learned from {399 - waiting} rows" in stopped.err
    Path("data.csv").write_text(good)
    rest = cli(f"{RUN} {wrappers} --resume model --continue --save model --predictions -")
    assert pl.read_csv("first.csv")["prediction"].to_list() + predictions(rest) == whole
    assert cli("run data.csv --resume model --continue --json").json()["rows_seen"] == 600 - waiting


def test_rows_above_a_divergence_are_kept(cli, frame):
    line = int(
        cli(f"{RUN} --learning-rate 9 --save model").refusal().split("line ")[1].split(":")[0]
    )
    assert adaptree.load("model").rows_seen == line - 2


def test_resuming_with_new_data_keeps_the_roles(cli, frame):
    whole = predictions(cli(f"{RUN} --ignore b --predictions -"))
    frame[:250].write_csv("data.csv")
    frame[250:].rename(str.upper).write_parquet("later")
    cli(f"{RUN} --ignore b --save model")
    rest = cli("run later --resume model --predictions -")
    assert predictions(rest) == whole[250:]
    assert "Every row counts as new data" in rest.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("other.csv --continue", "does not start with the 600 rows"),
        ("short.csv --continue", "does not start with the 600 rows"),
        ("data.csv --continue --predictions other.csv", "Name a new file"),
        ("data.csv --depth 3", "cannot change depth"),
        ("data.csv --lags 3", "cannot change lags"),
        ("data.csv --delay 3", "cannot change delay"),
        ("data.csv --bounds -99,99", "cannot change bounds"),
        ("data.csv --model dft", "cannot change model"),
        ("data.csv --key shop", "--key does not fit"),
        ("data.csv --predictions model", "would overwrite the model"),
    ],
)
def test_resuming_refuses_what_does_not_fit(cli, frame, options, message):
    cli(f"{RUN} --save model")
    saved = Path("model").read_bytes()
    frame.reverse().write_csv("other.csv")
    frame[:10].write_csv("short.csv")
    assert message in cli(f"run {options} --resume model --save later").refusal()
    assert Path("model").read_bytes() == saved
    assert not Path("later").exists()


def test_a_failed_save_on_the_way_does_not_end_the_run(cli, frame, monkeypatch):
    write, faults = checkpoint.write_atomically, [OSError(errno.ENOSPC, "No space left")]

    def write_or_fail(path, data):
        if faults:
            raise faults.pop()
        write(path, data)

    monkeypatch.setattr(checkpoint, "write_atomically", write_or_fail)
    assert "failed (No space left)" in cli(f"{RUN} --save model --save-every 0").err
    assert adaptree.load("model").rows_seen == 600


def test_predict_needs_only_the_inputs(cli, frame):
    cli(f"{RUN} --ignore shop --save model")
    model, saved = adaptree.load("model"), Path("model").read_bytes()
    frame.with_columns(y=pl.lit("unknown"), extra=float("inf")).write_csv("new.csv")
    written = cli("predict model new.csv --interval 0.9 --delay 0").csv()
    X = frame["a", "b"]
    assert np.array_equal(written.to_numpy().T, [model.predict(X), *model.predict_interval(X)])
    assert Path("model").read_bytes() == saved

    Path("new.csv").write_text("a\n1\n")
    assert "lacks b" in cli("predict model new.csv").err
    Path("new.csv").write_text("p,q\n1,2\n")
    assert "none of the model's inputs" in cli("predict model new.csv").refusal()
    Path("new.csv").write_text("a,b\n")
    assert cli("predict model new.csv").out == "prediction\n"


def test_predict_reads_a_short_file_as_the_long_one_was_read(cli):
    rows = (f"{day}/02/2024,{'AB1'[day % 3]},{day % 5 or -200},{day}\n" for day in range(1, 29))
    Path("data.csv").write_text("day,code,x,y\n" + "".join(rows))
    cli(f"{RUN} --missing=-200 --save model")
    Path("new.csv").write_text("day,code,x\n01/02/2024,1,-200\n")
    row = {"day": np.datetime64("2024-02-01"), "code": "1"}
    assert predictions(cli("predict model new.csv")) == [adaptree.load("model").predict_one(row)]


def test_predict_with_lags_uses_targets_where_there_are_some(cli, frame):
    cli(f"{RUN} --ignore shop --lags 3 --save model")
    model, X = adaptree.load("model"), frame["a", "b"]
    assert predictions(cli("predict model data.csv")) == model.predict(X, frame["y"]).tolist()
    X.write_csv("future.csv")
    free = cli("predict model future.csv --interval 0.9").csv()
    assert free["prediction"].to_list() == model.forecast(X=X).tolist()
    assert free["upper"][:50].to_list() == model.predict_interval(X[:50])[1].tolist()


def test_models_saved_from_python(cli, frame):
    X, ids = frame["b", "a"].to_numpy(), np.arange(600) % 2
    fleet = adaptree.PerKey(adaptree.DAT())
    fleet.learn(ids, X, frame["y"])
    fleet.save("model")
    ids[-1] = 5
    frame.with_columns(id=ids).write_csv("data.csv")
    assert "name their column with --key" in cli("predict model data.csv").refusal()
    assert "2 unnamed inputs" in cli("predict model data.csv --key id").refusal()
    result = cli("predict model data.csv --key id --features b,a")
    assert predictions(result) == fleet.predict(ids, X).tolist()
    assert "1 had a key that was never learned" in result.err
    assert cli("inspect model --key 1 --json").json()["rows_seen"] == 300


def test_inspect(cli, frame):
    cli(f"{RUN} --save model")
    model = adaptree.load("model")
    facts = cli("inspect model --json --at A=1,b=0.5 --at shop=007").json()
    assert (facts["target"], facts["rows_seen"]) == ("y", 600)
    assert (facts["columns"], facts["recent_error"]) == (model.columns, model.recent_error)
    assert facts["importance"] == pytest.approx(model.importance())
    assert facts["local_model"] == model.local_model({"a": 1, "b": 0.5, "shop": "007"})._asdict()
    assert all(word in cli("inspect model --at a=1").out for word in ("600", "category", "Slope"))
    assert "'x' is not a number" in cli("inspect model --at a=x").refusal()
    assert "'c' is not among a, b, shop" in cli("inspect model --at c=1").refusal()


def test_inspect_a_fleet_of_lagged_models(cli, frame):
    cli(f"{RUN} --key shop --lags 1 --save model")
    facts = cli("inspect model --json").json()
    assert facts["busiest_keys"] == dict(frame["shop"].value_counts().rows())
    assert next(iter(facts["importance"])) == "a"
    assert "Busiest of 3 keys" in cli("inspect model").out
    assert "--at needs --key" in cli("inspect model --at a=1").refusal()
    assert "no key 'x'" in cli("inspect model --key x").refusal()


@pytest.mark.parametrize(
    ("learned", "option", "new", "x"),
    [
        ("x;y\n2.000;2000,5\n3.000;7\n", "--decimal comma", "x;y\n2.000;\n", 2000),
        ("x;y\n2.000;2000,5\n3.000;7\n", "", "X;y\n2.000;\n", 2000),
        ("x;y\n2;2000,5\n3;7\n", "", "x\n2.000\n", 2000),
        ('x,y\n"2,5",1\n3,7\n', "", 'x,y\n"1,500",\n', 1.5),
        ("x;y\n2,5;1\n3;7\n", "", "x\n1,5\n", 1.5),
        ("x;y\n2,5;1\n3;7\n", "", "x;y\n2.000;\n2.5;\n", 2),
        ("x;y\n2,5;1\n3;7\n", "", '{"x": 2.125}\n', 2.125),
        ("x;y\n2.5;1\n3;7\n", "", "x;y\n2.125;\n", 2.125),
    ],
)
def test_a_saved_decimal_mark_settles_doubts(cli, learned, option, new, x):
    Path("data.csv").write_text(learned + learned.partition("\n")[2] * 30)
    Path("new.csv").write_text(new)
    cli(f"run data.csv --target y --model linear {option} --save model")
    model = adaptree.load("model")
    assert model.predict_one({"x": 2}) != model.predict_one({"x": 2000})
    assert predictions(cli("predict model new.csv"))[0] == model.predict_one({"x": x})


def test_resuming_keeps_the_decimal_mark_and_adds_to_the_sentinels(cli):
    def targets(rows, options=""):
        Path("new.csv").write_text("x;y\n" + rows)
        result = cli(f"run new.csv --resume model --save model --predictions - {options}")
        return result.csv()["actual"].to_list()

    Path("data.csv").write_text("x;y\n1;2,5\n")
    cli(f"{RUN} --missing=-1 --save model")
    assert targets("1;-1\n1;-2\n1;3\n", "--missing=-2") == [None, None, 3]
    assert targets("1;-1\n1;-2\n1;2.000\n") == [None, None, 2000]
    assert targets("1;2.000\n", "--decimal point") == [2]


@pytest.mark.parametrize("key", [1, "1", "1.0"])
def test_a_whole_key_matches_with_or_without_its_point(cli, key):
    fleet = adaptree.PerKey(adaptree.DAT())
    fleet.learn_one(key, {"x": 1}, 5)
    fleet.save("model")
    Path("new.csv").write_text("id,x\n1.0,1\n1,1\n")
    result = cli("predict model new.csv --key id")
    assert predictions(result) == [fleet.predict_one(key, {"x": 1})] * 2
    assert "never learned" not in result.err
    assert cli("inspect model --key 1.0 --json").json()["rows_seen"] == 1


def test_inspect_takes_the_names_that_it_prints(cli, frame):
    model = adaptree.Lagged(adaptree.DAT())
    model.learn(frame["a", "b"].to_numpy(), frame["y"])
    model.save("model")
    facts = cli("inspect model --at x0=1,x1=2 --json").json()
    assert facts["local_model"] == model.local_model([1, 2])._asdict()

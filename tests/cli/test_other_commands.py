import shlex
import shutil
import warnings
from pathlib import Path

import polars as pl
import pytest

import adaptree
from adaptree import catalogue


def test_demo_beats_both_baselines(cli):
    data = cli("demo --rows 5000 --json").json()
    assert (data["model"], data["rows"]) == ("Forest", 5000)
    assert all(data["mse"] < baseline["mse"] / 2 for baseline in data["baselines"].values())
    assert "running mean" in cli("demo --rows 500 --model dat").out


def test_the_demo_replaces_only_its_own_file(cli):
    demo = "demo --model linear --json --rows"
    assert [cli(demo, rows).json()["file"] for rows in (1, 300, 200)] == ["sales.csv"] * 3
    assert pl.read_csv("sales.csv")["units"].count() == 200
    edited = Path("sales.csv").read_text().replace("rain", "snow", 1) + "\n"
    Path("sales.csv").write_text(edited)
    assert cli(demo, 200).json()["file"] == "sales-2.csv"
    assert Path("sales.csv").read_text() == edited


def test_what_the_demo_suggests_works_as_written(cli):
    lines = [line for line in cli("demo --rows 2000").out.splitlines() if "--target" in line]
    assert len(lines) >= 2
    for words in map(shlex.split, lines):
        assert shutil.which(words[0])
        result = cli("", *words[words.index("sales.csv") - 1 :])
        assert (result.status, "Hint" in result.err, "Warning" in result.err) == (0, False, False)


def test_a_warning_of_the_library_is_one_plain_line(cli, frame, monkeypatch):
    advance = adaptree.DAT.advance

    def warn_and_advance(model, batch):
        warnings.warn("mind the gap", stacklevel=1)
        return advance(model, batch)

    monkeypatch.setattr(adaptree.DAT, "advance", warn_and_advance)
    lines = cli("run data.csv --target y --model dat").err.splitlines()
    assert [line for line in lines if "gap" in line] == ["Warning: mind the gap"]


def test_compare_ranks_every_model_by_the_error_that_run_gives(cli, frame):
    ranking = cli("compare data.csv --target y --json").json()["models"]
    errors = {entry["model"]: entry["mse"] for entry in ranking}
    assert errors.keys() == catalogue.MODELS.keys()
    assert list(errors.values()) == sorted(errors.values())
    assert all(entry["rows_per_second"] > 0 for entry in ranking)
    alone = cli("run data.csv --target y --model dat --json").json()
    assert errors["dat"] == pytest.approx(alone["mse"])


def test_compare_goes_on_without_a_model_that_fails(cli, frame):
    result = cli("compare data.csv --target y --models dat,linear --learning-rate 0.08 --depth 5")
    assert "dat dropped out" in result.err
    assert all(name in result.out for name in ("linear", "running mean", "rows a second"))
    assert (
        "line 3: the weight" in cli("compare data.csv --target y --models dat --weight a").refusal()
    )


def test_version_and_bare_command(cli):
    assert cli("--version") == (0, f"adaptree {adaptree.__version__}\n", "")
    listing = cli("").out
    assert all(
        name in listing for name in ("demo", "run", "predict", "compare", "inspect", "paper")
    )


def test_help_shows_no_value_for_a_flag_and_each_commands_own_default(cli):
    assert not any("<bool>" in cli(f"{command} --help").out for command in ("", "run", "forecast"))
    assert "Default: all" not in cli("forecast --help").out

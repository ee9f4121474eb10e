import pytest

import adaptree
from adaptree import catalogue


def test_demo_beats_both_baselines(cli):
    data = cli("demo --rows 5000 --json").json()
    assert (data["model"], data["rows"]) == ("Forest", 5000)
    assert all(data["mse"] < baseline["mse"] / 2 for baseline in data["baselines"].values())
    assert "running mean" in cli("demo --rows 500 --model dat").out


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

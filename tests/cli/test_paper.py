import json
import re

import numpy as np
import pytest

from adaptree.cli import paper
from adaptree.cli.app import execute
from adaptree.paper.datasets import OPENML
from adaptree.paper.experiments import EXPERIMENTS
from tests.models import curved
from tests.paper.offline import offline  # noqa: F401


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (execute(["paper", *arguments]), *capsys.readouterr())


def put_data(folder, names):
    for name in names:
        table = np.column_stack(curved())
        np.savetxt(folder / f"{name}.csv", table, delimiter=",", header="a,b,c,y", comments="")


def test_it_prints_and_writes_the_tables_of_a_folder(run, tmp_path):
    put_data(tmp_path, OPENML)
    status, out, _ = run("california", "table2", "--data", ".")
    assert status == 0
    assert re.search(r"kin8nm +paper +0\.0639 ", out)
    assert re.search(r"\nForest +0\.\d+", out)
    written = sorted(path.name for path in (tmp_path / "paper-results").iterdir())
    assert written == ["california.csv", "california.png", "table2.csv", "table2.png"]


def test_json_has_the_tables_the_files_and_what_was_skipped(run, tmp_path):
    put_data(tmp_path, ["kin8nm"])
    status, out, _ = run("table2", "--data", ".", "--out", "a/b", "--json")
    result = json.loads(out)
    assert status == 0
    assert [row["source"] for row in result["tables"]["table2"]] == ["paper", "here"]
    assert [(tmp_path / path).is_file() for path in result["files"]] == [True, True]
    assert result["skipped"]["elevators"] == ". has no elevators.csv"


def test_without_a_network_it_says_what_was_skipped_and_why(run):
    status, out, err = run("california", "table2")
    assert (status, out) == (0, "")
    assert re.search(f"Skipped {', '.join(OPENML)}: OpenML cannot be reached.*--data", err)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["table3"], "no experiment 'table3'.*table2"), (["--data", "nowhere"], "not a folder")],
)
def test_a_mistake_is_one_plain_message(run, tmp_path, arguments, message):
    status, _, err = run(*arguments)
    assert status == 2
    assert re.fullmatch(f"Error: .*{message}.*\n", err)
    assert not (tmp_path / "paper-results").exists()


def test_the_help_lists_every_experiment():
    assert ", ".join(EXPERIMENTS) in paper.EXPERIMENT_HELP

import errno
import gzip
import io
import sys
import zipfile
from datetime import date, timedelta
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest

import adaptree
from adaptree.storage import atomic
from adaptree.tables import Table
from adaptree.tables.writing import new_writer

RUN = "run data.csv --target y --model dat"
NAMES = ["out.csv", "out.tsv", "out.jsonl", "out.csv.gz", "out.jsonl.xz", "OUT[1].parquet"]


def read(name):
    if name.endswith("parquet"):
        return pl.read_parquet(name, glob=False)
    with Table(name) as table:
        return pl.concat(batch.frame for batch in table.read())


@pytest.mark.parametrize("name", NAMES)
def test_the_name_gives_the_format_and_a_resumed_run_completes_the_file(cli, frame, name):
    whole = cli(f"{RUN} --predictions -").csv()
    Path("first.csv").write_text("".join(Path("data.csv").read_text().splitlines(True)[:251]))
    cli("run first.csv --target y --model dat --save model --predictions", name)
    assert read(name).equals(whole[:250])
    for _ in range(2):  # The second time the file is ahead of the model, as after a crash.
        assert cli("run data.csv --resume model --continue --predictions", name).status == 0
        assert read(name).equals(whole)
    other_columns = cli("run data.csv --resume model --continue --interval 0.9 --predictions", name)
    assert "Name a new file" in other_columns.refusal()
    assert {path.name for path in Path().iterdir()} == {"data.csv", "first.csv", "model", name}


def test_other_programs_read_the_formats(cli, frame):
    whole = cli(f"{RUN} --predictions -")
    for name in "out.csv.gz", "out.jsonl", "out.txt":
        cli(f"{RUN} --predictions {name}")
    assert gzip.decompress(Path("out.csv.gz").read_bytes()).decode() == whole.out
    assert pl.read_csv("out.csv.gz").equals(whole.csv())
    assert pl.read_ndjson("out.jsonl").equals(whole.csv())
    assert Path("out.txt").read_text() == whole.out


def test_no_rows_still_give_a_parquet_file(cli, frame):
    cli(f"{RUN} --save model")
    Path("new.csv").write_text("a,b\n")
    cli("predict model new.csv --keep a --predictions out.parquet")
    assert pl.read_parquet("out.parquet").schema == {"a": pl.String, "prediction": pl.Float64}


def test_kept_columns_come_out_as_they_went_in(cli):
    Path("data.csv").write_text("id,x,prediction,y\n007,1.50,=1+1,1\n,-1e3,-,\nNA,2,b,3\n")
    expected = ["007,1.50,'=1+1", ",-1e3,'-", "NA,2,b"]
    run = f"{RUN} --ignore id,prediction --save model --predictions -"
    for line in run, "predict model data.csv":
        header, *rows = cli(f"{line} --keep ID,x,prediction").out.splitlines()
        assert header.startswith("id,x,prediction_input,prediction")
        assert [",".join(row.split(",")[:3]) for row in rows] == expected


def test_kept_columns_of_parquet_keep_their_types(cli):
    kept = {"id": [2**62 + 1], "day": [date(2024, 1, 1)], "*": [[1, 2]], "took": [timedelta(1)]}
    kept = pl.DataFrame(kept | {"raw": [b"a"], "kind": pl.Series(["=a"], dtype=pl.Categorical)})
    kept.with_columns(x=1, y=2).write_parquet("data.parquet")
    run = f"run data.parquet --target y --model dat --features x --keep {','.join(kept.columns)}"
    for name in "out.parquet", "out.csv", "out.jsonl":
        assert cli(f"{run} --predictions {name}").status == 0
    assert pl.read_parquet("out.parquet").rows()[0][:6] == kept.rows()[0]
    assert f'{2**62 + 1},2024-01-01,"[1, 2]"' in Path("out.csv").read_text()
    assert "'=a" in Path("out.csv").read_text()


def test_written_text_stays_text_in_a_spreadsheet(tmp_path):
    keys = ["=1+1", "@x", "-2+3", "+a", "-5", "a,b", None]
    frame = pl.DataFrame({"=key": keys, "y": -1.5})
    with new_writer(str(tmp_path / "out"), frame.schema) as writer:
        writer.write(frame)
    expected = ["'=1+1", "'@x", "'-2+3", "'+a", "-5", '"a,b"', ""]
    lines = (tmp_path / "out").read_text().splitlines()
    assert lines == ["'=key,y", *(f"{key},-1.5" for key in expected)]


def test_only_a_model_or_an_empty_file_is_replaced_by_a_model(cli, frame):
    Path("notes.csv").write_text("a,b\n1,2\n")
    assert "not a saved model" in cli(f"{RUN} --save notes.csv").refusal()
    assert Path("notes.csv").read_text() == "a,b\n1,2\n"
    Path("model").touch()
    assert "Replacing" not in cli(f"{RUN} --save model").err
    assert "Replacing the model that is in model" in cli(f"{RUN} --save model").err
    assert "Replacing" not in cli(f"{RUN} --save model --resume ./model").err
    assert "would overwrite a saved model" in cli(f"{RUN} --predictions model").refusal()
    assert adaptree.load("model").rows_seen == 1200


def test_no_output_overwrites_a_folders_data_or_an_archive(cli, frame):
    Path("parts").mkdir()
    frame.write_csv("parts/a.csv")
    with zipfile.ZipFile("archive", "w") as archive:
        archive.write("data.csv")
    for data, out in ("parts", "parts/a.csv"), ("archive/data.csv", "archive"):
        assert "overwrite the input" in cli(f"run {data} --target y --predictions {out}").refusal()


@pytest.mark.parametrize(("platform", "status"), [("win32", 0), ("linux", 2)])
def test_on_windows_a_closed_pipe_is_an_invalid_argument(cli, frame, monkeypatch, platform, status):
    class Closed(io.RawIOBase):
        def write(self, data):
            raise OSError(errno.EINVAL, "Invalid argument")

    with monkeypatch.context() as patch:
        patch.setattr(atomic, "sys", SimpleNamespace(platform=platform))
        patch.setattr(sys, "stdout", SimpleNamespace(buffer=Closed(), write=Closed().write))
        statuses = [cli(f"{RUN} {option}").status for option in ("", "--predictions -")]
    assert statuses == [status, status]


def test_it_says_when_the_guard_against_formulas_changes_an_id(cli):
    Path("ids.csv").write_text("id,x,y\nB2,1,2\n-A17,2,3\n-A18,3,4\n")
    line = "run ids.csv --target y --keep id --predictions"
    assert cli(line, "out.csv").err.count("'-A17' is written with an apostrophe") == 1
    assert "apostrophe" not in cli(line, "out.jsonl").err
    assert pl.read_ndjson("out.jsonl")["id"][1] == "-A17"

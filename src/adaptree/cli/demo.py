"""`adaptree demo`: the main job, on a file that it writes first."""

import os
import shlex
import shutil
import sys
import tempfile
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from adaptree.cli import options
from adaptree.cli.console import print_json, say
from adaptree.cli.options import ColumnOptions, FileOptions, ModelOptions

MAX_ROWS = 10_000_000


def demo(
    *,
    rows: Annotated[
        int, typer.Option(metavar="N", min=1, max=MAX_ROWS, help="The hours of sales to make up.")
    ] = 50_000,
    model_name: options.ModelName = None,
    model_options: ModelOptions,
    json: options.Json = False,
) -> None:
    """Write sales.csv, learn from it, and show the error beside that of simple rules."""
    from adaptree.cli import sales, summary
    from adaptree.cli.reading import new_reader
    from adaptree.evaluation import models
    from adaptree.evaluation.runner import Runner
    from adaptree.storage.atomic import write_atomically

    runner = Runner(models.new_model(model_name or options.DEFAULT_MODEL, model_options.given()))
    seed = model_options.seed or 0
    folder = Path() if os.access(".", os.W_OK) else Path(tempfile.mkdtemp(prefix="adaptree-"))
    names = (folder / f"sales{f'-{number}' * (number > 1)}.csv" for number in count(1))
    path = next(name for name in names if not os.path.lexists(name) or sales.is_ours(name, seed))
    write_atomically(path, sales.as_csv(rows, seed))
    say(f"Wrote {path}: a made-up shop's hourly sales, and a last day that is still to come.")

    models.warm_up(runner.model)
    file = FileOptions()
    with file.open([str(path)]) as table:
        reader = new_reader(table, ColumnOptions(target=sales.TARGET), file, lagged=False)
        for chunk in reader:
            for _ in runner.run(chunk):
                pass
    if json:
        print_json(
            summary.as_data(sales.TARGET, runner, reader.filled_inputs) | {"file": str(path)}
        )
        return
    print(summary.as_text(runner, reader.filled_inputs))
    print(f"\nThe model took {1e6 * runner.seconds / rows:.2g} microseconds a row.")
    adaptree, data = _command(), f"{shlex.quote(str(path))} --target {sales.TARGET}"
    print(
        "\nNext, write a page about the run, let labels come a day late, or forecast a day:\n"
        f"  {adaptree} run {data} --report {shlex.quote(str(path.with_suffix('.html')))}\n"
        f"  {adaptree} run {data} --delay 24\n"
        f"  {adaptree} forecast {data} --horizon {sales.FUTURE_HOURS}"
    )


def _command() -> str:
    """This command as the user's shell would find it, with or without its environment active."""
    scripts = Path(sys.executable).parent
    installed = shutil.which("adaptree", path=scripts)
    if installed and installed == shutil.which("adaptree"):
        return "adaptree"
    program = Path(installed or sys.executable)
    if Path.cwd() in program.parent.parents:
        program = program.relative_to(Path.cwd())
    typed = str(program) if os.name == "nt" else shlex.quote(str(program))
    return typed if installed else f"{typed} -m adaptree"

"""`adaptree paper`: the paper's experiments."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from adaptree.cli import options
from adaptree.cli.console import format_table, print_json, say

if TYPE_CHECKING:
    from adaptree.paper.results import Cell, ResultTable

EXPERIMENT_HELP = (
    "Any of regret, steady-state, table1, matched, mismatched, overfitting, underfitting, henon, "
    "lorenz, california, table2. Default: all."
)
DATA_HELP = (
    "A folder with california_housing.csv, kin8nm.csv, elevators.csv, puma32H.csv and "
    "bank32nh.csv, the target last. Default: fetch them from OpenML, once."
)


def paper(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="EXPERIMENT", help=EXPERIMENT_HELP)
    ] = None,
    *,
    data: Annotated[Path | None, typer.Option(metavar="DIR", help=DATA_HELP)] = None,
    out: Annotated[
        Path, options.output_option(metavar="DIR", help="Where to write the tables and figures.")
    ] = Path("paper-results"),
    json: options.Json = False,
) -> None:
    """Run the experiments of Vanli and Kozat's paper, and write its tables and figures."""
    from adaptree.paper.datasets import Datasets
    from adaptree.paper.experiments import EXPERIMENTS, write
    from adaptree.paper.results import ExperimentPlan

    chosen = list(dict.fromkeys(name.lower() for name in names or EXPERIMENTS))
    for name in chosen:
        if name not in EXPERIMENTS:
            raise ValueError(f"there is no experiment {name!r}. They are {', '.join(EXPERIMENTS)}.")
    plan = ExperimentPlan(Datasets(data))
    out.mkdir(parents=True, exist_ok=True)

    result: dict[str, Any] = {"tables": {}, "files": [], "skipped": {}}
    for number, name in enumerate(chosen, 1):
        say(f"Running {name} ({number} of {len(chosen)}).")
        outcome = EXPERIMENTS[name](plan)
        result["files"] += map(str, write(outcome, out))
        result["tables"] |= {key: table.records() for key, table in outcome.tables.items()}
        result["skipped"] |= outcome.skipped
        for table in () if json else outcome.tables.values():
            print(_as_text(table), end="\n\n", flush=True)

    if json:
        print_json(result)
    for reason in dict.fromkeys(result["skipped"].values()):
        missed = [name for name, why in result["skipped"].items() if why == reason]
        say(f"Skipped {', '.join(missed)}: {reason}.")
    if result["files"]:
        say(f"Wrote {len(result['files'])} tables and figures to {out}.")


def _as_text(table: "ResultTable") -> str:
    rows = [table.header, *(list(map(_shown, row)) for row in table.rows)]
    text_columns = 1 + isinstance(table.rows[0][1], str)
    return f"{table.title}\n{format_table(rows, text_columns)}"


def _shown(cell: "Cell") -> str:
    if cell is None or isinstance(cell, str):
        return cell or ""
    return f"{cell:,.0f}" if isinstance(cell, int) or abs(cell) >= 100 else f"{cell:#.3g}"

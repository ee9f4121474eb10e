"""`adaptree compare`: every model on one file."""

from typing import TYPE_CHECKING, Annotated, Any

from adaptree import catalogue
from adaptree.cli import options
from adaptree.cli.console import format_table, print_json, progress_bar, say
from adaptree.cli.options import ColumnOptions, FileOptions, ModelOptions, WrapperOptions

if TYPE_CHECKING:
    from adaptree.evaluation.runner import Runner


def compare(
    *,
    paths: options.Files,
    columns: ColumnOptions,
    chosen: Annotated[
        str | None,
        options.model_option("--models", metavar="A,B", help="Only these. Default: all."),
    ] = None,
    model_options: ModelOptions,
    wrappers: WrapperOptions,
    json: options.Json = False,
    file: FileOptions,
) -> None:
    """Rank the models by their test-then-train error on a file, and show their speed."""
    from adaptree.cli import summary
    from adaptree.cli.reading import new_reader, require_rows
    from adaptree.evaluation import models
    from adaptree.evaluation.runner import Comparison

    names = [name.strip().lower() for name in chosen.split(",")] if chosen else catalogue.MODELS
    given = model_options.given()
    plain = {name: models.new_model(name, given, strict=False) for name in names}
    if unused := given.keys() - {"seed"} - {key for m in plain.values() for key in m.options}:
        raise ValueError(f"none of these models has the option {min(unused)}.")
    keyed = columns.key is not None
    comparison = Comparison({name: wrappers.wrap(model, keyed) for name, model in plain.items()})

    with file.open(paths) as table, progress_bar() as show:
        reader = new_reader(table, columns, file, lagged=bool(wrappers.lags))
        # Not read ahead, since a second thread would take time from the model being timed.
        for chunk in reader:
            comparison.run(chunk)
            show(table.fraction_read, f"line {chunk.lines[-1]:,}")
        ranking = comparison.ranking()
        best = next(iter(ranking.values()))
        require_rows(table, reader, best.scores.rows, best.scores.skipped)

    if json:
        print_json(
            {
                "target": reader.roles.target,
                "rows": best.scores.rows,
                "skipped": best.scores.skipped,
                "features": reader.filled_inputs,
                "models": [_as_data(name, runner) for name, runner in ranking.items()],
                "baselines": summary.baselines(best.scores),
                "failures": comparison.failures,
            }
        )
    else:
        late = (
            f", with labels {models.counted(wrappers.delay, 'row')} late" if wrappers.delay else ""
        )
        rows = models.counted(best.scores.rows, "row")
        print(f"{rows}, each predicted before it was learned{late}.\n")
        print(_as_table(ranking, best), flush=True)
    for name, reason in comparison.failures.items():
        say(f"{name} dropped out: {reason}")
    for note in summary.advice(best):
        say(note)


def _as_data(name: str, runner: "Runner") -> dict[str, Any]:
    return {"model": name, **runner.scores.of()._asdict(), "rows_per_second": _speed(runner)}


def _as_table(ranking: dict[str, "Runner"], best: "Runner") -> str:
    header, _, *baselines = best.scores.table("")
    rows = [[name, *r.scores.of().cells(), f"{_speed(r):,.0f}"] for name, r in ranking.items()]
    return format_table([[*header, "rows a second"], *rows, *([*row, ""] for row in baselines)])


def _speed(runner: "Runner") -> float:
    """To two digits, which is as far as one timing can be trusted."""
    return float(f"{(runner.scores.rows + runner.scores.skipped) / runner.seconds:.2g}")

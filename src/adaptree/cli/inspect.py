"""`adaptree inspect`: what a saved model has learned."""

import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from adaptree.cli import options
from adaptree.cli.console import format_table, print_json

if TYPE_CHECKING:
    from adaptree.base.estimator import Estimator
    from adaptree.evaluation.roles import Roles

KEYS_LISTED = 10


def inspect(
    *,
    model_path: options.ModelFile,
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="Show the linear model around this row: x=1,y=2. May be repeated.",
        ),
    ] = None,
    key: Annotated[
        str | None, typer.Option(metavar="VALUE", help="Look at the model of this key.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Show a saved model's columns, rows seen, recent error, and which inputs matter."""
    from adaptree.evaluation import models, wording
    from adaptree.evaluation.checkpoint import Checkpoint

    saved = Checkpoint.load(model_path)
    model = saved.model if key is None else _member(saved.model, key)
    facts = {
        "model": models.class_name(model),
        "description": repr(model),
        "target": saved.roles.target,
        "rows_seen": model.rows_seen,
        "rows_skipped": model.rows_skipped,
        "recent_error": model.recent_error,
        "error_by_delay": model.error_by_delay(),
        "columns": model.columns,
        "importance": model.importance(),
    }
    if models.is_keyed(model):
        busiest = models.busiest(model, KEYS_LISTED)
        facts |= {"keys": len(model), "busiest_keys": {k: m.rows_seen for k, m in busiest.items()}}
    if at:
        if models.is_keyed(model):
            raise ValueError("--at needs --key, since each key has a model of its own.")
        row = _row(at, model.columns, saved.roles)
        facts["local_model"] = model.local_model(row)._asdict()
    if json:
        print_json(facts)
    else:
        other_kind = _forecaster_input if model.takes_times else lambda name: "lag"
        print("\n\n".join(_as_text(facts, wording.error_growth(model), other_kind)))


def _member(fleet: "Estimator", key: str) -> "Estimator":
    from adaptree.evaluation.models import is_keyed, keys_by_text
    from adaptree.tables import key_text

    if not is_keyed(fleet):
        raise ValueError("--key does not fit: the saved model is a single one.")
    if (known := key if key in fleet else keys_by_text(fleet).get(key_text(key))) is not None:
        return fleet[known]
    raise ValueError(f"--key: the model has no key {key!r} among its {len(fleet):,}.")


def _row(pairs: list[str], columns: dict[Any, str], roles: "Roles") -> dict[Any, Any]:
    from adaptree.tables import Kind, read_value

    # A lagged model prints the positions of an array as x0, x1 and so on.
    names: dict[str, Any] = {f"x{name}": name for name in columns if isinstance(name, int)}
    names |= {str(name).casefold(): name for name in columns}
    names |= {str(name): name for name in columns}
    split = [part for pair in pairs for part in re.split(r",(?=[^,=]+=)", pair)]
    row = {}
    for given, text in options.parse_pairs(split, "--at").items():
        if (name := names.get(given, names.get(given.casefold()))) is None:
            raise ValueError(f"--at: {given!r} is not among {', '.join(map(str, columns))}.")
        kind = roles.kinds.get(name, Kind.CATEGORY if columns[name] == "category" else None)
        kind = Kind.DATETIME if name in roles.timestamps else kind
        try:
            row[name] = read_value(text, kind, roles.date_orders.get(name))
        except ValueError:
            raise ValueError(f"--at: {text!r} is not a {columns[name]}, as {name} is.") from None
    return row


def _forecaster_input(name: str) -> str:
    """The kind of an input that a forecaster works out for its inner model."""
    if name.endswith(("(known)", "(unexpected)")):
        return "known column"
    return "season" if name.startswith(("profile ", "phase in ")) else "derived"


def _as_text(
    facts: dict[str, Any], error_growth: str, other_kind: Callable[[str], str]
) -> Iterator[str]:
    from adaptree.evaluation.models import counted
    from adaptree.evaluation.scores import rounded

    overview = [
        ["Target", facts["target"] or "not named"],
        ["Rows learned from", f"{facts['rows_seen']:,}"],
        ["Rows with no target", f"{facts['rows_skipped']:,}"],
        ["Recent RMSE", rounded(facts["recent_error"])],
    ]
    yield facts["description"]
    yield format_table(overview, text_columns=2)
    if error_growth:
        yield error_growth
    if "keys" in facts:
        keys = [[str(key), f"{rows:,}"] for key, rows in facts["busiest_keys"].items()]
        yield format_table([[f"Busiest of {counted(facts['keys'], 'key')}", "Rows"], *keys])
    shares = facts["importance"].items()
    inputs = [
        [str(n), facts["columns"].get(n) or other_kind(str(n)), f"{s:.1%}"] for n, s in shares
    ]
    yield format_table([["Input", "Kind", "Importance"], *inputs], text_columns=2)
    if local := facts.get("local_model"):
        terms = [*local["slopes"].items(), ("(intercept)", local["intercept"])]
        yield f"At that row it predicts {local['prediction']:.6g}, and nearby it follows:"
        yield format_table([["Input", "Slope"], *([str(n), f"{v:+.6g}"] for n, v in terms)])

"""`adaptree serve`: a live model behind HTTP."""

import contextlib
import os
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from adaptree.cli.console import say
from adaptree.errors import needs_extra


def _limit(metavar: str, text: str) -> Any:
    panel = "Limits, which the store remembers"
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


def serve(
    *,
    store: Annotated[
        Path, typer.Argument(metavar="STORE", help="The file that keeps it all. It is made if new.")
    ],
    model_path: Annotated[
        Path | None,
        typer.Option(
            "--from",
            metavar="MODEL",
            help="The saved model for a new store. Default: a new Forest.",
        ),
    ] = None,
    host: Annotated[
        str,
        typer.Option(metavar="ADDRESS", help="Any but loopback needs ADAPTREE_TOKEN to be set."),
    ] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=0, max=65_535, metavar="N", help="0 takes any that is free.")
    ] = 8000,
    expire: Annotated[
        str | None, _limit("TIME", "How long a row waits for its label, such as 12h. Default: 7d.")
    ] = None,
    max_waiting: Annotated[
        int | None, _limit("N", "The most rows that wait. Default: 5,000,000.")
    ] = None,
    max_new_columns: Annotated[
        int | None, _limit("N", "The most columns beyond the first model's. Default: 256.")
    ] = None,
    max_keys: Annotated[int | None, _limit("N", "The most keys. Default: the model's own.")] = None,
) -> None:
    """Predict and learn over HTTP, with labels that come late, and a page to watch."""
    with needs_extra("serve"):
        from adaptree.live import server, service
    from adaptree.evaluation.checkpoint import Checkpoint
    from adaptree.live.stream import Stream, check_limits

    limits = check_limits(
        expire, max_waiting=max_waiting, max_new_columns=max_new_columns, max_keys=max_keys
    )
    token = os.environ.get(server.TOKEN_VARIABLE, "").strip() or None

    def open_stream() -> Stream:
        if model_path is None:
            return Stream(store, None, limits)
        saved = Checkpoint.load(model_path)
        stream = Stream(store, saved.model, limits, {"roles": asdict(saved.roles)})
        if not stream.is_new:
            say(f"{store} exists, so it goes on with its own model, and not from {model_path}.")
        return stream

    with (
        server.until_terminated(),
        server.bind(host, port, token) as listener,
        contextlib.closing(open_stream()) as stream,
    ):
        server.warm_up(stream)
        app = service.new_app(stream, token)
        say(f"Serving {store} at {server.listen(listener)}")
        server.run(app, listener)

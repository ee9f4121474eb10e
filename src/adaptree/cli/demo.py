"""`adaptree demo`: the main job, on a stream that needs no file."""

from typing import Annotated

import typer

from adaptree.cli import options
from adaptree.cli.console import print_json, say
from adaptree.cli.options import ModelOptions

MAX_ROWS = 10_000_000
INPUTS = ["x1", "x2"]


def demo(
    *,
    rows: Annotated[
        int, typer.Option(metavar="N", min=1, max=MAX_ROWS, help="The length of the stream.")
    ] = 50_000,
    model_name: options.ModelName = None,
    model_options: ModelOptions,
    json: options.Json = False,
) -> None:
    """Learn a generated stream, and show the error beside that of simple rules."""
    from adaptree.cli import summary
    from adaptree.evaluation import models
    from adaptree.evaluation.chunks import Chunk
    from adaptree.evaluation.runner import Runner
    from adaptree.evaluation.scores import rounded
    from adaptree.paper import streams

    runner = Runner(models.new_model(model_name or options.DEFAULT_MODEL, model_options.given()))
    X, y = streams.mismatched(rows, seed=model_options.seed or 0)
    say("The stream: y follows one of four linear rules, by where (x1, x2) lies, plus noise.")
    models.warm_up(runner.model)
    runner.learn(Chunk.of_arrays(X, y))
    if json:
        print_json(summary.as_data(runner, "y", INPUTS))
        return
    print(summary.as_text(runner, INPUTS))
    print(f"\nThe noise alone has an RMSE of {rounded(streams.NOISE_VARIANCE**0.5)}.")
    print(f"The model took {1e6 * runner.seconds / rows:.2g} microseconds a row.")
    print("Next, on a file of your own: adaptree run FILE --target COLUMN")

"""The list of commands, and how each way of ending becomes an exit status."""

import signal
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer

import adaptree
from adaptree.cli import compare, compile, demo, forecast, inspect, paper, predict, run, serve
from adaptree.cli.console import Stopped, as_flag, say, showing_log, showing_warnings
from adaptree.cli.options import with_option_groups
from adaptree.option_names import spelling_options
from adaptree.storage.atomic import is_closed_pipe

USER_MISTAKE = 2
HELP_FLAGS = ["--help", "-h"]
# Typer gives this class no public name that all the versions we support share.
UsageError: Any = next(kind for kind in typer.BadParameter.__mro__ if kind.__name__ == "UsageError")

app = typer.Typer(
    help="Online nonlinear regression: predict a number, see the truth, learn, repeat.",
    add_completion=False,
    context_settings={"help_option_names": HELP_FLAGS},
)
for command in (
    demo.demo,
    run.run,
    predict.predict,
    serve.serve,
    forecast.forecast,
    compare.compare,
    inspect.inspect,
    compile.compile,
    paper.paper,
):
    app.command()(with_option_groups(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"adaptree {adaptree.__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def execute(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    group = _new_group()
    try:
        with (
            showing_log(),
            showing_warnings(),
            spelling_options(as_flag),
            group.make_context("adaptree", [*arguments] or ["--help"]) as context,
        ):
            group.invoke(context)
        sys.stdout.flush()
    except typer.Exit as stop:
        return stop.exit_code
    except Stopped as stop:
        return 128 + stop.args[0]
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except UsageError as error:
        return _refuse(f"{error.format_message().rstrip('.')} (see --help).")
    except OSError as error:
        if is_closed_pipe(error):  # The reader has all that it wants, as with `| head`.
            return 0
        place = f"{error.filename}: " if error.filename else ""
        return _refuse(f"{place}{error.strerror or error}.")
    except MemoryError:
        return _refuse("there is not enough memory. Use a smaller model, or fewer keys or inputs.")
    except (ValueError, ModuleNotFoundError, adaptree.DivergenceError) as error:
        return _refuse(str(error))
    return 0


def _new_group() -> Any:
    group: Any = typer.main.get_command(app)
    for command in group, *group.commands.values():
        context = command.context_class(command, help_option_names=HELP_FLAGS)
        for parameter in command.get_params(context):
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""  # Or the help would show <bool>, as if it took a value.
    return group


def _refuse(message: str) -> int:
    say(f"Error: {message}")
    return USER_MISTAKE

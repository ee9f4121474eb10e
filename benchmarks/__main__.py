"""Run the benchmarks, and print their tables as Markdown."""

import argparse
import os
import platform
from importlib import import_module
from pathlib import Path

from benchmarks import common

NAMES = [
    *("accuracy", "tables", "long_streams", "delays", "intervals", "signals", "forecasts"),
    *("held_out", "endurance", "speed", "since_release", "first_runs", "single_rows", "processes"),
    *("picture", "keys", "short_series", "many_series", "live", "spark"),
]

parser = argparse.ArgumentParser(prog="python3 dev.py bench", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}; default: all")
parser.add_argument("--data", type=Path, default=os.environ.get("ADAPTREE_DATA"), metavar="DIR")
parser.add_argument("--write", action="store_true", help="put the tables in the manual too")

if __name__ == "__main__":
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    common.MANUAL.extend(Path(__file__).parents[1].glob("docs/*.md") if arguments.write else ())
    for name in arguments.names or NAMES:
        import_module(f"benchmarks.{name}").main(arguments.data)

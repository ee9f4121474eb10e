"""`adaptree forecast` on many short series, from file to result, as a whole process. Needs Unix.

The peer is StatsForecast's AutoETS, on all cores and with the same intervals. It needs an older
pandas than the tests, so STATSFORECAST_PYTHON may name the Python of another environment.
`python -m benchmarks.many_series --keys 30000` runs today's command alone, once.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import release
from benchmarks.common import MANUAL, print_table

KEYS, DAYS, HORIZON, ROUNDS = 600, 200, 14, 2
AUTO_ETS = f"""
import sys
import pandas as pd
from statsforecast import StatsForecast
from statsforecast.models import AutoETS

columns = dict(id_col="shop", time_col="day", target_col="sales")
rows = pd.read_csv(sys.argv[1], parse_dates=["day"])
peer = StatsForecast([AutoETS(season_length=7, alias="prediction")], freq="D", n_jobs=-1)
peer.forecast(df=rows, h={HORIZON}, level=[90], **columns).to_csv(sys.argv[2], index=False)
"""
# A small process in between, since a child's peak starts at its parent's size.
WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3)
"""


def write_shops(path: Path, keys: int) -> pl.DataFrame:
    """Counts with a weekly pattern and a wandering level. Returns the days that are held out."""
    random, days = np.random.default_rng(0), np.arange(DAYS + HORIZON)
    level = random.normal(4, 1, (keys, 1)) + random.normal(0, 0.02, (keys, len(days))).cumsum(1)
    sales = random.poisson(np.exp(level + random.normal(0, 0.2, (keys, 7))[:, days % 7]))
    dates = np.datetime64("2024-01-01") + np.tile(days, keys)
    shops = np.arange(keys).repeat(len(days))
    rows = pl.DataFrame({"day": dates, "shop": shops, "sales": sales.ravel()})
    past = np.tile(days < DAYS, keys)
    rows.filter(past).write_csv(path)
    return rows.filter(~past)


def measure(command: list[object], source: Path, data: Path, out: Path) -> list[float]:
    """Seconds, seconds of CPU, and the peak memory of the largest process in MB."""
    words = [sys.executable, "-c", WATCHER, *(str(word).format(data, out) for word in command)]
    start = time.perf_counter()
    usage = subprocess.check_output(words, env=release.importing_from(source), text=True)
    return [time.perf_counter() - start, *map(float, usage.split())]


def compare(keys: int, jobs: dict[str, tuple[list[object], Path]], rounds: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        few, data, out = (Path(folder, name) for name in ("few.csv", "shops.csv", "out.csv"))
        write_shops(few, 2)
        truth, laps, errors = write_shops(data, keys), {name: [] for name in jobs}, {}
        for job in jobs.values():
            measure(*job, few, out)  # Compiles the kernels.
        for name in [*jobs] * rounds:
            laps[name].append(measure(*jobs[name], data, out))
            forecast = pl.read_csv(out)
            forecast = forecast.sort("key" if "key" in forecast else "shop", maintain_order=True)
            errors[name] = float((forecast["prediction"] - truth["sales"]).abs().mean())
    best = {name: min(each) for name, each in laps.items()}
    table = [[name, *lap, lap[0] / best["adaptree"][0], errors[name]] for name, lap in best.items()]
    header = ["", "Seconds", "CPU seconds", "Peak MB", "Times as long", "Mean absolute error"]
    print_table(f"From file to result: {keys:,} series of {DAYS} days", header, table)


def main(data: Path | None, keys: int = KEYS) -> None:
    ours = [sys.executable, "-m", "adaptree", "forecast", "{0}", "--predictions", "{1}"]
    ours += ["--target", "sales", "--key", "shop", "--horizon", HORIZON]
    jobs = {"adaptree": (ours, release.TODAY)}
    if keys > KEYS:
        compare(keys, jobs, rounds=1)
        return
    python = os.environ.get("STATSFORECAST_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import statsforecast"], capture_output=True).returncode == 0:
        jobs["StatsForecast's AutoETS"] = [python, "-c", AUTO_ETS, "{0}", "{1}"], release.TODAY
    with release.release_source() as source:
        compare(keys, jobs | {"The last release": (ours, source)}, ROUNDS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=KEYS)
    parser.add_argument("--write", action="store_true", help="put the table in the manual too")
    arguments = parser.parse_args()
    MANUAL.extend(release.ROOT.glob("docs/*.md") if arguments.write else ())
    main(None, arguments.keys)

"""The demo's file: a made-up shop's hourly sales, with dates, text and gaps."""

from pathlib import Path

import numpy as np
import polars as pl

TARGET = "units"
HEADER = b"time,weather,temperature,price,promotion,units\n"
START = np.datetime64("2020-01-06T00", "h")  # A Monday.
FUTURE_HOURS = 24  # The last rows have inputs, but no target yet.
GAP_SHARE = 0.02


def as_csv(rows: int, seed: int) -> bytes:
    """`rows` hours that have a target, and then those that are still to come."""
    random, hours = np.random.default_rng(seed), np.arange(rows + FUTURE_HOURS)
    day, hour, count = hours // 24, hours % 24, len(hours)

    def wandering(span: int) -> np.ndarray:
        return np.interp(
            hours / span, np.arange(count // span + 2), random.normal(size=count // span + 2)
        )

    def bump(centre: float, width: float) -> np.ndarray:
        return np.exp(-(((hour - centre) / width) ** 2))

    season = -np.cos(2 * np.pi * (day - 10) / 365.25)
    temperature = 12 + 9 * season + 6 * bump(15, 5) + 3 * wandering(60)
    clouds = np.digitize(wandering(9), [-0.2, 0.7])
    price = random.choice([2.5, 2.9, 3.2, 3.5], day[-1] // 7 + 1)[day // 7]
    promotion = random.choice(3, day[-1] + 1, p=[0.8, 0.12, 0.08])[day]
    footfall = np.where(day % 7 < 5, bump(8, 1.5) + bump(12.5, 2) + bump(18, 2), 1.5 * bump(14, 4))
    demand = 4 + 90 * footfall * (1 + np.maximum(temperature - 16, 0) / 15) * (3 / price) ** 1.2
    demand *= np.array([1.1, 1.0, 0.65])[clouds] * np.array([1.0, 1.2, 1.45])[promotion]
    demand *= np.exp(0.15 * wandering(30))  # What no column tells, so that fresh labels help.

    def with_gaps(values: np.ndarray) -> pl.Series:
        gaps = (random.random(count) < GAP_SHARE) & (hours < rows)
        return pl.Series(values).set(pl.Series(gaps), None)

    columns = {
        "time": (START + hours).astype("M8[ms]"),
        "weather": with_gaps(np.array(["sunny", "cloudy", "rain"])[clouds]),
        "temperature": with_gaps(temperature.round(1)),
        "price": price,
        "promotion": np.array(["regular", "flyer", "coupon"])[promotion],
        TARGET: pl.Series(random.poisson(demand)).set(pl.Series(hours >= rows), None),
    }
    return pl.DataFrame(columns).write_csv(datetime_format="%Y-%m-%d %H:%M").encode()


def is_ours(path: Path, seed: int) -> bool:
    """Whether it is just what the demo wrote, with this seed or the default, at any length."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            data = HEADER + file.read() if file.read(len(HEADER)) == HEADER else b""
    except OSError:
        return False
    rows = data.count(b"\n") - 1 - FUTURE_HOURS
    return rows > 0 and any(data == as_csv(rows, tried) for tried in {0, seed})

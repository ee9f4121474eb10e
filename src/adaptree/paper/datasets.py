"""The paper's five public data sets: from a folder, or from OpenML by way of a cache."""

import hashlib
import json
import os
import tempfile
from http.client import HTTPException
from pathlib import Path
from typing import NamedTuple
from urllib.error import HTTPError
from urllib.request import urlopen

import polars as pl

from adaptree.option_names import option
from adaptree.paper.streams import Data
from adaptree.storage.atomic import write_atomically
from adaptree.tables import Kind, Table

SERVER = "https://www.openml.org"
PATIENCE_SECONDS = 10.0  # For a server that says nothing.


class Listing(NamedTuple):
    number: int
    name: str
    inputs: int
    order: tuple[str, ...] = ()  # Of the inputs, where it is not the file's. Splits depend on it.


OPENML = {
    "california_housing": Listing(
        537,
        "houses",
        8,
        (
            *("longitude", "latitude", "housing_median_age", "total_rooms", "total_bedrooms"),
            *("population", "households", "median_income"),
        ),
    ),
    "kin8nm": Listing(189, "kin8nm", 8),
    "elevators": Listing(216, "elevators", 18),
    "puma32H": Listing(308, "puma32H", 32),
    "bank32nh": Listing(558, "bank32nh", 32),
}


class Unavailable(Exception):
    """Why a data set cannot be had. Its experiment is skipped, and the others go on."""


class Datasets:
    """Each data set is NAME.csv, with the target last. The cache is such a folder too."""

    def __init__(self, folder: Path | None = None) -> None:
        if folder is not None and not folder.is_dir():
            raise ValueError(f"{option('data')}: {folder} is not a folder.")
        self._folder = folder
        self._offline: Unavailable | None = None

    def load(self, name: str) -> Data:
        path = (self._folder or cache_folder()) / f"{name}.csv"
        if not path.exists():
            if self._folder:
                raise Unavailable(f"{self._folder} has no {path.name}")
            self._fetch(OPENML[name], path)
        values = _read(path).to_numpy()
        return values[:, :-1], values[:, -1]

    def _fetch(self, listing: Listing, path: Path) -> None:
        if self._offline:
            raise self._offline
        files = ", ".join(f"{name}.csv" for name in OPENML)
        advice = f"; or give {option('data')}, a folder with {files}"
        try:
            frame = _download(listing)
        except HTTPError as error:
            error.close()
            raise Unavailable(f"OpenML answered {error}. Try later{advice}") from None
        except (OSError, HTTPException) as error:
            # Kept, so that the other data sets do not each wait for the same silence.
            reason = getattr(error, "reason", error)
            self._offline = Unavailable(f"OpenML cannot be reached ({reason}). Connect{advice}")
            raise self._offline from None
        except (ValueError, LookupError, TypeError) as error:
            problem = f"OpenML's data set {listing.number} is not as expected ({error})"
            raise Unavailable(f"{problem}. Try later{advice}") from None
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, frame.write_csv().encode())


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "adaptree"


def _download(listing: Listing) -> pl.DataFrame:
    about = json.loads(_get(f"{SERVER}/api/v1/json/data/{listing.number}"))["data_set_description"]
    if about["name"] != listing.name:
        raise ValueError(f"it is {about['name']!r}, not {listing.name!r}")
    arff = _get(about["url"])
    if hashlib.md5(arff, usedforsecurity=False).hexdigest() != about["md5_checksum"]:
        raise ValueError("its checksum does not match")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"{listing.name}.arff")
        path.write_bytes(arff)
        frame = _read(path)
    target = about["default_target_attribute"]
    inputs = listing.order or [name for name in frame.columns if name != target]
    if {*inputs, target} != set(frame.columns) or len(inputs) != listing.inputs:
        raise ValueError(f"its columns are {', '.join(frame.columns)}")
    return frame.select(*inputs, target)


def _get(url: str) -> bytes:
    if not str(url).startswith(("https://", "http://")):
        raise ValueError(f"{url!r} is not a web address")
    with urlopen(url, timeout=PATIENCE_SECONDS) as response:
        return bytes(response.read())


def _read(path: Path) -> pl.DataFrame:
    with Table(str(path)) as table:
        frames = []
        for batch in table.read(kinds=dict.fromkeys(table.names, Kind.NUMBER)):
            for name in table.names:
                cells = batch.frame.get_column(name, default=pl.Series([None], dtype=pl.Float64))
                if (gaps := cells.fill_nan(None).is_null().arg_true()).len():
                    place = table.place(batch.lines[gaps[0]])
                    raise ValueError(f"{place}, column {name!r}: a value is missing.")
            frames.append(batch.frame.select(table.names))
        if not frames or len(table.names) < 2:
            raise ValueError(f"{path} needs rows, with inputs and then the target.")
        return pl.concat(frames)

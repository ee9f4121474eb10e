"""The service on loopback: its rates and delays, its memory, and what survives being killed.

The load comes from wrk, which must be on the path.
"""

import http.client
import json
import multiprocessing
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

import numpy as np

import adaptree
from adaptree.live import Live
from adaptree.storage.files import from_bytes, to_bytes
from benchmarks.common import generate_dense, print_table

CONNECTIONS, SECONDS, LIST_ROWS = 32, 3, 1000
KILLS, CLIENTS, LONG_RUN = 50, 4, 1_000_000
PATIENCE = 600  # In seconds. A first start compiles.
INPUTS = [f"x{n}" for n in range(8)]

# Each request has new ids, and its rows are taken in turn from those that were generated.
SCRIPT = """
local rows, count, next_id = {%(rows)s}, %(count)d, 0
wrk.method, wrk.headers["Content-Type"] = "POST", "application/json"
function request()
  local items = {}
  for place = 1, count do
    next_id = next_id + 1
    items[place] = rows[next_id %% #rows + 1]:gsub("ID", "%(prefix)s" .. next_id)
  end
  local body = table.concat(items, ",")
  return wrk.format(nil, nil, nil, count > 1 and "[" .. body .. "]" or body)
end
"""
REPORT = """
function done(summary, latency)
  local faults = 0
  for _, count in pairs(summary.errors) do faults = faults + count end
  print("result", summary.requests, summary.duration, latency:percentile(99), faults)
end
"""


def _serve(arguments: list[str], log: Path, journal_rows: int | None) -> None:
    from adaptree import cli
    from adaptree.live import state

    os.environ.pop("ADAPTREE_TOKEN", None)
    os.dup2(os.open(log, os.O_WRONLY), 2)
    state.JOURNAL_ROWS = journal_rows or state.JOURNAL_ROWS
    sys.argv[1:] = arguments
    cli.main()


class Service:
    """`adaptree serve` in a process of its own, forked from one that has done the imports."""

    def __init__(self, store: Path, *options: Any, journal_rows: int | None = None) -> None:
        self.store, self._log = store, store.with_suffix(".log")
        arguments = ["serve", str(store), "--port", "0", *map(str, options)]
        self._arguments = arguments, self._log, journal_rows
        self.port: int | None = None

    def start(self) -> Self:
        context = multiprocessing.get_context("forkserver")
        imports = ["cli.app", "live.service", "live.server", "forest.model"]
        context.set_forkserver_preload([f"adaptree.{name}" for name in imports])
        self._log.write_text("")
        self.process = context.Process(target=_serve, args=self._arguments, daemon=True)
        self.process.start()
        deadline = time.monotonic() + PATIENCE
        while not (found := re.search(r"127.0.0.1:(\d+)\n", self._log.read_text())):
            if not self.process.is_alive() or time.monotonic() > deadline:
                raise RuntimeError(f"the service did not start: {self._log.read_text()}")
            time.sleep(0.01)
        self.port = int(found[1])
        return self

    def kill(self) -> None:
        self.port = None
        self.process.kill()
        self.process.join()

    __enter__ = start

    def __exit__(self, *error: object) -> None:
        self.kill()

    def call(self, route: str, body: Any = None) -> Any:
        if (port := self.port) is None:
            raise ConnectionRefusedError
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
        try:
            request = ("GET", route) if body is None else ("POST", route, json.dumps(body).encode())
            connection.request(*request, headers={"Content-Type": "application/json"})
            reply = connection.getresponse()
            data = reply.read()
        finally:
            connection.close()
        if reply.status != 200:
            raise RuntimeError(f"{route} gave {reply.status}: {data!r}")
        return json.loads(data) if reply.headers["Content-Type"] == "application/json" else data

    def measure(self, name: str) -> float:
        """One of the process's own metrics. Only Linux has them."""
        found = re.search(rf"^process_{name} (.*)", self.call("/metrics").decode(), re.MULTILINE)
        return float(found[1]) if found else np.nan


def _features(X: np.ndarray) -> list[dict[str, float]]:
    return [dict(zip(INPUTS, row, strict=True)) for row in X.round(4).tolist()]


def _load(service: Service, route: str, rows: list[Any], count: int, prefix: str) -> list[float]:
    """Rows a second, the 99th percentile in ms, and the service's CPU time for a row in µs."""
    texts = ",".join(f"'{json.dumps(row, separators=(',', ':'))}'" for row in rows)
    script = service.store.with_suffix(".lua")
    posts = SCRIPT % {"rows": texts, "count": count, "prefix": prefix} if rows else ""
    script.write_text(posts + REPORT)
    before = service.measure("cpu_seconds_total")
    options = f"-t1 -c{CONNECTIONS} -d{SECONDS}s --timeout 60s -s".split()
    command = ["wrk", *options, str(script), f"http://127.0.0.1:{service.port}{route}"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    requests, microseconds, slow, faults = map(float, printed.rpartition("result")[2].split())
    if faults:
        raise RuntimeError(f"{route} failed {faults:.0f} times")
    cpu = service.measure("cpu_seconds_total") - before
    return [1e6 * count * requests / microseconds, slow / 1000, 1e6 * cpu / (count * requests)]


def rates(folder: Path, model: Path) -> None:
    X, y = generate_dense(LIST_ROWS)
    asked = [{"features": x} for x in _features(X)]
    with_ids = [row | {"id": "ID"} for row in asked]
    labels = [{"id": "ID", "target": target} for target in y.round(4).tolist()]
    known = [row | {"target": label["target"]} for row, label in zip(asked, labels, strict=True)]

    def label(service: Service, count: int, prefix: str, rate: float) -> list[float]:
        """Enough rows wait for this rate, which labels cannot reach."""
        for start in range(0, int(rate * SECONDS) + CONNECTIONS * count + 1, LIST_ROWS):
            ids = (f"{prefix}{start + n}" for n in range(1, LIST_ROWS + 1))
            service.call("/predict", [r | {"id": id} for r, id in zip(asked, ids, strict=True)])
        return _load(service, "/label", labels, count, prefix)

    found: dict[tuple[str, int], list[float]] = {}
    with Service(folder / "rates.live", "--from", model) as service:
        empty = _load(service, "/health", [], 1, "")
        for count in 1, LIST_ROWS:
            found["Predict", count] = _load(service, "/predict", asked, count, "")
            found["Predict with an id", count] = _load(
                service, "/predict", with_ids, count, f"a{count}-"
            )
            most = 2 * empty[0] if count == 1 else found["Predict", count][0]
            found["Label", count] = label(service, count, f"b{count}-", most)
            found["Learn", count] = _load(service, "/learn", known, count, "")
    # So often that more than one request in a hundred meets a snapshot.
    with Service(folder / "often.live", "--from", model, journal_rows=1000) as service:
        often = label(service, 1, "c", 2 * empty[0])

    def table(count: int, reference: Callable[[str], float]) -> list[list[Any]]:
        chosen = ((name, figures) for (name, n), figures in found.items() if n == count)
        return [[name, rate, rate / reference(name), *more] for name, (rate, *more) in chosen]

    more = ["99th percentile, ms", "CPU for a row, µs"]
    singles = [["An empty route", empty[0], 1.0, *empty[1:]], *table(1, lambda _: empty[0])]
    singles.append(["Label, during snapshots", often[0], often[0] / empty[0], *often[1:]])
    print_table("Live: single rows", ["", "Rows a second", "Of the empty route's", *more], singles)
    lists = table(LIST_ROWS, lambda name: found[name, 1][0])
    header = ["", "Rows a second", "Times that of single rows", *more]
    print_table(f"Live: lists of {LIST_ROWS:,} rows", header, lists)


def long_run(folder: Path, model: Path) -> None:
    """Each row is predicted, and labelled 10,000 rows later."""
    X, y = generate_dense(10 * LIST_ROWS)
    features, targets, table = _features(X), y.tolist(), []
    with Service(folder / "long.live", "--from", model) as service:
        for start in range(0, LONG_RUN, LIST_ROWS):
            ids = range(start, start + LIST_ROWS)
            service.call("/predict", [{"id": n, "features": features[n % len(y)]} for n in ids])
            late = [{"id": n - len(y), "target": targets[n % len(y)]} for n in ids if n >= len(y)]
            service.call("/label", late)
            if ids.stop in (LONG_RUN // 4, LONG_RUN // 2, LONG_RUN):
                size = sum(file.stat().st_size for file in folder.glob("long.live*"))
                memory = service.measure("resident_memory_bytes")
                table.append([f"{ids.stop:,}", memory / 1e6, size / 1e6])
    began = time.perf_counter()
    with Live(service.store):
        seconds = time.perf_counter() - began
    title = f"Live: a long run, whose store opens in {seconds:.2f} s after a kill"
    print_table(title, ["Rows", "Memory, MB", "Store, MB"], table)


def killed_under_load(folder: Path, model: Any, kills: int, **options: Any) -> dict[str, int]:
    """Clients send a request again until it is acknowledged, and never after that.

    Each has a key of its own, so the order of its rows is known. Every answer, and each model at
    the end, must be those of a store that was given the same rows and never stopped.
    """
    adaptree.PerKey(model).save(first := folder / "fleet.model")
    service, stop = Service(folder / "killed.live", "--from", first, **options), threading.Event()
    X, y = generate_dense(5000)
    features, targets = _features(X), y.tolist()

    def client(key: str) -> list[tuple[str, Any, Any]]:
        chance, log, waiting, count = random.Random(key), [], [], 0
        deadline = time.monotonic() + PATIENCE

        def send(route: str, body: Any) -> None:
            while time.monotonic() < deadline:
                try:
                    return log.append((route, body, service.call(route, body)))
                except (OSError, http.client.HTTPException):
                    time.sleep(0.02)
            raise TimeoutError(route)

        def row(n: int) -> dict[str, Any]:
            return {"id": f"{key}-{n}", "key": key, "features": features[n % len(y)]}

        while not stop.is_set():
            new = range(count, count := count + chance.choice([1, 1, 10, 100]))
            if chance.random() < 0.2:
                send("/learn", [row(n) | {"target": targets[n % len(y)]} for n in new])
                continue
            send("/predict", list(map(row, new)))
            waiting += new
            chance.shuffle(waiting)
            due, waiting = waiting[50:], waiting[:50]
            send("/label", [{"id": f"{key}-{n}", "target": targets[n % len(y)]} for n in due])
        return log

    with service, ThreadPoolExecutor(CLIENTS) as pool:
        clients, chance = [pool.submit(client, f"k{n}") for n in range(CLIENTS)], random.Random(0)
        try:
            for _ in range(kills):
                time.sleep(chance.uniform(0.02, 0.25))
                service.kill()
                service.start()
        finally:
            stop.set()
        log = [request for each in clients for request in each.result()]
        status, fleet = service.call("/status"), from_bytes(service.call("/model"))[0]
    with Service(folder / "steady.live", "--from", first) as steady:
        answers = [(route, steady.call(route, body), got) for route, body, got in log]
        right, expected = steady.call("/status"), from_bytes(steady.call("/model"))[0]
    predictions = [
        pair for route, a, b in answers if route == "/predict" for pair in zip(a, b, strict=True)
    ]
    return {
        "Kills": kills,
        "Rows acknowledged": sum(len(body) for _, body, _ in log),
        "Rows lost or doubled": sum(abs(status[n] - right[n]) for n in ("learned", "waiting")),
        "Answers that differ": sum(a != b for a, b in predictions),
        "Models that differ": sum(to_bytes(fleet[k]) != to_bytes(expected[k]) for k in expected),
    }


def main(data: Path | None) -> None:
    with tempfile.TemporaryDirectory(dir=".") as name:  # The usual place may be no real disk.
        folder, forest = Path(name).resolve(), adaptree.Forest()
        X, y = generate_dense(100_000)
        forest.learn(dict(zip(INPUTS, X.T, strict=True)), y)
        forest.save(model := folder / "first.model")
        if shutil.which("wrk"):
            rates(folder, model)
        else:
            print("\nSkipped the service's rates: they need wrk.")
        long_run(folder, model)
        found = killed_under_load(folder, adaptree.Forest(), KILLS, journal_rows=5000)
        print_table("Live: killed under load", list(found), [[f"{n:,}" for n in found.values()]])

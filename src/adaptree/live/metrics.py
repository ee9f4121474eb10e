"""The service's figures for Prometheus. No label holds anything that a client sent."""

from collections.abc import Iterator
from functools import cache

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from adaptree.live.stream import Stream

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0)

# By the names in the status.
COUNTERS = {
    "learned": "Rows learned.",
    "expired": "Rows that expired without a label.",
    "scored": "Labels that were compared with their predictions.",
}
GAUGES = {
    "waiting": "Rows that wait for a label.",
    "delay": "The recent mean number of labels learned between a prediction and its own.",
    "rmse": "The recent root mean square error.",
    "mae": "The recent mean absolute error.",
    "running_mean_rmse": "The running mean's recent root mean square error.",
    "coverage": "The share of recent bounded intervals that held their target.",
    "asked_coverage": "The share that they were meant to hold.",
    "keys": "Keys that have a model.",
    "columns": "Columns that are known.",
}


class Metrics:
    def __init__(self, stream: Stream) -> None:
        self._stream, self._registry = stream, CollectorRegistry()
        self._registry.register(self)  # type: ignore[arg-type]
        ProcessCollector(registry=self._registry)
        requests = Histogram(
            "adaptree_request_seconds",
            "The time from a request's headers to its reply.",
            ["route", "status"],
            registry=self._registry,
            buckets=SECONDS,
        )
        self.requests = cache(requests.labels)

    def collect(self) -> Iterator[Metric]:
        status = self._stream.status()
        status["columns"] = len(status["columns"])
        for family, texts in (CounterMetricFamily, COUNTERS), (GaugeMetricFamily, GAUGES):
            for name, text in texts.items():
                if status[name] is not None:
                    yield family(f"adaptree_{name}", text, status[name])

    def text(self) -> bytes:
        return generate_latest(self._registry)

"""What the server counts, for Prometheus and for the page. Workers share all of it."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, multiprocess
from prometheus_client.core import GaugeMetricFamily

from cdlkeras.serving.http.board import Board

SHARED_FOLDER = "PROMETHEUS_MULTIPROC_DIR"
_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
# Whether the request at hand is the page's own, which is no traffic of the shop's.
IS_FROM_PAGE = ContextVar("is_from_page", default=False)
_COUNTERS = ("requests", "errors", "lists", "fallbacks", "lists_liked", "events", "changes_refused")
_RESULTS = ("accepted", "ignored", "rejected")
_GAUGES = {
    "lists_liked_ratio": "The share of the lists since the start that their user liked from.",
    "model_age_seconds": "Since the served model was trained.",
    "journal_entries": "Changes in the journal.",
    "ready": "1 if /readyz succeeds.",
    "retrain_failed": "1 if the last retraining was refused, failed or was killed.",
}


class Metrics:
    """Counts requests, lists and events. `gauges` reads the values that are not counted."""

    def __init__(self, board: Board, gauges: Callable[[], dict[str, float]]) -> None:
        self._board = board
        self._gauges = gauges
        self._registry = CollectorRegistry()
        common: dict[str, Any] = {"namespace": "cdlkeras", "registry": self._registry}
        self._requests = Counter(
            "requests", "By route and status.", ["method", "route", "status"], **common
        )
        self._seconds = Histogram(
            "request_seconds", "Latency.", ["route"], buckets=_BUCKETS, **common
        )
        self._errors = Counter("errors", "Replies with a status of 500 or more.", **common)
        self._lists = Counter("lists", "Lists that were served.", **common)
        self._fallbacks = Counter("fallbacks", "Lists that were the popular one.", **common)
        self._liked = Counter("lists_liked", "Lists of which their user liked an item.", **common)
        self._events = Counter("events", "Events by what became of them.", ["result"], **common)
        self._refused = Counter("changes_refused", "Changes that got a 4xx.", ["status"], **common)
        self._series = lru_cache(None)(self._series_of)
        if SHARED_FOLDER in os.environ:
            self._registry = CollectorRegistry()
            multiprocess.MultiProcessCollector(self._registry)

    def _series_of(self, method: str, route: str, status: int) -> tuple[Any, Any]:
        return self._requests.labels(method, route, status), self._seconds.labels(route)

    def request(self, method: str, route: str, status: int, seconds: float) -> None:
        """Count a request that has been answered."""
        count, latency = self._series(method, route, status)
        count.inc()
        latency.observe(seconds)
        if status >= 500:
            self._errors.inc()
            self._board.note_trouble("errors")

    def refused_change(self, status: int) -> None:
        """Count a request for a change that was turned down."""
        self._refused.labels(status).inc()
        self._board.note_trouble("changes_refused")

    def new_list(self, fallback: bool) -> None:
        """Count a list that the shop asked for."""
        self._lists.inc()
        if fallback:
            self._fallbacks.inc()

    def events(self, results: dict[str, int], liked_lists: set[int]) -> None:
        """Count events by what became of them, and the lists that got their first like."""
        for result, count in results.items():
            self._events.labels(result).inc(count)
            if count and result != "accepted":
                self._board.note_trouble(f"events_{result}")
        self._liked.inc(sum(map(self._board.is_first_like, liked_lists)))

    def totals(self) -> dict[str, float]:
        """Sum each counter over its labels, and add the gauges."""
        sums: dict[str, float] = defaultdict(int)
        for family in self._registry.collect():
            for sample in family.samples:
                sums[sample.name.removeprefix("cdlkeras_")] += sample.value
                if sample.name == "cdlkeras_events_total":
                    sums[sample.labels["result"]] += sample.value
        totals = {name: sums[f"{name}_total"] for name in _COUNTERS}
        totals |= {f"events_{result}": sums[result] for result in _RESULTS}
        totals["mean_seconds"] = sums["request_seconds_sum"] / max(totals["requests"], 1)
        totals["lists_liked_ratio"] = min(totals["lists_liked"] / max(totals["lists"], 1), 1)
        return totals | self._gauges()

    def collect(self) -> Iterator[Any]:
        """Yield every metric, as a Prometheus collector does."""
        yield from self._registry.collect()
        values = self.totals()
        for name in _GAUGES.keys() & values.keys():
            yield GaugeMetricFamily(f"cdlkeras_{name}", _GAUGES[name], values[name])

    def text(self) -> bytes:
        """Write them in Prometheus's format."""
        return generate_latest(self)

"""A model in use: single changes, the HTTP server on loopback, the index and the search."""

import asyncio
import itertools
import json
import os
import re
import subprocess
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks import shapes, tasks
from benchmarks.harness import isolated, race, remembered, seconds_of, start_command
from benchmarks.results import publish, publish_setup
from cdlkeras import CDL, Dataset, Recommender
from cdlkeras.features import registry
from cdlkeras.features.contexts import CONTEXTS, weight_name
from cdlkeras.ranking.scoring import Scoring
from cdlkeras.storage import archive
from cdlkeras.storage.changes import Change, Event
from cdlkeras.storage.journal import Cursor, Journal, journal_beside
from cdlkeras.vectors.item_features import PRIOR

PAGE = "speed.md"
_QUICK = {"b": 0.01, "lambda_u": 3, "lambda_v": 1}
# The costliest that a score can be.
_EVERY_WEIGHT = {
    weight_name(feature.name, context): 0.1 for feature in registry.LEARNED for context in CONTEXTS
}
_CONNECTIONS = 32
_SECONDS = 4
_WRITES_A_SECOND = 50


def _milliseconds(call: Callable[[int], Any], count: int = 100) -> float:
    return 1000 * float(np.median([seconds_of(lambda n=n: call(n)) for n in range(count)]))


def _with_weights(path: Path, weights: dict[str, float]) -> Recommender:
    """Open a model with these weights beside the base score, whatever it has learned."""
    learned, network = archive.read(path)
    weights = PRIOR | weights
    scoring = replace(
        learned.scoring,
        calibration=replace(learned.scoring.calibration, weights=weights),
        saved=Scoring.before_calibration(weights, learned.data).saved,
    )
    copy = path.with_name(f"{len(weights)}.keras")
    network.write(copy, replace(learned, scoring=scoring))
    return Recommender.load(copy)


@remembered
def change_result(size: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        data = Dataset.from_files(*shapes.write_log(size, size, 10 * size, Path(folder)))
        (model := CDL(200, **_QUICK)).fit(data, epochs=1, steps_per_epoch=1, verbose=0)
        model.save(path := Path(folder, "model.keras"))
        answers = _with_weights(path, _EVERY_WEIGHT)
        plain = _with_weights(path, {})
    users = data.user_ids
    items = data.item_ids.take(np.random.default_rng(0).choice(data.likes.indices, 900))
    like = _milliseconds(lambda n: answers.update_user(users[n], items[n]), 900)
    lists = race(
        {x: lambda own=x: [own.recommend(user) for user in users[:50]] for x in (answers, plain)}, 7
    )
    item = _milliseconds(lambda n: answers.add_items(f"new{n}", data.content.titles[0]))
    return [like, item, 20 * lists[answers], lists[answers] / lists[plain]]


async def _load(
    port: int, request: Callable[[int], str], connections: int, write: Any = None
) -> list[float]:
    """Requests a second, p50 and p99. Each connection waits for a reply before its next request."""
    numbers = itertools.count()
    latencies = []
    end = time.perf_counter() + _SECONDS

    async def connection(
        request: Callable[[int], str], latencies: list[float], every: float = 0
    ) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        while (start := time.perf_counter()) < end:
            writer.write(request(next(numbers)).encode())
            head = await reader.readuntil(b"\r\n\r\n")
            assert head.startswith(b"HTTP/1.1 200"), head
            await reader.readexactly(int(re.findall(rb"content-length: (\d+)", head)[0]))
            latencies.append(time.perf_counter() - start)
            if every:
                await asyncio.sleep(every - latencies[-1])
        writer.close()

    writers = [connection(write, [], 1 / _WRITES_A_SECOND)] if write else []
    await asyncio.gather(*writers, *(connection(request, latencies) for _ in range(connections)))
    return [len(latencies) / _SECONDS, *(1000 * np.percentile(latencies, [50, 99])).tolist()]


@contextmanager
def served(path: Path, *flags: Any) -> Iterator[tuple[int, psutil.Process]]:
    """The port, once the server is ready."""
    with start_command(
        "serve", path, "--port", 0, *flags, stderr=subprocess.PIPE, CDLKERAS_TOKEN="t"
    ) as server:
        try:
            port = next(
                found[0] for line in server.stderr if (found := re.findall(rb":(\d+)/", line))
            )
            yield int(port), psutil.Process(server.pid)
        finally:
            server.terminate()


def seconds_to_start(path: Path) -> float:
    start = time.perf_counter()
    with served(path):
        return time.perf_counter() - start


def _post(path: str, body: Any) -> str:
    text = json.dumps(body)
    headers = "Host: localhost\r\nAuthorization: Bearer t\r\n"
    headers += f"Content-Type: application/json\r\nContent-Length: {len(text)}"
    return f"POST {path} HTTP/1.1\r\n{headers}\r\n\r\n{text}"


@remembered
def http_result(name: str) -> dict[str, Any]:
    data = tasks.load(name).train
    rng = np.random.default_rng(0)
    (model := CDL(**_QUICK)).fit(data, epochs=1, verbose=0)
    users, items = (
        ids.take(rng.choice(rows, 50_000))
        for ids, rows in ((data.user_ids, len(data.user_ids)), (data.item_ids, data.likes.indices))
    )
    events = [{"user_id": user, "item_id": item} for user, item in zip(users, items, strict=True)]

    def get(path: str) -> Callable[[int], str]:
        def request(n: int) -> str:
            own = path.format(users[n % 50_000], *items[n % 40_000 : n % 40_000 + 3])
            return f"GET {own} HTTP/1.1\r\nHost: localhost\r\n\r\n"

        return request

    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.keras"))
        empty = seconds_to_start(path)
        lists = "/users/{}/recommendations"
        # Each like as an entry of its own, as single requests would leave them.
        with Journal(journal_beside(path)).writing() as transaction:
            for number, (user, item) in enumerate(zip(users, items, strict=True)):
                transaction.append(
                    Change([Event(user, item, time.time() + number / 1e6, 0)]), Cursor()
                )
        starts = [empty, seconds_to_start(path)]
        journal_beside(path).unlink()
        loads = {
            "the empty route, `/healthz`": (get("/healthz"), _CONNECTIONS),
            "top 10": (get(lists), _CONNECTIONS),
            "top 10, each with its own `exclude`": (
                get(lists + "?exclude={}&exclude={}&exclude={}"),
                _CONNECTIONS,
            ),
            "top 10, with `reasons`": (get(lists + "?reasons=true"), _CONNECTIONS),
            "top 10, one connection": (get(lists), 1),
            f"top 10, with {_WRITES_A_SECOND} likes a second": (
                get(lists),
                _CONNECTIONS,
                lambda n: _post("/events", {"events": [events[n % 50_000]]}),
            ),
            "`POST /events` of 5,000 likes": (
                lambda n: _post("/events", {"events": events[n % 10 * 5000 :][:5000]}),
                1,
            ),
        }
        with served(path) as (port, _):
            return {
                "starts": starts,
                "loads": {x: asyncio.run(_load(port, *own)) for x, own in loads.items()},
            }


@remembered
def holdout_result() -> list[float]:
    """Lists a second without a holdout and with one: the medians of some turns each."""
    data = tasks.load("retail-by-time").train
    (model := CDL()).fit(data, verbose=0)
    # One request in ten is a new user's, who has to be recorded.
    users = [*data.user_ids, *[""] * (len(data.user_ids) // 9)]
    np.random.default_rng(0).shuffle(users)
    guests = itertools.count()

    def request(number: int) -> str:
        user = users[number % len(users)] or f"guest{next(guests)}"
        path = f"/users/{user}/recommendations?fallback=popular"
        return f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"

    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("plain.keras", "holdout.keras")]
        for path in paths:
            model.save(path)
        with served(paths[0]) as (plain, _), served(paths[1], "--holdout", 0.1) as (holding, _):
            rates = [
                [asyncio.run(_load(port, request, _CONNECTIONS))[0] for port in (plain, holding)]
                for _ in range(5)
            ]
    return np.median(rates, axis=0).tolist()


def index_job() -> list[float]:
    data = shapes.with_tastes(users=100_000, items=1_000_000, likes=2_000_000)
    model = CDL(50, **_QUICK)
    model.fit(data, epochs=1, verbose=0)
    exact = model.fitted_state.recommender()
    quick = Recommender(exact.snapshot()[1], model.encoding)
    users = data.user_ids[:300]
    with threadpool_limits(os.cpu_count()):
        building = seconds_of(quick.build_index)
        times = [
            _milliseconds(lambda n, own=own: own.recommend(users[n]), 300) for own in (exact, quick)
        ]
    lists = [
        [{item.item_id for item in found} for found in own.recommend(users)]
        for own in (exact, quick)
    ]
    words = [
        f"{own} {other}"
        for own, other in np.random.default_rng(0).choice(data.vocabulary, (100, 2))
    ]
    searches = (
        seconds_of(lambda: exact.recommend_from_text(words[0])),
        _milliseconds(lambda n: exact.recommend_from_text(words[n])),
    )
    return [
        *searches,
        *times,
        float(np.mean([len(a & b) / 10 for a, b in zip(*lists, strict=True)])),
        building,
    ]


@remembered
def index_result() -> list[float]:
    return isolated(index_job)[0]


def run(options: Namespace) -> None:
    rows = [[f"{size:,}", *(f"{x:.2f}" for x in change_result(size))] for size in (5000, 100_000)]
    header = ["users, and items", "a like", "a new item", "a top 10", "over one by the base score"]
    publish(PAGE, "changes", header, rows)

    found = {name: http_result(name) for name in ("citeulike-t P=10", "retail-by-time")}
    rows = []
    for load in next(iter(found.values()))["loads"]:
        rows.append([load])
        for own in (x["loads"] for x in found.values()):
            rate, _, p99 = own[load]
            empty = next(iter(own.values()))[0]
            rows[-1] += [f"{rate:,.0f}", f"{rate / empty:.2f}" * ("POST" not in load), f"{p99:.0f}"]
    columns = [
        x
        for name in ("citeulike-t", "retail")
        for x in (f"{name}: a second", "of the empty route", "p99 ms")
    ]
    publish(PAGE, "http", ["", *columns], rows)
    rows = [
        [
            name.split()[0],
            *(f"{x:.1f}" for x in (*own["starts"], own["starts"][1] / own["starts"][0])),
        ]
        for name, own in found.items()
    ]
    publish(PAGE, "starts", ["seconds to start", "no journal", "50,000 likes", "ratio"], rows)

    without, with_one = holdout_result()
    row = [f"{without:,.0f}", f"{with_one:,.0f}", f"{with_one / without:.2f}"]
    publish(PAGE, "holdout", ["lists a second", "with `--holdout 0.1`", "ratio"], [row])

    first, search, exact, quick, recall, building = index_result()
    publish(
        PAGE,
        "search",
        ["a search, ms", "the first, which indexes the words, seconds"],
        [[f"{search:.0f}", f"{first:.0f}"]],
    )
    row = [f"{exact:.2f}", f"{quick:.2f}", f"{exact / quick:.1f}", recall, f"{building:.0f}"]
    publish(
        PAGE,
        "index",
        ["exact, ms", "index, ms", "speed-up", "of the exact top 10", "seconds to build"],
        [row],
    )
    publish_setup(PAGE, "live", "fastapi", "uvicorn", "faiss-cpu", name="live-setup")

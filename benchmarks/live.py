"""A model in use: single changes, the HTTP server on loopback, and the approximate index."""

import asyncio
import itertools
import os
import re
import subprocess
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import shapes, tasks
from benchmarks.harness import (
    isolated,
    publish,
    publish_setup,
    remembered,
    seconds_of,
    start_command,
)
from cdlkeras import CDL, Dataset, Recommender

PAGE = "speed.md"
_QUICK = {"b": 0.01, "lambda_u": 3, "lambda_v": 1}
_CONNECTIONS, _SECONDS = 32, 4
_WRITES_A_SECOND = 50


def _milliseconds(call: Callable[[int], Any], count: int = 100) -> float:
    return 1000 * float(np.median([seconds_of(lambda n=n: call(n)) for n in range(count)]))


@remembered
def change_result(size: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        data = Dataset.from_files(
            *shapes.write_files(shapes.Shape(size, size, 5 * size, 8), Path(folder))
        )
        (model := CDL(calibrate=False, **_QUICK)).fit(data, epochs=1, steps_per_epoch=1, verbose=0)
        model.save(Path(folder, "model.keras"))
        both = Recommender.load(Path(folder, "model.keras")), model
    liked, text = data.item_ids[:10], data.content.titles[0]
    found = []
    for own in both:
        found.append(_milliseconds(lambda n, own=own: own.update_user(f"new{n}", liked)))
        found.append(_milliseconds(lambda n, own=own: own.add_items(f"new{n}", text)))
    return found


async def _load(
    port: int, request: Callable[[int], str], connections: int, write: Any = None
) -> list[float]:
    """Requests a second, p50 and p99. Each connection waits for a reply before its next request."""
    numbers, latencies, end = itertools.count(), [], time.perf_counter() + _SECONDS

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


@remembered
def http_result() -> dict[str, list[float]]:
    data = tasks.load("citeulike-t P=10").train
    (model := CDL(**_QUICK)).fit(data, epochs=1, verbose=0)

    def get(path: str) -> Callable[[int], str]:
        return lambda n: (
            f"GET {path.format(n % len(data.user_ids))} HTTP/1.1\r\nHost: localhost\r\n\r\n"
        )

    def like(n: int) -> str:
        body = f'{{"item_ids": ["{n % len(data.item_ids)}"]}}'
        headers = "Host: localhost\r\nAuthorization: Bearer t\r\n"
        headers += f"Content-Type: application/json\r\nContent-Length: {len(body)}"
        return f"POST /users/{n % len(data.user_ids)}/likes HTTP/1.1\r\n{headers}\r\n\r\n{body}"

    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.keras"))
        server = start_command(
            "serve", path, "--port", 0, stderr=subprocess.PIPE, CDLKERAS_TOKEN="t"
        )
        try:
            port = int(
                next(found[0] for line in server.stderr if (found := re.findall(rb":(\d+)/", line)))
            )
            lists = get("/users/{}/recommendations")
            loads = {
                "the empty route, `/healthz`": (get("/healthz"), _CONNECTIONS),
                "top 10": (lists, _CONNECTIONS),
                f"top 10, with {_WRITES_A_SECOND} likes a second": (lists, _CONNECTIONS, like),
                "top 10, one connection": (lists, 1),
            }
            return {name: asyncio.run(_load(port, *load)) for name, load in loads.items()}
        finally:
            server.kill()


def index_job() -> list[float]:
    data = shapes.with_tastes(users=100_000, items=1_000_000, likes=2_000_000)
    model = CDL(50, **_QUICK)
    model.fit(data, epochs=1, verbose=0)
    exact = model.handover.recommender()
    quick, users = Recommender(exact.snapshot()[1], model.encoding), data.user_ids[:300]
    with threadpool_limits(os.cpu_count()):
        building = seconds_of(quick.build_index)
        times = [
            _milliseconds(lambda n, own=own: own.recommend(users[n]), 300) for own in (exact, quick)
        ]
    lists = [
        [{item.item_id for item in found} for found in own.recommend(users)]
        for own in (exact, quick)
    ]
    return [
        *times,
        float(np.mean([len(a & b) / 10 for a, b in zip(*lists, strict=True)])),
        building,
    ]


@remembered
def index_result() -> list[float]:
    return isolated(index_job)[0]


def run(options: Namespace) -> None:
    rows = [[f"{size:,}", *(f"{x:.2f}" for x in change_result(size))] for size in (1000, 100_000)]
    header = ["users, and items", "a user", "an item", "a user, on `CDL`", "an item, on `CDL`"]
    publish(PAGE, "changes", header, rows)
    found = http_result()
    empty = next(iter(found.values()))[0]
    rows = [
        [name, f"{rate:,.0f}", f"{rate / empty:.2f}", f"{p50:.1f}", f"{p99:.1f}"]
        for name, (rate, p50, p99) in found.items()
    ]
    publish(PAGE, "http", ["", "a second", "of the empty route", "p50 ms", "p99 ms"], rows)
    exact, quick, recall, building = index_result()
    row = [f"{exact:.2f}", f"{quick:.2f}", f"{exact / quick:.1f}", recall, f"{building:.0f}"]
    publish(
        PAGE,
        "index",
        ["exact, ms", "index, ms", "speed-up", "of the exact top 10", "seconds to build"],
        [row],
    )
    publish_setup(PAGE, "live", "fastapi", "uvicorn", "faiss-cpu", name="live-setup")

"""Large generated logs on one machine, on the defaults; and two workers on loopback."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from argparse import Namespace
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numpy as np
import psutil
import scipy.sparse as sp

from benchmarks import live, peers, shapes
from benchmarks.harness import isolated, remembered, timed_command
from benchmarks.results import publish, publish_setup
from cdlkeras import Dataset, Recommender
from cdlkeras.training import memory

PAGE = "scaling.md"
Log = tuple[int, int, int]  # users, items and likes
TEN_MILLION = (390_000, 50_000, 10_000_000)
HUNDRED_MILLION = (3_900_000, 50_000, 100_000_000)
_LOGS = (
    TEN_MILLION,
    HUNDRED_MILLION,
    (100_000, 500_000, 2_000_000),
    (2_000_000, 20_000, 6_000_000),
)
_FOR_WORKERS = ((300_000, 20_000, 7_300_000), (1_000_000, 20_000, 25_000_000))
_GIB = 2**30 / 1e9
_SCRATCH = tempfile.TemporaryDirectory()


@cache
def files(log: Log) -> tuple[Path, Path]:
    return shapes.write_log(*log, Path(tempfile.mkdtemp(dir=_SCRATCH.name)))


@remembered
def training_result(log: Log) -> dict[str, float]:
    likes, items = files(log)
    found = timed_command(
        "train",
        "--interactions",
        likes,
        "--items",
        items,
        "--out",
        out := likes.with_name("model.keras"),
    )
    start = time.perf_counter()
    with live.served(out, "--workers", 2, "--index", "off") as (port, server):
        found["start"] = time.perf_counter() - start
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for user in range(200):
            opener.open(
                f"http://127.0.0.1:{port}/users/{user}/recommendations?fallback=popular"
            ).read()
        # A page that two processes share counts half for each.
        found["served"] = sum(own.memory_full_info().pss for own in server.children()) / 1e9
    with Recommender.load(out).reading() as state:
        found |= memory.Size.of(state.data(), state.items.width)._asdict()
    return found | {"file": out.stat().st_size / 1e9}


def implicit_fit(likes: Path) -> float:
    matrix = sp.csr_matrix(Dataset.from_files(likes).likes)
    start = time.perf_counter()
    peers.implicit_model(factors=200).fit(matrix, show_progress=False)
    return time.perf_counter() - start


@remembered
def implicit_result() -> float:
    return isolated(implicit_fit, files(TEN_MILLION)[0])[0]


@remembered
def workers_result(log: Log, count: int) -> float:
    """The median seconds of an epoch, with one core for each worker."""
    likes, items = files(log)
    cores = psutil.Process().cpu_affinity()
    with ExitStack() as stack:
        ports = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        cluster = {"worker": [f"127.0.0.1:{port.getsockname()[1]}" for port in ports]}
    flags = "--b 0.01 --lambda-u 3 --lambda-v 1 --no-calibration --epochs 4".split()  # noqa: SIM905
    command = [sys.executable, "-m", "cdlkeras", "train", "--interactions", likes, "--items", items]
    workers = []
    for index in range(count):
        config = json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}})
        how = {"env": os.environ | {"TF_CONFIG": config}, "stderr": subprocess.PIPE, "text": True}
        workers.append(
            subprocess.Popen([*command, *flags, "--out", likes.with_name("m.keras")], **how)
        )
        psutil.Process(workers[-1].pid).cpu_affinity([cores[index]])
    lines = [worker.communicate()[1] for worker in workers][0].splitlines()  # noqa: RUF015
    seconds = [float(line.split()[2][:-1]) for line in lines if line.startswith("Epoch")]
    return float(np.median(seconds[1:]))


def run(options: Namespace) -> None:
    found = {log: training_result(log) for log in _LOGS}
    rows = []
    for log, own in found.items():
        estimate = (
            memory.peak_bytes(memory.Size(*(own[name] for name in memory.Size._fields))) / 2**30
        )
        sizes = (own["memory"] / _GIB, estimate, own["file"] / _GIB, own["served"] / _GIB)
        rows.append(
            [
                *(f"{x:,}" for x in log),
                f"{own['seconds']:.0f}",
                *(f"{x:.2f}" for x in sizes),
                f"{own['start']:.1f}",
            ]
        )
    header = [
        "users",
        "items",
        "likes",
        "seconds",
        "peak GiB",
        "estimate",
        "file GiB",
        "two servers' GiB",
        "seconds to start them",
    ]
    publish(PAGE, "growth", header, rows)

    small, large = (found[log]["seconds"] for log in (TEN_MILLION, HUNDRED_MILLION))
    rows = [
        ["100 million likes, over 10 million", f"{large / small:.1f}"],
        [
            f"10 million, over implicit's fit alone ({implicit_result():.0f} s)",
            f"{small / implicit_result():.2f}",
        ],
    ]
    publish(PAGE, "ratios", ["the whole command", "ratio of the times"], rows)
    rows = []
    for log in _FOR_WORKERS:
        one = workers_result(log, 1)
        two = workers_result(log, 2)
        rows.append([*(f"{x:,}" for x in log), f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"])
    header = ["users", "items", "likes", "seconds: one worker", "two", "speed-up"]
    publish(PAGE, "workers", header, rows)
    publish_setup(PAGE, "scale", "implicit")

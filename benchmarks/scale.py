"""Large generated data on one machine, and two workers on loopback."""

import json
import socket
import tempfile
import time
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import keras
import numpy as np

from benchmarks import shapes
from benchmarks.encoders import EpochTimer
from benchmarks.harness import isolated, publish, publish_setup, remembered, timed_command
from benchmarks.shapes import Shape
from benchmarks.speed import implicit_sweep
from cdlkeras import CDL, Dataset
from cdlkeras.training import memory

PAGE = "scaling.md"
_FACTORS = 50
_SCRATCH = tempfile.TemporaryDirectory()


@cache
def files(shape: Shape) -> tuple[Path, Path]:
    return shapes.write_files(shape, Path(tempfile.mkdtemp(dir=_SCRATCH.name)))


def train(shape: Shape, *flags: Any, **environment: str) -> dict[str, float]:
    likes, items = files(shape)
    data = ("--interactions", likes, "--items", items, "--out", likes.with_name("model.keras"))
    return timed_command("train", *data, "--factors", _FACTORS, *flags, **environment)


@remembered
def command_result(shape: Shape, epochs: int) -> dict[str, float]:
    return train(shape, "--epochs", epochs)


def seconds_to_read(likes: Path, items: Path) -> float:
    start = time.perf_counter()
    Dataset.from_files(likes, items)
    return time.perf_counter() - start


@remembered
def reading_result(shape: Shape) -> tuple[float, float]:
    return isolated(seconds_to_read, *files(shape))


@remembered
def epoch_result(shape: Shape) -> dict[str, float]:
    """Our epochs and implicit's sweeps take turns."""
    data, timer, theirs = Dataset.from_files(*files(shape)), EpochTimer(), []
    sweep = implicit_sweep(data.likes, _FACTORS)

    def their_turn(epoch: int, logs: Any) -> None:
        start = time.perf_counter()
        sweep()
        theirs.append(time.perf_counter() - start)

    turns = [timer, keras.callbacks.LambdaCallback(on_epoch_end=their_turn)]
    CDL(_FACTORS, b=0.01, lambda_u=3, lambda_v=1, calibrate=False).fit(
        data, epochs=3, verbose=0, callbacks=turns
    )
    return {"ours": timer.typical(), "theirs": float(np.median(theirs[1:]))}


@remembered
def workers_result(shape: Shape, count: int) -> dict[str, float]:
    with ExitStack() as stack:
        ports = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        cluster = {"worker": [f"127.0.0.1:{port.getsockname()[1]}" for port in ports]}
    files(shape)

    def work(index: int) -> dict[str, float]:
        config = json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}})
        return train(
            shape,
            "--b",
            0.01,
            "--lambda-u",
            3,
            "--lambda-v",
            1,
            "--no-calibration",
            TF_CONFIG=config,
        )

    with ThreadPoolExecutor(count) as pool:
        chief, *_ = pool.map(work, range(count))
    return chief


def run(options: Namespace) -> None:
    netflix = shapes.NETFLIX
    tenth = netflix._replace(users=netflix.users // 10, pairs=netflix.pairs // 10)
    (small, _), (seconds, peak) = reading_result(tenth), reading_result(netflix)
    epoch = epoch_result(netflix)
    rows = [
        ["reading the CSV files, seconds", round(seconds, 1)],
        ["reading a tenth of the users and pairs, seconds", f"{small:.1f}"],
        ["reading, peak GB with TensorFlow loaded", round(peak, 2)],
        ["an epoch with its exact sweep, seconds", f"{epoch['ours']:.1f}"],
        ["implicit's approximate sweep alone, seconds", f"{epoch['theirs']:.1f}"],
        ["their ratio", round(epoch["ours"] / epoch["theirs"], 2)],
        ["`cdlkeras train`, peak GB", round(command_result(netflix, 1)["memory"], 2)],
    ]
    publish(PAGE, "netflix", ["Netflix's shape, generated", ""], rows)

    sizes = {
        "citeulike-t": shapes.CITEULIKE_T,
        "10 x citeulike-t": shapes.CITEULIKE_T.scaled(10),
        "Netflix": netflix,
        "a million items": shapes.MILLION_ITEMS,
    }
    rows = []
    for name, shape in sizes.items():
        found, words = command_result(shape, 1), shape.items * shape.words_an_item
        estimate = sum(memory.needed_bytes(*shape[:3], 20_000, words, _FACTORS).values()) / 1e9
        figures = f"{found['seconds']:.0f}", f"{found['memory']:.2f}", f"{estimate:.2f}"
        ease = 4 * min(shape.users, shape.items) ** 2 / 1e9
        rows.append(
            [
                name,
                *(f"{size:,}" for size in shape[:3]),
                *figures,
                f"{ease:,.1f}",
                f"{4 * shape.items**2 / 1e9:,.1f}",
            ]
        )
    header = [
        "generated in the shape of",
        "users",
        "items",
        "pairs",
        "seconds",
        "peak GB",
        "estimate, GB",
        "EASE's smaller Gram matrix, GB",
        "its weights, GB",
    ]
    publish(PAGE, "growth", header, rows)

    found = {count: workers_result(shapes.CITEULIKE_T, count) for count in (1, 2)}
    rows = [[n, f"{own['seconds']:.0f}", f"{own['memory']:.2f}"] for n, own in found.items()]
    publish(PAGE, "workers", ["workers", "seconds", "the chief's peak GB"], rows)
    publish_setup(PAGE, "scale", "implicit")

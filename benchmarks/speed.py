"""Fitting, ALS and batch output, each beside its peer."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import keras
import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from benchmarks import linear, peers, shapes, tasks
from benchmarks.arithmetic import sweep_flops
from benchmarks.harness import isolated, race, remembered, seconds_of, timed_command
from benchmarks.results import publish, publish_setup
from cdlkeras import CDL, Dataset, Recommender
from cdlkeras.als.sweeps import Side, Strengths, Sweeper

PAGE = "speed.md"


def _data(name: str) -> Dataset:
    if name == "citeulike-t":
        return Dataset.from_files(*(tasks.path(name, file) for file in ("users.dat", "mult.dat")))
    return tasks.load(name).train


def our_fit(name: str, factors: int | None) -> float:
    """Run it through `isolated`, so that every graph has to be traced."""
    data = _data(name)
    with threadpool_limits(os.cpu_count(), "blas"):
        return seconds_of(lambda: CDL(factors).fit(data, verbose=0))


def searched_ease(name: str, data: Dataset) -> None:
    task = tasks.validation(name)
    with threadpool_limits(os.cpu_count(), "blas"):
        best = max(
            (30, 100, 300),
            key=lambda x: tasks.score(linear.ease(task.train, x), task, [20])["ndcg@20"],
        )
        linear.ease(data, best)


@remembered
def fit_result(name: str) -> list[float]:
    """Our median seconds, the peer's, and ours when the solver has yet to be compiled."""
    data = _data(name)
    factors = 200 if name == "citeulike-t" else None
    likes = sp.csr_matrix(data.likes)

    def rival() -> None:
        if name == "citeulike-t":
            peers.implicit_model(factors=factors).fit(likes, show_progress=False)
        else:
            searched_ease(name, data)

    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        turns = [[isolated(our_fit, name, factors)[0], seconds_of(rival)] for _ in range(4)]
    return [*np.median(turns[1:], axis=0).tolist(), turns[0][0]]


def implicit_sweep(likes: sp.csr_array, factors: int) -> Callable[[], None]:
    """A function that does one of implicit's approximate sweeps, with none of its set-up."""
    model = peers.implicit_model(factors=factors, regularization=100)
    by_user = sp.csr_matrix(likes * 100, dtype=np.float32)
    by_item = by_user.T.tocsr()
    rng = np.random.default_rng(0)
    users, items = (rng.random((rows, factors), np.float32) / 100 for rows in likes.shape)

    def sweep() -> None:
        model.solver(by_user, users, items, model.regularization, num_threads=0)
        model.solver(by_item, items, users, model.regularization, num_threads=0)

    return sweep


@remembered
def sweep_result(name: str, factors: int) -> dict[str, float]:
    return timed_sweeps(_data(name).likes, factors)


def timed_sweeps(likes: sp.csr_array, factors: int) -> dict[str, float]:
    sweeper = Sweeper(likes, factors)
    strengths = Strengths(1, 0.01, 10, 1)
    rng = np.random.default_rng(0)
    users, codes = (rng.standard_normal((rows, factors), np.float32) / 10 for rows in likes.shape)
    square = keras.random.normal((2048, 2048))
    rivals = {
        "ours": lambda: sweeper.sweep(Side(users), codes, strengths),
        "theirs": implicit_sweep(likes, factors),
        "product": lambda: keras.ops.convert_to_numpy(keras.ops.matmul(square, square)),
    }
    found = race(rivals, rounds=15)
    peak = 2 * 2048**3 / found.pop("product")
    return found | {"share": sweep_flops(likes, factors) / found["ours"] / peak}


@remembered
def output_result() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.keras")
        data = tasks.load("citeulike-a P=10").train
        (model := CDL(50, b=0.01, lambda_u=3, lambda_v=1, calibrate=False)).fit(
            data, epochs=1, verbose=0
        )
        model.save(path)
        everyone = ("recommend", path, "--all-users", "-k", 500, "--out")
        found = {
            kind: timed_command(*everyone, Path(folder, f"lists.{kind}"))["seconds"]
            for kind in ("csv", "parquet")
        }

        theirs = peers.implicit_model(factors=50)
        likes = sp.csr_matrix(data.likes)
        theirs.user_factors = model.user_factors.numpy()
        theirs.item_factors = model.item_factors.numpy()
        answers = Recommender.load(path)
        with threadpool_limits(os.cpu_count(), "blas"):  # its scoring is one large product
            rivals = {
                "ours": lambda: list(answers.recommend_tables(k=500)),
                "theirs": lambda: theirs.recommend(np.arange(likes.shape[0]), likes, N=500),
            }
            found |= race(rivals, rounds=3)

        files = shapes.write_files(shapes.Shape(200, 200, 2000, 5), Path(folder))
        timed_command(
            "train", "--interactions", files[0], "--items", files[1], "--out", path, "--epochs", 1
        )
        commands = {
            "tensorflow": ["-c", "import tensorflow"],
            "recommend": ["-m", "cdlkeras", "recommend", path, "--user", "1"],
            "inspect": [
                "-m",
                "cdlkeras",
                "inspect",
                "--interactions",
                files[0],
                "--items",
                files[1],
            ],
        }
        quiet: dict[str, Any] = {"check": True, "capture_output": True}
        rivals = {
            name: lambda own=own: subprocess.run([sys.executable, *own], **quiet)
            for name, own in commands.items()
        }
        return found | race(rivals, rounds=3)


def run(options: Namespace) -> None:
    def with_ratio(label: str, ours: float, theirs: float) -> list[str]:
        return [label, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"]

    rivals = {
        "citeulike-t": "implicit, K=200, untuned",
        "retail": "EASE, three values",
        "steam": "EASE, three values",
    }
    rows = []
    for name, rival in rivals.items():
        ours, theirs, first = fit_result(name)
        rows.append([*with_ratio(f"{name}; {rival}", ours, theirs), f"{first / theirs:.2f}"])
    header = ["seconds to fit; the peer", "cdlkeras", "peer", "ratio", "ratio of a first fit"]
    publish(PAGE, "fit", header, rows)

    rows = []
    for name, factors in (
        ("citeulike-t", 50),
        ("citeulike-t", 200),
        ("steam", 384),
        ("retail", 512),
        ("retail", 768),
    ):
        ours, theirs, share = sweep_result(name, factors).values()
        rows.append([name, factors, ours, theirs, f"{theirs / ours:.2f}", f"{share:.0%}"])
    publish(
        PAGE,
        "als",
        ["set", "K", "ours, exact", "implicit, approximate", "speed-up", "of the peak"],
        rows,
    )

    found = output_result()
    rows = [
        with_ratio("ranking all users in memory; implicit", found["ours"], found["theirs"]),
        ["`recommend --all-users -k 500 --out lists.csv`", f"{found['csv']:.2f}", "", ""],
        ["the same to `lists.parquet`", f"{found['parquet']:.2f}", "", ""],
        *(
            with_ratio(
                f"`{name}` on tiny input; `import tensorflow`", found[name], found["tensorflow"]
            )
            for name in ("recommend", "inspect")
        ),
    ]
    publish(PAGE, "answers", ["seconds; the peer", "cdlkeras", "peer", "ratio"], rows)
    publish_setup(PAGE, "speed", "implicit")

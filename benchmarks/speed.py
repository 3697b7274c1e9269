"""Training, ALS and serving, each beside its peer."""

import os
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import tensorflow as tf
from threadpoolctl import threadpool_limits

from benchmarks import peers, tasks
from benchmarks.encoders import EpochTimer
from benchmarks.harness import (
    isolated,
    publish,
    publish_setup,
    race,
    remembered,
    timed_command,
)
from cdlkeras import CDL, Dataset
from cdlkeras.als.sweeps import Strengths, Sweeper

PAGE = "speed.md"
_SET = "citeulike-t P=10"


def paper_epoch() -> float:
    timer = EpochTimer()
    CDL(preset="paper").fit(tasks.load(_SET).train, epochs=6, verbose=0, callbacks=[timer])
    return timer.typical()


@remembered
def training_result() -> dict[str, float]:
    data = tasks.load(_SET).train
    epoch, memory = isolated(paper_epoch)
    theirs, their_memory = isolated(peers.cornac_job, "CDL", data.likes, data.content.bag, 3)
    files = [tasks.path("citeulike-t", name) for name in ("cf-train-10-users.dat", "mult.dat")]
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "model.keras")
        whole = timed_command(
            "train", "--interactions", files[0], "--items", files[1], "--out", out
        )
    return {
        "epoch": epoch,
        "memory": memory,
        "their epoch": theirs["epoch"],
        "their memory": their_memory,
        "their three": theirs["seconds"],
        "command": whole["seconds"],
        "command memory": whole["memory"],
    }


def implicit_sweep(likes: sp.csr_array, factors: int, exact: bool) -> Callable[[], None]:
    """A function that does one of implicit's sweeps, with none of its set-up."""
    model = peers.implicit_model(factors=factors, regularization=100, use_cg=not exact)
    by_user = sp.csr_matrix(likes * 100, dtype=np.float32)
    by_item = by_user.T.tocsr()
    rng = np.random.default_rng(0)
    users, items = (rng.random((rows, factors), np.float32) / 100 for rows in likes.shape)

    def sweep() -> None:
        model.solver(by_user, users, items, model.regularization, num_threads=0)
        model.solver(by_item, items, users, model.regularization, num_threads=0)

    return sweep


@remembered
def sweep_result(file: str, factors: int) -> dict[str, float]:
    likes = Dataset.from_files(*(tasks.path("citeulike-t", n) for n in (file, "mult.dat"))).likes
    sweeper, strengths = Sweeper(likes, factors), Strengths.of(1, 0.01, 10, 1)
    users, codes = (tf.random.normal((rows, factors), stddev=0.1) for rows in likes.shape)
    rivals = {
        "ours": lambda: sweeper.sweep(users, codes, strengths)[0].numpy(),
        "approximate": implicit_sweep(likes, factors, exact=False),
        "exact": implicit_sweep(likes, factors, exact=True),
    }
    return race(rivals, rounds=9 if factors < 100 else 5)


@remembered
def serving_result(factors: int) -> dict[str, float]:
    data = tasks.load(_SET).train
    model = CDL(factors, b=0.01, lambda_u=3, lambda_v=1)
    model.fit(data, epochs=1, verbose=0)
    theirs, likes = peers.implicit_model(factors=factors), sp.csr_matrix(data.likes)
    theirs.user_factors, theirs.item_factors = (
        model.user_factors.numpy(),
        model.item_factors.numpy(),
    )
    everyone = np.arange(len(data.user_ids))
    with threadpool_limits(os.cpu_count(), "blas"):  # its scoring is one large product
        rivals = {
            "ours": lambda: model.recommend(data.user_ids, 10),
            "theirs": lambda: theirs.recommend(everyone, likes, N=10),
        }
        result = race(rivals, rounds=7)
    with tempfile.TemporaryDirectory() as folder:
        model.export(Path(folder, "served"))
        served = tf.saved_model.load(str(Path(folder, "served")))
    latencies = []
    for user in data.user_ids[:2100]:
        start = time.perf_counter()
        served.signatures["serving_default"](user_id=tf.constant([user]), k=tf.constant(10))
        latencies.append(1000 * (time.perf_counter() - start))
    return result | {f"p{p}": float(np.percentile(latencies[100:], p)) for p in (50, 99)}


def run(options: Namespace) -> None:
    found = training_result()
    comparisons = (
        ("an epoch of the paper preset, seconds", "epoch", "their epoch", "≤ 0.1"),
        ("its peak memory, GB", "memory", "their memory", "≤ 0.167"),
        ("all of `cdlkeras train`; Cornac's 3 epochs, seconds", "command", "their three", "≤ 0.6"),
    )
    rows = [
        [
            label,
            f"{found[ours]:.1f}",
            f"{found[theirs]:.1f}",
            round(found[ours] / found[theirs], 3),
        ]
        for label, ours, theirs, target in comparisons
    ]
    rows.append(["that command's peak memory, GB", round(found["command memory"], 2), "", ""])
    publish(PAGE, "training", ["", "cdlkeras", "Cornac's CDL", "ratio"], rows)

    rows = []
    for label, file in (("P=10", "cf-train-10-users.dat"), ("whole", "users.dat")):
        for factors in (50, 200):
            ours, approximate, exact = sweep_result(file, factors).values()
            ratios = round(exact / ours, 1), round(approximate / ours, 2)
            rows.append([label, factors, ours, exact, ratios[0], approximate, ratios[1]])
    header = [
        "citeulike-t",
        "K",
        "ours, exact",
        "implicit, exact",
        "speed-up",
        "implicit, CG",
        "speed-up",
    ]
    publish(PAGE, "als", header, rows)

    rows = []
    for factors in (50, 200):
        ours, theirs, p50, p99 = serving_result(factors).values()
        rows.append(
            [
                factors,
                ours,
                theirs,
                round(theirs / ours, 2),
                round(p50, 2),
                round(p99, 2),
            ]
        )
    header = ["K", "all users, seconds", "implicit", "speed-up", "one user, p50 ms", "p99 ms"]
    publish(PAGE, "serving", header, rows)
    publish_setup(PAGE, "speed", "implicit", "cornac")

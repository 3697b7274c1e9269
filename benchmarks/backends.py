"""A whole fit of citeulike-t under each of Keras's backends, on the CPU."""

import os
from argparse import Namespace
from contextlib import AbstractContextManager
from unittest import mock

import numpy as np

from benchmarks import quality, speed
from benchmarks.harness import isolated, remembered
from benchmarks.results import publish, publish_setup

PAGE = "backends.md"
_BACKENDS = ("tensorflow", "jax", "torch")


def _under(name: str) -> AbstractContextManager[object]:
    return mock.patch.dict(os.environ, KERAS_BACKEND=name)


def _recall(seed: int) -> float:
    return quality.default_result.__wrapped__("citeulike-t P=10", seed)["recall@300"]


@remembered
def backend_recall(name: str, seed: int) -> float:
    with _under(name):
        return isolated(_recall, seed)[0]


@remembered
def backend_seconds(name: str, turn: int) -> list[float]:
    """The seconds of a fit in a fresh process, and its peak memory in GB."""
    with _under(name):
        return list(isolated(speed.our_fit, "citeulike-t", 200))


def run(options: Namespace) -> None:
    recalls = {
        name: [backend_recall(name, seed) for seed in range(options.seeds)] for name in _BACKENDS
    }
    # They take turns, so that a busy machine slows all alike.
    turns = [[backend_seconds(name, turn) for name in _BACKENDS] for turn in range(3)]
    medians = np.median(turns, axis=0)
    rows = [
        [
            name,
            float(np.mean(recalls[name])),
            f"{min(recalls[name]):.3f} to {max(recalls[name]):.3f}",
            f"{seconds:.1f}",
            f"{seconds / medians[0, 0]:.2f}",
            f"{memory:.1f}",
        ]
        for name, (seconds, memory) in zip(_BACKENDS, medians, strict=True)
    ]
    header = ["backend", "recall@300", "over the seeds", "seconds to fit", "ratio", "peak GB"]
    publish(PAGE, "backends", header, rows)
    publish_setup(PAGE, f"backends --seeds {options.seeds}", "jax", "torch")

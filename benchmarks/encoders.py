"""Every backbone, on the two sets that have raw text."""

import time
from argparse import Namespace
from typing import Any

import keras
import numpy as np

from benchmarks import tasks
from benchmarks.harness import isolated, publish, publish_setup, remembered
from cdlkeras import CDL

PAGE = "encoders.md"
_SETS = ("citeulike-a P=10", "travel")


class EpochTimer(keras.callbacks.Callback):
    """Runs after the ALS update, so an epoch includes it."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds: list[float] = []

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._start = time.perf_counter()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self.seconds.append(time.perf_counter() - self._start)

    def typical(self) -> float:
        """The first epoch, which traces the graphs, does not count."""
        return float(np.median(self.seconds[1:]))


def embed(embedder: str, texts: list[str]) -> np.ndarray:
    from sentence_transformers import SentenceTransformer

    return SentenceTransformer(embedder).encode(texts, batch_size=128)


@remembered
def encoder_result(encoder: str, name: str, embedder: str | None) -> dict[str, float]:
    task, chosen = tasks.load(name), encoder
    data = task.train
    if encoder == "sdae with tags":
        chosen, data = (
            "sdae",
            tasks.load(name, tags=tasks.path("citeulike-a", "item-tag.dat")).train,
        )
    elif encoder == "dense":
        data = data.with_vectors(isolated(embed, embedder, list(data.content.texts))[0])
    model, timer, start = CDL(encoder=chosen), EpochTimer(), time.perf_counter()
    model.fit(data, verbose=0, callbacks=[timer])
    times = {"epoch": timer.typical(), "fit": time.perf_counter() - start}
    return times | tasks.score(tasks.from_model(model), task)


def run(options: Namespace) -> None:
    encoders = ["sdae", "cnn", "rnn", *["dense"] * bool(options.embedder)]
    jobs = [(encoder, name) for name in _SETS for encoder in encoders]
    jobs.insert(len(encoders), ("sdae with tags", _SETS[0]))
    rows = []
    for encoder, name in jobs:
        found = encoder_result(encoder, name, options.embedder if encoder == "dense" else None)
        seconds = f"{found['epoch']:.1f}", f"{found['fit']:.0f}"
        rows.append([name, encoder, found["recall@50"], found["recall@300"], *seconds])
    header = ["set", "encoder", "recall@50", "recall@300", "seconds an epoch", "seconds to fit"]
    publish(PAGE, "encoders", header, rows)
    publish_setup(PAGE, "encoders")

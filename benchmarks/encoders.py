"""A text model on the sets with raw text, and every backbone on one."""

import time
from argparse import Namespace
from typing import Any

import keras
import numpy as np

from benchmarks import quality, tasks, top
from benchmarks.harness import remembered, seconds_of
from benchmarks.results import publish, publish_setup
from cdlkeras import CDL
from cdlkeras.data.text.language_model import TextModel

PAGE = "quality.md"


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


@remembered
def encoder_result(encoder: str, name: str, seed: int) -> dict[str, float]:
    tags = {"tags": tasks.path("citeulike-a", "item-tag.dat")} if "tags" in encoder else {}
    task = tasks.load(name, **tags)
    model = CDL(encoder=encoder.split()[0], seed=seed)
    timer = EpochTimer()
    seconds = seconds_of(lambda: model.fit(task.train, verbose=0, callbacks=[timer]))
    return {"epoch": timer.typical(), "fit": seconds} | tasks.score(tasks.from_model(model), task)


@remembered
def text_model_result(name: str, text_model: str, seed: int) -> dict[str, float]:
    task = tasks.load(name)
    embedder = TextModel.named(text_model)
    texts = task.train.content.texts
    sample = [
        f"{text} {time.time()}" for text in texts[:: max(len(texts) // 200, 1)]
    ]  # not in the cache
    result = {
        "a second": len(sample) / seconds_of(lambda: embedder.embed(sample)),
        "items": len(texts),
    }
    if name in tasks.SPLITS:
        model = top.trained(name, text_model=text_model, seed=seed)
    else:
        model = CDL(text_model=text_model, seed=seed)
        model.fit(task.train, verbose=0)
    if name == tasks.NEW:
        new = tasks.among(task, task.train.item_ids.mask(tasks.new_items().item_ids))
        result["among new"] = tasks.score(tasks.from_model(model), new, [20])["recall@20"]
    return result | tasks.score(tasks.from_model(model), task)


def mean_of(results: list[dict[str, Any]]) -> dict[str, float]:
    """Average each figure over the seeds."""
    figures = [name for name, value in results[0].items() if isinstance(value, int | float)]
    return {name: float(np.mean([result[name] for result in results])) for name in figures}


def run(options: Namespace) -> None:
    seeds = range(options.seeds)
    command = f"encoders --seeds {options.seeds}"
    rows = []
    for name in (*tasks.SPLITS, "movielens-small"):
        words_result = top.top_result if name in tasks.SPLITS else quality.default_result
        words = mean_of([words_result(name, seed) for seed in seeds])
        with_text_model = [text_model_result(name, options.text_model, seed) for seed in seeds]
        both = mean_of(with_text_model)
        metrics = ("among new", "recall@20") if name == tasks.NEW else ("ndcg@20",)
        cost = f"{both['items']:,.0f}", f"{with_text_model[0]['a second']:.0f}"
        rows += [
            [name, x.replace("among new", "recall@20, new items only"), words[x], both[x], *cost]
            for x in metrics
        ]
    publish(
        PAGE,
        "text-model",
        ["set", "metric", "words", "with the text model", "items", "embedded a second"],
        rows,
    )
    publish_setup(PAGE, command, "onnxruntime", name="text-model-setup")

    rows = []
    name = "citeulike-a P=10"
    for encoder in ("sdae", "cnn", "rnn", "sdae with tags"):
        by_seed = [encoder_result(encoder, name, seed) for seed in seeds]
        found = mean_of(by_seed)
        rows.append(
            [
                encoder,
                found["recall@50"],
                found["recall@300"],
                f"{by_seed[0]['epoch']:.1f}",
                f"{by_seed[0]['fit']:.0f}",
            ]
        )
    publish(
        PAGE,
        "encoders",
        [name, "recall@50", "recall@300", "seconds an epoch", "seconds to fit"],
        rows,
    )
    publish_setup(PAGE, command, name="encoders-setup")

"""The paper's experiments on citeulike-t, and the steps from its model to the default."""

from argparse import Namespace
from typing import Any

import numpy as np
import tensorflow as tf

from benchmarks import tasks
from benchmarks.harness import DOCS, publish, publish_setup, remembered
from benchmarks.quality import default_result, peer_result
from cdlkeras import CDL, Dataset, layers
from cdlkeras.als.sweeps import Strengths
from cdlkeras.callbacks import ALSUpdate

PAGE = "paper.md"
_REPORTED_RECALL = {1: (0.3258, 0.3467, 0.3548), 10: (0.5268, 0.5381, 0.5448)}
_REPORTED_MAP = {
    "CDL": 0.0453,
    "CTR": 0.0175,
    "DeepMusic": 0.0118,
    "CMF": 0.0104,
    "LightFM": 0.0103,
}
_LAMBDA_N = (0.0, 0.1, 1.0, 10.0)
# The paper searches its lambdas for each setting. These did best on validation data.
_LAMBDAS_AT = {1: {"lambda_v": 10.0, "lambda_n": 100.0}, 10: {}}


def task_for(per_user: int, split: int) -> tasks.Task:
    """Split 0 is the published one. The others are drawn as the paper describes."""
    if split == 0:
        return tasks.load(f"citeulike-t P={per_user}")
    whole = Dataset.from_files(*(tasks.path("citeulike-t", n) for n in ("users.dat", "mult.dat")))
    train, test = whole.split(train_per_user=per_user, seed=split)
    return tasks.Task(train, test.likes)


@remembered
def paper_result(per_user: int, split: int, changes: dict[str, Any]) -> dict[str, Any]:
    task = task_for(per_user, split)
    model = CDL(preset="paper", **changes)
    model.fit(task.train, verbose=0)
    scorer, lenient = tasks.from_model(model), tasks.counting_training_items(task)
    return {"strict": tasks.score(scorer, task), "lenient": tasks.score(scorer, lenient)}


class FixedFactors(ALSUpdate):
    """DeepMusic's recipe: factorise the likes alone once, and regress the encoder onto that."""

    def on_train_begin(self, logs: Any = None) -> None:
        sweeper, strengths = self.model._sweeper, Strengths.of(1, 0.01, 1, 1)
        no_text = tf.zeros(self.model.item_factors.shape)
        users = sweeper.first_users(no_text, strengths, seed=0)
        for _ in range(15):
            users, items = sweeper.sweep(users, no_text, strengths)
        self.model.latent.store(users, items)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        pass


@remembered
def deep_music_result(per_user: int) -> dict[str, float]:
    task = task_for(per_user, 0)
    model = CDL(50, b=0.01, lambda_u=1, lambda_v=1, lambda_n=0, popularity=0)
    model.fit(task.train, epochs=15, verbose=0, callbacks=[FixedFactors()])
    predicted = model.encode(bag=task.train.content.bag)
    return tasks.score(tasks.from_factors(model.user_factors.numpy(), predicted), task)


_UNTUNED = {"b": 0.01, "lambda_u": 10.0, "lambda_v": 1.0, "popularity": 0.0}
_STEPS = {
    "a linear, unit-length code started from an SVD": lambda: CDL(
        50, layers.SDAEEncoder(), preset="paper", **_UNTUNED
    ),
    "tf-idf input, the softmax decoder, and the default's noise and rates": lambda: CDL(
        50, decoder=layers.SoftmaxDecoder(), **_UNTUNED
    ),
    "the decoder shares the encoder's word vectors": lambda: CDL(50, **_UNTUNED),
    "self-tuning": lambda: CDL(50, popularity=0),
    "popularity": lambda: CDL(50),
    "the default, with its SVD codes frozen": lambda: CDL(
        encoder=layers.SDAEEncoder(trainable=False)
    ),
}


@remembered
def ablation_result(step: str, per_user: int) -> dict[str, float]:
    task, model = task_for(per_user, 0), _STEPS[step]()
    model.fit(task.train, epochs=8, verbose=0)
    return tasks.score(tasks.from_model(model), task)


def run(options: Namespace) -> None:
    def result(per_user: int, depth: int = 2, split: int = 0) -> dict[str, Any]:
        return paper_result(per_user, split, {"depth": depth} | _LAMBDAS_AT[per_user])

    def mean_recall(per_user: int, depth: int, protocol: str) -> float:
        runs = [result(per_user, depth, split) for split in range(options.splits)]
        return float(np.mean([run[protocol]["recall@300"] for run in runs]))

    rows = [
        [p, depth, _REPORTED_RECALL[p][depth - 1], options.splits]
        + [mean_recall(p, depth, protocol) for protocol in ("strict", "lenient")]
        for p in (1, 10)
        for depth in (1, 2, 3)
    ]
    header = [
        "P",
        "layers",
        "the paper",
        "our splits",
        "ours, strict",
        "ours, training items as hits",
    ]
    publish(PAGE, "depth", header, rows)

    peers = {"CTR": "CTR (Cornac), cut short", "CMF": "CMF (cmfrec)"}
    peers["LightFM"] = "LightFM (for SVDFeature)"
    curves = {
        p: {
            "CDL": result(p)["strict"],
            "DeepMusic": deep_music_result(p),
            **{
                n: peer_result(q, f"citeulike-t P={p}", options.slow_epochs)
                for n, q in peers.items()
            },
            "cdlkeras, defaults": default_result(f"citeulike-t P={p}", 0),
        }
        for p in (1, 10)
    }
    rows = [
        [
            name,
            f"{_REPORTED_MAP[name]:.4f}" if name in _REPORTED_MAP else "",
            f"{found['map@500']:.4f}",
        ]
        for name, found in curves[1].items()
    ]
    lenient = result(1)["lenient"]["map@500"]
    rows.insert(1, ["CDL, training items as hits", "", f"{lenient:.4f}"])
    publish(PAGE, "map", ["mAP@500, P=1", "the paper", "here"], rows)
    _plot(curves)

    # The preset's own λ_n is 1, and that run is already at hand.
    sweep = {f"{n:g}": {"depth": 2} | ({} if n == 1 else {"lambda_n": n}) for n in _LAMBDA_N}
    sweep["∞ (two-step)"] = {"depth": 2, "two_step": True}
    found = [paper_result(10, 0, changes)["strict"] for changes in sweep.values()]
    rows = [[metric, *(own[metric] for own in found)] for metric in ("recall@50", "recall@300")]
    publish(PAGE, "lambda_n", ["lambda_n", *sweep], rows)

    steps = {"the paper preset": [paper_result(p, 0, {"depth": 2})["strict"] for p in (1, 10)]}
    steps |= {step: [ablation_result(step, p) for p in (1, 10)] for step in _STEPS}
    frozen = steps.popitem()
    steps["K=200: **the default**"] = [curves[p]["cdlkeras, defaults"] for p in (1, 10)]
    steps.update([frozen])
    rows = [
        [step, *(own[metric] for own in both for metric in ("recall@50", "recall@300"))]
        for step, both in steps.items()
    ]
    publish(PAGE, "ablation", ["recall", "P=1 @50", "P=1 @300", "P=10 @50", "P=10 @300"], rows)
    publish_setup(PAGE, "paper", "cornac", "cmfrec", "lightfm-next")


def _plot(curves: dict[int, dict[str, dict[str, float]]]) -> None:
    from matplotlib.figure import Figure

    figure, lengths = Figure((9, 3.4), layout="constrained"), tasks.CUTOFFS[1:]
    for axes, (per_user, systems) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        for name, found in systems.items():
            label = "CDL, paper preset" if name == "CDL" else name
            axes.plot(lengths, [found[f"recall@{m}"] for m in lengths], marker="o", label=label)
        axes.set(title=f"citeulike-t, P={per_user}", xlabel="M", ylabel="recall@M", ylim=0)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(DOCS / "recall.png", dpi=110)

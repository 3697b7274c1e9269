"""The paper's experiments on citeulike-t, and the steps from its model to the default."""

import textwrap
from argparse import Namespace
from typing import Any

import keras
import numpy as np

from benchmarks import tasks
from benchmarks.harness import remembered
from benchmarks.results import publish, publish_setup
from cdlkeras import CDL, Dataset, layers
from cdlkeras.als.sweeps import Strengths
from cdlkeras.callbacks import ALSUpdate, PosteriorSampling
from cdlkeras.layers.factor_store import Solution
from cdlkeras.training.solver import jittered

PAGE = "paper.md"
_REPORTED_RECALL = {1: (0.3258, 0.3467, 0.3548), 10: (0.5268, 0.5381, 0.5448)}
_LAMBDA_N_PER_LAMBDA_V = (0, 5, 500)
_LIBRARY = 30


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
    scorer = tasks.from_model(model)
    lenient = tasks.counting_training_items(task)
    chosen = {name: model.hyperparameters()[name] for name in ("lambda_u", "lambda_v")}
    result = {"strict": tasks.score(scorer, task), "chosen": chosen, "explained": _explained(model)}
    result["lenient"] = tasks.score(scorer, lenient, [300])
    if per_user == 10 and not changes:
        sampler = PosteriorSampling(2, burn_in=1, lambda_s=1000)
        logs = model.fit(task.train, verbose=0, callbacks=[sampler]).history
        found = tasks.score(tasks.from_model(model), task, [300])["recall@300"]
        result["sampled"] = [found, logs["acceptance"][-1]]
    return result


def _explained(model: CDL) -> float:
    """The share of the clean input's variance that the reconstruction explains."""
    counts = model.data.content.bag[::13].toarray()
    clean = keras.ops.convert_to_numpy(model.weighting(counts))
    return float(
        1 - np.square(model.predict(counts, verbose=0)[1] - clean).mean() / clean.var(axis=0).mean()
    )


@remembered
def case_result() -> list[list[Any]]:
    """The first user with a large library, as more of it becomes known. citeulike-a has titles."""
    task = tasks.load("citeulike-a P=10")
    data, _ = task.train.split(train_per_user=1, seed=0)
    (model := CDL(preset="paper")).fit(data, verbose=0)
    library = task.train.likes + task.test - data.likes
    row = int(np.argmax((library > 0).sum(axis=1) >= _LIBRARY))
    rest = data.item_ids.take(np.random.default_rng(0).permutation(library[[row]].nonzero()[1]))
    user = data.user_ids[row]
    rows = []
    for likes in (1, 2, 10):
        model.update_user(user, rest[: likes - 1])
        found = model.recommend(user)
        topics = "; ".join(" ".join(words) for words in model.topics(user, 2, 4))
        titles = "; ".join(textwrap.shorten(item.title, 70, placeholder="…") for item in found[:3])
        rows.append([likes, topics, titles, sum(item.item_id in rest for item in found)])
    return rows


class FixedFactors(ALSUpdate):
    """DeepMusic's recipe: factorise the likes alone once, and regress the encoder onto that."""

    def on_train_begin(self, logs: Any = None) -> None:
        sweeper = self.solver.sweeper
        strengths = Strengths(1, 0.01, 1, 1)
        no_text = sweeper.engine.array(np.zeros(self.model.item_factors.shape))
        users = sweeper.users(jittered(no_text, seed=0), strengths)
        for _ in range(15):
            users, items = sweeper.sweep(users, no_text, strengths)
        self.solver.keep(Solution(users, items, self.solver.codes()))

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        pass


@remembered
def deep_music_result(per_user: int) -> dict[str, float]:
    task = task_for(per_user, 0)
    model = CDL(50, b=0.01, lambda_u=1, lambda_v=1, lambda_n=0, calibrate=False)
    model.fit(task.train, epochs=15, verbose=0, callbacks=[FixedFactors()])
    predicted = model.encode(bag=task.train.content.bag)
    return tasks.score(tasks.from_factors(model.user_factors.numpy(), predicted), task)


_STEPS = {
    "a linear, unit-length code, the softmax decoder, and the default's noise and rates": lambda: (
        CDL(50, calibrate=False)
    ),
    "K=200": lambda: CDL(200, calibrate=False),
    "the calibration: **the default**": CDL,
    "the default, with its SVD codes frozen": lambda: CDL(
        encoder=layers.SDAEEncoder(trainable=False)
    ),
}


@remembered
def ablation_result(step: str, per_user: int) -> dict[str, float]:
    task = task_for(per_user, 0)
    model = _STEPS[step]()
    model.fit(task.train, verbose=0)
    return tasks.score(tasks.from_model(model), task)


def _result(per_user: int, split: int = 0, **changes: Any) -> dict[str, Any]:
    """The preset's own run chooses the lambdas for all others at that P."""
    first = paper_result(per_user, 0, {})
    changes = {name: value for name, value in changes.items() if (name, value) != ("depth", 2)}
    return paper_result(per_user, split, first["chosen"] | changes) if split or changes else first


def run(options: Namespace) -> None:
    def cells(found: dict[str, Any]) -> list[float]:
        return [found["strict"]["recall@50"], found["strict"]["recall@300"], found["explained"]]

    header = [
        "likes",
        "topics",
        "the first three articles",
        "of the top 10, in the library",
    ]
    publish(PAGE, "case", header, case_result())
    rows = [[p, *_result(p)["chosen"].values()] for p in (1, 10)]
    publish(
        PAGE, "lambdas", ["P", "lambda_u", "lambda_v"], [[f"{x:.3g}" for x in row] for row in rows]
    )
    rows = [["MAP", _result(10)["strict"]["recall@300"], ""], ["sampled", *_result(10)["sampled"]]]
    publish(PAGE, "sampled", ["P=10", "recall@300", "acceptance"], rows)

    variants: dict[str, Any] = {
        f"λ_n = {ratio:g} λ_v" + " (the preset)" * (ratio == 5): ratio
        for ratio in _LAMBDA_N_PER_LAMBDA_V
    }
    variants |= {"two-step": {"two_step": True}, "3 epochs of pre-training": {"pretrain_epochs": 3}}
    rows = []
    for name, variant in variants.items():
        rows.append([name])
        for p in (1, 10):
            changes = variant
            if not isinstance(variant, dict):
                changes = (
                    {} if variant == 5 else {"lambda_n": variant * _result(p)["chosen"]["lambda_v"]}
                )
            rows[-1] += cells(_result(p, **changes))
    columns = [f"P={p} {name}" for p in (1, 10) for name in ("@50", "@300", "explained")]
    publish(PAGE, "lambda_n", ["recall", *columns], rows)

    rows = []
    for p, depth in ((p, depth) for p in (1, 10) for depth in (1, 2, 3)):
        runs = [_result(p, split, depth=depth) for split in range(options.splits)]
        strict, lenient = (
            [run[how]["recall@300"] for run in runs] for how in ("strict", "lenient")
        )
        spread = f"{np.mean(strict):.3f} ± {np.std(strict):.3f}"
        rows.append([p, depth, _REPORTED_RECALL[p][depth - 1], spread, strict[0], np.mean(lenient)])
    header = ["P", "layers", "the paper", f"ours, {options.splits} splits", "the published split"]
    publish(PAGE, "depth", [*header, "training items as hits"], rows)

    steps = {"the paper preset": [_result(p)["strict"] for p in (1, 10)]}
    steps |= {step: [ablation_result(step, p) for p in (1, 10)] for step in _STEPS}
    steps["DeepMusic's recipe"] = [deep_music_result(p) for p in (1, 10)]
    metrics = ("recall@50", "recall@300", "map@500")
    rows = [[step, *(own[m] for own in both for m in metrics)] for step, both in steps.items()]
    columns = [f"P={p} {name}" for p in (1, 10) for name in ("@50", "@300", "mAP")]
    publish(PAGE, "ablation", ["recall", *columns], rows)
    publish_setup(PAGE, "paper")

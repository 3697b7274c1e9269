"""Long lists on random splits, beside every peer."""

from argparse import Namespace
from typing import Any

import numpy as np

from benchmarks import peers, tasks
from benchmarks.harness import publish, publish_setup, published, remembered, with_best_in_bold
from cdlkeras import CDL

PAGE = "quality.md"
_WARM_ONLY = ("implicit", "CTR")  # these libraries do not score items without likes
_ONE_LIKE = ("movielens-small", "travel")


@remembered
def default_result(name: str, seed: int) -> dict[str, Any]:
    model = CDL(seed=seed)
    task = tasks.load(name)
    model.fit(task.train, verbose=0)
    return tasks.score(tasks.from_model(model), task)


@remembered
def one_like_result(name: str) -> list[float]:
    train, test = tasks.load(name).train.split(train_per_user=1, seed=2)
    (model := CDL()).fit(train, verbose=0)
    found = model.evaluate(test, 300, details=True)
    return [found["recall@300"], found["popularity/recall@300"]]


@remembered
def peer_result(peer: str, name: str, slow_epochs: int) -> dict[str, Any]:
    """Search the peer's grid on validation data, then train it on all the training data."""
    train, grid = peers.catalogue(slow_epochs)[peer]

    def validated(settings: dict[str, Any]) -> float:
        task = tasks.validation(name)
        return tasks.score(train(task.train, **settings), task, [300])["recall@300"]

    best = max(grid, key=validated) if len(grid) > 1 else grid[0]
    task = tasks.load(name)
    return {"settings": best} | tasks.score(train(task.train, **best), task)


def run(options: Namespace) -> None:
    for metric in ("recall@300", "recall@50", "ndcg@10", "map@500"):
        rows: dict[str, list[Any]] = published(PAGE, metric)
        for peer in () if options.keep_peers else peers.catalogue(options.slow_epochs):
            rows[peer] = [
                ""
                if "cold" in name and peer.startswith(_WARM_ONLY)
                else peer_result(peer, name, options.slow_epochs)[metric]
                for name in tasks.NAMES
            ]
        rows["cdlkeras, defaults"] = [
            float(np.mean([default_result(name, seed)[metric] for seed in range(options.seeds)]))
            for name in tasks.NAMES
        ]
        publish(PAGE, metric, [metric, *tasks.NAMES], with_best_in_bold(rows))
    rows = [[name, *one_like_result(name)] for name in _ONE_LIKE]
    publish(PAGE, "one-like", ["recall@300, one like a user", "cdlkeras", "popularity"], rows)
    publish_setup(PAGE, f"quality --seeds {options.seeds}" + " --keep-peers" * options.keep_peers)

"""The defaults beside every peer, on every data set."""

from argparse import Namespace
from typing import Any

import numpy as np

from benchmarks import peers, tasks
from benchmarks.harness import publish, publish_setup, remembered
from cdlkeras import CDL

PAGE = "quality.md"
_WARM_ONLY = ("implicit", "CTR")  # these libraries do not score items without likes
_TARGETS = (
    ("citeulike-t P=10", "recall@300", "≥ 0.565"),
    ("citeulike-t P=1", "recall@300", "≥ 0.32"),
    ("citeulike-t P=1", "map@500", "≥ 0.047"),
    ("citeulike-t cold", "recall@300", "≥ 0.76"),
)


@remembered
def default_result(name: str, seed: int) -> dict[str, Any]:
    model, task = CDL(seed=seed), tasks.load(name)
    model.fit(task.train, verbose=0)
    return {"settings": model.hyperparameters()} | tasks.score(tasks.from_model(model), task)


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


def runs_on(peer: str, name: str) -> bool:
    return not ("cold" in name and peer.startswith(_WARM_ONLY))


def run(options: Namespace) -> None:
    results = {
        peer: {
            name: [peer_result(peer, name, options.slow_epochs)]
            for name in tasks.NAMES
            if runs_on(peer, name)
        }
        for peer in peers.catalogue(options.slow_epochs)
    }
    ours = {n: [default_result(n, seed) for seed in range(options.seeds)] for n in tasks.NAMES}
    results["cdlkeras, defaults"] = ours

    def mean(runs: list[dict[str, float]], metric: str) -> float:
        return float(np.mean([run[metric] for run in runs]))

    for metric in ("recall@300", "recall@50", "ndcg@10", "map@500"):
        rows = [[system] for system in results]
        for name in tasks.NAMES:
            column = [mean(own[name], metric) if name in own else None for own in results.values()]
            best = max(filter(None, column))
            for row, value in zip(rows, column, strict=True):
                row.append(f"**{value:.3f}**" if value == best else "" if value is None else value)
        publish(PAGE, metric, [metric, *tasks.NAMES], rows)

    rows = []
    for name, metric, target in _TARGETS:
        each = ", ".join(f"{run[metric]:.4f}" for run in ours[name])
        rows.append([name, metric, round(mean(ours[name], metric), 4), each])
    publish(PAGE, "targets", ["set", "metric", "mean", "each seed"], rows)
    names = ("b", "lambda_u", "lambda_v", "popularity")
    rows = [
        [name, *(", ".join(f"{run['settings'][n]:.2g}" for run in runs) for n in names)]
        for name, runs in ours.items()
    ]
    publish(PAGE, "choices", ["set", *names], rows)
    publish_setup(PAGE, "quality", "implicit", "lightfm-next", "cmfrec", "cornac")

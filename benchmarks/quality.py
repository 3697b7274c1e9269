"""Long lists on random splits, beside every peer."""

from argparse import Namespace
from typing import Any

import numpy as np

from benchmarks import peers, tasks
from benchmarks.harness import remembered
from benchmarks.peers import Peer, grid
from benchmarks.results import publish, publish_contest, publish_setup, published
from cdlkeras import CDL

PAGE = "quality.md"
_ONE_LIKE = ("movielens-small", "travel")
_QUICK_PEERS = {
    "popularity": Peer(peers.popularity, [{}]),
    "tf-idf cosine": Peer(peers.tfidf_cosine, [{}]),
    "hybrid item-kNN": Peer(
        peers.hybrid_knn, grid(popularity_power=(0, 0.2, 0.4, 0.7), likes_weight=(0.1, 0.3, 1, 3))
    ),
    "implicit ALS": peers.ALS,
}
_SLOW_PEERS = {
    "LightFM (for SVDFeature)": Peer(peers.lightfm, grid(with_ids=(False, True), epochs=(5, 15))),
    "CMF (cmfrec)": Peer(peers.cmf, grid(lambda_=(30, 300), w_item=(30, 1000))),
}
# Each table has only peers that were tuned on its own measure.
_PEERS = {"recall@300": _QUICK_PEERS | _SLOW_PEERS, "ndcg@10": _QUICK_PEERS}


@remembered
def default_result(name: str, seed: int) -> dict[str, Any]:
    model = CDL(seed=seed)
    task = tasks.load(name)
    model.fit(task.train, verbose=0)
    return tasks.score(tasks.from_model(model), task)


@remembered
def one_like_result(name: str) -> list[float]:
    train, test = tasks.load(name).train.split(train_per_user=1, seed=2)
    model = CDL()
    model.fit(train, verbose=0)
    found = model.evaluate(test, 300, details=True)
    return [found["recall@300"], found["popularity/recall@300"]]


@remembered
def peer_result(peer: str, name: str, metric: str) -> float | str:
    if "cold" in name and peer == "implicit ALS":
        return ""  # it does not score items without likes
    return _PEERS[metric][peer].tuned(tasks.validation(name), tasks.load(name), metric)


def run(options: Namespace) -> None:
    ours = [[default_result(name, seed) for seed in range(options.seeds)] for name in tasks.NAMES]
    for metric, of_metric in _PEERS.items():
        kept = published(PAGE, metric) if options.keep_peers else {}
        rows = {
            peer: kept.get(peer) or [peer_result(peer, name, metric) for name in tasks.NAMES]
            for peer in of_metric
        }
        rows["cdlkeras, defaults"] = [
            float(np.mean([run[metric] for run in runs])) for runs in ours
        ]
        publish_contest(PAGE, metric, [metric, *tasks.NAMES], rows)

    one_like = [[name, *one_like_result(name)] for name in _ONE_LIKE]
    publish(PAGE, "one-like", ["recall@300, one like a user", "cdlkeras", "popularity"], one_like)
    publish_setup(PAGE, f"quality --seeds {options.seeds}" + " --keep-peers" * options.keep_peers)

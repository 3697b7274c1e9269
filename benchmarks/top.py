"""The top of the list, from the whole catalogue, beside the peers that do best there."""

import tempfile
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet

from benchmarks import linear, peers, tasks
from benchmarks.harness import publish, publish_setup, published, remembered, with_best_in_bold
from cdlkeras import CDL

PAGE = "quality.md"
_PEERS = {
    "popularity": (peers.popularity, [{}]),
    "recent popularity": (linear.recent_popularity, peers.grid(half_life=(0.003, 0.01, 0.03, 0.1))),
    "tf-idf cosine": (peers.tfidf_cosine, [{}]),
    "tf-idf, items without likes first": (linear.new_items_first, [{}]),
    "RP3beta": (linear.rp3beta, peers.grid(beta=(0, 0.2, 0.4, 0.6, 0.8))),
    "EASE": (linear.ease, peers.grid(strength=(30, 100, 300, 1000))),
    "EASE with words": (linear.ease, peers.grid(strength=(100, 300), words=(10, 30, 100))),
}
_SHARES = (0.2, 0.35, 0.5, 0.65, 0.8)
_DIVERSITIES = (0, 0.1, 0.3, 0.5)


def _metric(name: str) -> str:
    return "recall@20" if name == tasks.NEW else "ndcg@20"


@remembered
def top_peer_result(peer: str, name: str) -> float:
    train, grid = _PEERS[peer]
    metric = _metric(name)

    def found(task: tasks.Task, settings: dict[str, Any]) -> float:
        return tasks.score(train(task.train, **settings), task, [20])[metric]

    best = max(grid, key=lambda own: found(tasks.validation(name), own)) if grid[1:] else grid[0]
    return found(tasks.load(name), best)


def lists_of(model: CDL, task: tasks.Task, length: int = 20, **controls: Any) -> dict[str, float]:
    """Metrics of the lists that `recommend` gives with these controls."""
    data = task.train

    def rank(rows: np.ndarray, left_out: Any, _: int) -> np.ndarray:
        found = np.full((len(rows), length), -1)
        spare = (left_out - data.seen[rows]).tolil().rows
        lists = model.recommend(
            data.user_ids.take(rows), 10 * length if any(spare) else length, **controls
        )
        for own, ranked, barred in zip(found, lists, spare, strict=True):
            items = data.item_ids.find(item.item_id for item in ranked)
            items = items[~np.isin(items, barred)][:length]
            own[: len(items)] = items
        return found

    return tasks.score_lists(rank, task, [length])


def trained(name: str, **arguments: Any) -> CDL:
    """On citeulike-a-new the new items come after training, as they would in use."""
    model = CDL(**arguments)
    model.fit(tasks.files_of(name, "train", "items"), verbose=0)
    if name == tasks.NEW:
        model.add_items(tasks.new_items())
    return model


def _exported_vectors(model: CDL) -> list[np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        model.export_vectors(folder)
        tables = [
            pyarrow.parquet.read_table(Path(folder, f"{x}.parquet")) for x in ("users", "items")
        ]
    return [np.stack(table["vector"].to_numpy()) for table in tables]


@remembered
def top_result(name: str, seed: int) -> dict[str, Any]:
    model = trained(name, seed=seed)
    task = tasks.load(name)
    result = tasks.score(tasks.from_model(model), task, [20])
    result |= {"settings": model.hyperparameters() | {"factors": model.settings.factors}}
    vectors = tasks.from_factors(*_exported_vectors(model))
    result["vectors"] = tasks.score(vectors, task, [20])[_metric(name)]
    test = replace(tasks.files_of(name, "test"), times=None)
    details = model.evaluate(test, 20, details=True, max_users=1000)
    result |= {key: details[key] for key in ("new_share@20", "new_share_of_likes", "coverage@20")}
    if name == tasks.NEW:
        share = max(
            _SHARES, key=lambda x: lists_of(model, tasks.validation(name), new_share=x)["recall@20"]
        )
        result["shared"] = [share, lists_of(model, task, new_share=share)["recall@20"]]
        new = task.train.item_ids.mask(tasks.new_items().item_ids)
        result["among new"] = tasks.score(tasks.from_model(model), tasks.among(task, new), [20])[
            "recall@20"
        ]
    if name in ("retail", "steam") and not seed:
        few = tasks.sample_of_users(task, 1000)
        result["diverse"] = [lists_of(model, few, 10, diversity=x)["ndcg@10"] for x in _DIVERSITIES]
    return result


def run(options: Namespace) -> None:
    rows = {
        peer: [
            ""
            if peer == "recent popularity" and "time" not in name
            else top_peer_result(peer, name)
            for name in tasks.SPLITS
        ]
        for peer in (() if options.keep_peers else _PEERS)
    } or {peer: own for peer, own in published(PAGE, "top").items() if peer in _PEERS}
    ours = {
        name: [top_result(name, seed) for seed in range(options.seeds)] for name in tasks.SPLITS
    }
    rows["cdlkeras, defaults"] = [
        float(np.mean([run[_metric(name)] for run in runs])) for name, runs in ours.items()
    ]
    rows["cdlkeras, its exported `vector`s alone"] = [
        float(np.mean([run["vectors"] for run in runs])) for runs in ours.values()
    ]
    share, recall = ours[tasks.NEW][0]["shared"]
    rows[f"cdlkeras, `new_share={share:g}` from validation"] = [""] * (len(ours) - 1) + [recall]
    publish(PAGE, "top", ["", *tasks.SPLITS], with_best_in_bold(rows))

    firsts = [runs[0] for runs in ours.values()]
    names = {
        "new_share_of_likes": "new items' share of the test likes",
        "new_share@20": "and of our top 20",
    }
    rows = [
        [label, *(run[key] for run in firsts)]
        for key, label in (names | {"coverage@20": "items in some top 20, of 1,000 users'"}).items()
    ]
    rows += [
        [f"`{x}`", *(f"{run['settings'][x]:.3g}" for run in firsts)]
        for x in ("factors", "b", "lambda_u", "lambda_v")
    ]
    publish(PAGE, "top-details", ["", *tasks.SPLITS], rows)
    rows = [[name, *runs[0]["diverse"]] for name, runs in ours.items() if "diverse" in runs[0]]
    publish(PAGE, "diversity", ["NDCG@10 at `diversity`", *map(str, _DIVERSITIES)], rows)
    publish_setup(
        PAGE,
        f"top --seeds {options.seeds}" + " --keep-peers" * options.keep_peers,
        name="top-setup",
    )

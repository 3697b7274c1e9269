"""The top of the list, from the whole catalogue, beside the peers that do best there."""

import tempfile
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet

from benchmarks import linear, peers, tasks
from benchmarks.harness import remembered
from benchmarks.peers import Peer, grid
from benchmarks.results import publish, publish_contest, publish_setup, published
from cdlkeras import CDL
from cdlkeras.evaluation.baselines import Baselines, usual_baselines
from cdlkeras.evaluation.simple_methods import Log
from cdlkeras.evaluation.tasks import Task

PAGE = "quality.md"
_PEERS = {
    "RP3beta": Peer(linear.rp3beta, grid(beta=(0, 0.2, 0.4, 0.6, 0.8))),
    "EASE": Peer(linear.ease, grid(strength=(30, 100, 300, 1000))),
    "EASE with words": Peer(linear.ease, grid(strength=(100, 300), words=(10, 30, 100))),
    "implicit ALS": peers.ALS,
}
_BASELINES = (
    "popularity, recent if there are times",
    "item-kNN, lifted",
    "EASE on 4,000 items, lifted",
    "similar content, lifted",
)
_SHARES = (0.2, 0.35, 0.5, 0.65, 0.8)
_DIVERSITIES = (0, 0.1, 0.3, 0.5)


def _metric(name: str) -> str:
    return "recall@20" if name == tasks.NEW else "ndcg@20"


@remembered
def top_peer_result(peer: str, name: str) -> float:
    return _PEERS[peer].tuned(tasks.validation(name), tasks.load(name), _metric(name))


@remembered
def baseline_results(name: str) -> list[float]:
    """Measure the package's own baselines, tuned on the validation split."""

    def on(task: tasks.Task) -> tuple[Baselines, Task]:
        log = Log(task.train)
        return Baselines(log, usual_baselines(log, "new likes")), tasks.for_baselines(task)

    metric = _metric(name)
    earlier, validation = on(tasks.validation(name))
    baselines, test = on(tasks.load(name))
    baselines.settings = earlier.tuned_on(validation, 20, metric.partition("@")[0]).settings
    # Likes of users whom the training data lacks are misses for every system.
    users = np.count_nonzero(np.diff(tasks.load(name).test.indptr))
    return [
        float(test.per_user(test.lists(scorer, 20), 20)[metric].sum() / users)
        for scorer in baselines.scorers(test.given).values()
    ]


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


def _peers_rows(keep: bool) -> dict[str, list[Any]]:
    of_baselines = zip(*map(baseline_results, tasks.SPLITS), strict=True)
    rows = {name: list(row) for name, row in zip(_BASELINES, of_baselines, strict=True)}
    kept = published(PAGE, "top") if keep else {}
    for peer in _PEERS:
        rows[peer] = kept.get(peer) or [top_peer_result(peer, name) for name in tasks.SPLITS]
    return rows


def _our_rows(runs_by_split: dict[str, list[dict[str, Any]]]) -> dict[str, list[Any]]:
    def mean(name: str, figure: str) -> float:
        return float(np.mean([run[figure] for run in runs_by_split[name]]))

    share, recall = runs_by_split[tasks.NEW][0]["shared"]
    return {
        "cdlkeras, defaults": [mean(name, _metric(name)) for name in tasks.SPLITS],
        "cdlkeras, its exported `vector`s alone": [mean(name, "vectors") for name in tasks.SPLITS],
        f"cdlkeras, `new_share={share:g}` from validation": [
            recall if name == tasks.NEW else "" for name in tasks.SPLITS
        ],
    }


def _details(runs: list[dict[str, Any]]) -> list[list[Any]]:
    labels = {
        "new_share_of_likes": "new items' share of the test likes",
        "new_share@20": "and of our top 20",
        "coverage@20": "items in some top 20, of 1,000 users'",
    }
    rows = [[label, *(run[figure] for run in runs)] for figure, label in labels.items()]
    for setting in ("factors", "b", "lambda_u", "lambda_v"):
        rows.append([f"`{setting}`", *(f"{run['settings'][setting]:.3g}" for run in runs)])
    return rows


def run(options: Namespace) -> None:
    seeds = range(options.seeds)
    ours = {name: [top_result(name, seed) for seed in seeds] for name in tasks.SPLITS}
    header = ["", *tasks.SPLITS]
    publish_contest(PAGE, "top", header, _peers_rows(options.keep_peers) | _our_rows(ours))
    publish(PAGE, "top-details", header, _details([runs[0] for runs in ours.values()]))

    rows = [[name, *runs[0]["diverse"]] for name, runs in ours.items() if "diverse" in runs[0]]
    publish(PAGE, "diversity", ["NDCG@10 at `diversity`", *map(str, _DIVERSITIES)], rows)
    command = f"top --seeds {options.seeds}" + " --keep-peers" * options.keep_peers
    publish_setup(PAGE, command, "implicit", name="top-setup")

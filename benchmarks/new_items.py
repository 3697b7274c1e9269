"""Items that nobody has liked yet, beside a ridge regression and LightFM on the same columns."""

import shutil
import zipfile
from argparse import Namespace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks import peers, tasks
from benchmarks.harness import CACHE, remembered
from benchmarks.results import publish_contest, publish_setup
from cdlkeras import CDL, Dataset
from cdlkeras.data.corpus import Corpus
from cdlkeras.data.history.merging import merged, renumbered
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.reading import read_new_items

PAGE = "quality.md"
SETS = ("games", "films")
PICTURE_MODEL = "facebook/dinov2-small"


@cache
def folder_of(name: str) -> Path:
    """Copy a set beside its unpacked pictures."""
    folder = CACHE / name
    shutil.copytree(tasks.path("new-items", name), folder, dirs_exist_ok=True)
    for pictures in folder.glob("*.zip"):
        zipfile.ZipFile(pictures).extractall(folder)
    return folder


def known_and_new(name: str) -> tuple[Dataset, Dataset]:
    folder = folder_of(name)
    known = Dataset.from_files(folder / "train.csv", folder / "items.csv")
    return known, Dataset(**read_new_items(folder / "new-items.csv", None, ReadOptions()))


def test_task(name: str) -> tasks.Task:
    known, new = known_and_new(name)
    both = merged(known, new)
    test = Dataset.from_files(folder_of(name) / "test.csv")
    likes = renumbered(test, test.likes, both.user_ids.extended(test.user_ids), both.item_ids)
    return tasks.Task(both, likes, both.item_ids.mask(new.item_ids))


def validation_task(name: str) -> tasks.Task:
    train, held_out = known_and_new(name)[0].split(0.2, seed=0, by="item")
    return tasks.Task(train, held_out.likes, held_out.like_counts() > 0)


def features_of(data: Dataset) -> sp.csr_array:
    """Lay the words beside a block for each column, as our own encoder gets them."""
    blocks = [Corpus(data.content, 0).tfidf(), data.content.column_matrix]
    return sp.hstack(blocks, format="csr")


def ridge(data: Dataset, strength: float) -> tasks.Scorer:
    """Regress who likes an item on its features."""
    features = features_of(data)
    liked = np.flatnonzero(data.like_counts())
    kernel = (features[liked] @ features.T).toarray()
    weights = np.linalg.solve(kernel[:, liked] + strength * np.eye(len(liked)), kernel)
    return lambda rows: data.likes[rows][:, liked] @ weights


def lightfm(data: Dataset, with_ids: bool, epochs: int) -> tasks.Scorer:
    return peers.lightfm(data, with_ids, epochs, features_of(data))


PEERS = {
    "ridge regression": peers.Peer(ridge, peers.grid(strength=(1, 3, 10, 30, 100, 300))),
    "LightFM": peers.Peer(lightfm, peers.grid(with_ids=(False, True), epochs=(5, 15))),
}


@remembered
def new_item_peer_result(peer: str, name: str) -> float:
    return PEERS[peer].tuned(validation_task(name), test_task(name), "ndcg@20")


@remembered
def new_item_result(name: str, seed: int, arguments: dict[str, Any]) -> float:
    known, new = known_and_new(name)
    model = CDL(seed=seed, **arguments)
    model.fit(known, verbose=0)
    model.add_items(new)
    return tasks.score(tasks.from_model(model), test_task(name), [20])["ndcg@20"]


def run(options: Namespace) -> None:
    def mean(name: str, **arguments: Any) -> float:
        seeds = range(options.seeds)
        return float(np.mean([new_item_result(name, seed, arguments) for seed in seeds]))

    rows: dict[str, list[Any]] = {
        peer: [new_item_peer_result(peer, name) for name in SETS] for peer in PEERS
    }
    rows["cdlkeras, `use_columns=False`"] = [mean(name, use_columns=False) for name in SETS]
    rows["cdlkeras, defaults"] = [mean(name) for name in SETS]
    rows[f"cdlkeras, with {PICTURE_MODEL}"] = ["", mean("films", picture_model=PICTURE_MODEL)]
    publish_contest(PAGE, "new-items", ["NDCG@20 among the new items", *SETS], rows)
    publish_setup(PAGE, f"new_items --seeds {options.seeds}", name="new-items-setup")

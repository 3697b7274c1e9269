"""The data sets and splits, and the one routine that scores every system."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras import CDL, Dataset
from cdlkeras.data.dataset import renumbered
from cdlkeras.evaluation.metrics import MAP_CUTOFF, hits_in, mean_metrics

Scorer = Callable[[np.ndarray], np.ndarray]  # user rows -> [users, items]
CUTOFFS = (10, 50, 100, 150, 200, 250, 300)
_FILES = {
    "citeulike-t P=10": ("citeulike-t", "cf-{}-10-users.dat", "mult.dat"),
    "citeulike-t P=1": ("citeulike-t", "cf-{}-1-users.dat", "mult.dat"),
    "citeulike-t cold": ("citeulike-t", "cold-{}-users.dat", "mult.dat"),
    "citeulike-a P=10": ("citeulike-a", "cf-{}-10-users.dat", "items.csv"),
    "travel": ("travel", "{}.csv", "questions.csv"),
}
NAMES = (*_FILES, "movielens-small")
_VALIDATION_USERS = 2000


class Task(NamedTuple):
    train: Dataset
    test: sp.csr_array
    allowed: np.ndarray | None = None


def path(*parts: str) -> Path:
    return Path(os.environ["CDLKERAS_DATA"], *parts)


@cache
def load(name: str, **options: Any) -> Task:
    if name == "movielens-small":
        data = Dataset.from_files(path(name, "ratings.csv"), path(name, "movies.csv"))
        train, test = data.split(0.2, seed=0)
        return Task(train, test.likes)
    folder, likes, items = _FILES[name]
    train = Dataset.from_files(path(folder, likes.format("train")), path(folder, items), **options)
    test = Dataset.from_files(path(folder, likes.format("test")))
    ids = train.user_ids.extended(test.user_ids), train.item_ids.extended(test.item_ids)
    cold = path(folder, "cold-items.txt").read_text().split() if "cold" in name else None
    return Task(train, renumbered(test, test.likes, *ids), cold and train.item_ids.mask(cold))


@cache
def validation(name: str) -> Task:
    """A split of the training data alone. P=1 has none to spare, so it borrows P=10's."""
    if name == "citeulike-t P=1":
        train, test = load("citeulike-t P=10").train.split(train_per_user=1, seed=1)
    else:
        train, test = load(name).train.split(0.2, seed=1, by="item" if "cold" in name else "user")
    judged = np.random.default_rng(1).permutation(np.flatnonzero(np.diff(test.likes.indptr)))
    sample = np.isin(np.arange(len(train.user_ids)), judged[:_VALIDATION_USERS])
    likes = sp.csr_array(test.likes * sample[:, None])
    likes.eliminate_zeros()
    return Task(train, likes, test.like_counts() > 0 if "cold" in name else None)


def counting_training_items(task: Task) -> Task:
    """The lenient protocol: nothing is left out, and a training item is a hit."""
    nothing = sp.csr_array(task.train.likes.shape, dtype=np.float32)
    tested = np.diff(task.test.indptr) > 0
    likes = sp.csr_array((task.train.likes + task.test) * tested[:, None])
    likes.eliminate_zeros()
    return Task(replace(task.train, likes=nothing), likes)


def from_factors(users: np.ndarray, items: np.ndarray) -> Scorer:
    return lambda rows: tf.matmul(users[rows], items, transpose_b=True).numpy()


def from_model(model: CDL) -> Scorer:
    return from_factors(model.user_factors.numpy(), model.item_factors.numpy())


def score(scorer: Scorer, task: Task, cutoffs: Sequence[int] = CUTOFFS) -> dict[str, float]:
    relevant = np.diff(task.test.indptr)
    users = np.flatnonzero(relevant[: len(task.train.user_ids)])

    def batches() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for rows in np.array_split(users, 1 + len(users) // 500):
            scores = np.array(scorer(rows), np.float32)
            scores[task.train.seen[rows].nonzero()] = -np.inf
            if task.allowed is not None:
                scores[:, ~task.allowed] = -np.inf
            best = tf.math.top_k(scores, MAP_CUTOFF).indices.numpy()
            yield hits_in(best, task.test[rows]), relevant[rows]

    return mean_metrics(batches(), cutoffs, np.count_nonzero(relevant))

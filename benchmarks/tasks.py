"""The data sets and splits, and the one routine that scores every system."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras import CDL, Dataset
from cdlkeras.data.history.merging import merged, renumbered
from cdlkeras.data.history.pairs import History
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.reading import read_new_items
from cdlkeras.data.records import with_pairs
from cdlkeras.data.splits import keep_pairs, pair_rows
from cdlkeras.evaluation import tasks as evaluation_tasks
from cdlkeras.evaluation.held_out import HeldOut
from cdlkeras.evaluation.top_k import best, leave_out
from cdlkeras.recommending.pipeline import queries

Scorer = Callable[[np.ndarray], np.ndarray]  # user rows -> [users, items]
CUTOFFS = (10, 20, 50, 300)
_FILES = {
    "citeulike-t P=10": ("citeulike-t", "cf-{}-10-users.dat", "mult.dat"),
    "citeulike-t P=1": ("citeulike-t", "cf-{}-1-users.dat", "mult.dat"),
    "citeulike-t cold": ("citeulike-t", "cold-{}-users.dat", "mult.dat"),
    "citeulike-a P=10": ("citeulike-a", "cf-{}-10-users.dat", "items.csv"),
    "travel": ("travel", "{}.csv", "questions.csv"),
}
NAMES = (*_FILES, "movielens-small")
NEW = "citeulike-a-new"
SPLITS = ("travel-by-time", "retail-by-time", "retail", "steam", NEW)
LOGS = ("travel", "courses", "movielens", "retail", "movietweetings")
_VALIDATION_USERS = 2000


class Task(NamedTuple):
    train: Dataset
    test: sp.csr_array
    allowed: np.ndarray | None = None
    left_out: sp.csr_array | None = None  # pairs that are neither trained on nor listed


def path(*parts: str) -> Path:
    return Path(os.environ["CDLKERAS_DATA"], *parts)


@cache
def load(name: str, **options: Any) -> Task:
    if name == "movielens-small":
        data = Dataset.from_files(path(name, "ratings.csv"), path(name, "movies.csv"))
        train, test = data.split(0.2, seed=0)
        return Task(train, test.likes)
    if name in SPLITS:
        return _split(name)
    folder, likes, items = _FILES[name]
    train = Dataset.from_files(path(folder, likes.format("train")), path(folder, items), **options)
    train = replace(train, sampled=True)  # the test is no future of it, so times are not used
    test = Dataset.from_files(path(folder, likes.format("test")))
    ids = train.user_ids.extended(test.user_ids), train.item_ids.extended(test.item_ids)
    cold = path(folder, "cold-items.txt").read_text().split() if "cold" in name else None
    return Task(train, renumbered(test, test.likes, *ids), cold and train.item_ids.mask(cold))


def files_of(name: str, *files: str) -> Dataset:
    return Dataset.from_files(*(path("splits", name, f"{file}.csv") for file in files))


def new_items() -> Dataset:
    table = path("splits", NEW, "new-items.csv")
    return Dataset(**read_new_items(table, None, ReadOptions()))


def _split(name: str) -> Task:
    """For the peers, citeulike-a-new's new items are there from the start."""
    train = files_of(name, "train", "items")
    train = merged(train, new_items()) if name == NEW else train

    def pairs(file: str) -> sp.csr_array:
        own = files_of(name, file)
        ids = train.user_ids.extended(own.user_ids), train.item_ids.extended(own.item_ids)
        return renumbered(own, own.likes, *ids)

    users, items = train.likes.shape
    return Task(
        train, pairs("test"), None, pairs("validation")[:users, :items] if name == NEW else None
    )


@cache
def validation(name: str) -> Task:
    """A split of the training data alone. P=1 has none to spare, so it borrows P=10's."""
    if name == NEW:
        train = load(name).train
        test = replace(train, likes=load(name).left_out)
    elif name.endswith("by-time"):
        train, test = load(name).train.split(0.1, by="time")
        test = with_pairs(test, np.diff(train.likes.indptr)[pair_rows(test.likes)] > 0)
    elif name == "citeulike-t P=1":
        train, test = load("citeulike-t P=10").train.split(train_per_user=1, seed=1)
    else:
        train, test = load(name).train.split(0.2, seed=1, by="item" if "cold" in name else "user")
    task = Task(train, test.likes, test.like_counts() > 0 if "cold" in name else None)
    return sample_of_users(task, _VALIDATION_USERS)


def sample_of_users(task: Task, count: int) -> Task:
    lengths = np.diff(task.test.indptr)
    judged = np.random.default_rng(1).permutation(np.flatnonzero(lengths))[:count]
    return task._replace(test=keep_pairs(task.test, np.isin(pair_rows(task.test), judged)))


def among(task: Task, items: np.ndarray) -> Task:
    """Only these items are ranked, and only their likes count."""
    return task._replace(test=keep_pairs(task.test, items[task.test.indices]), allowed=items)


def counting_training_items(task: Task) -> Task:
    """The lenient protocol: nothing is left out, and a training item is a hit."""
    nothing = sp.csr_array(task.train.likes.shape, dtype=np.float32)
    tested = np.diff(task.test.indptr) > 0
    likes = sp.csr_array((task.train.likes + task.test) * tested[:, None])
    likes.eliminate_zeros()
    return Task(replace(task.train, likes=nothing), likes)


def for_baselines(task: Task) -> evaluation_tasks.Task:
    """Restate a task as the package's own baselines take it."""
    train = task.train
    users = np.flatnonzero(np.diff(task.test.indptr)[: len(train.user_ids)])
    seen = train.seen if task.left_out is None else train.seen + task.left_out
    given = History.of_likes(train, users)
    return evaluation_tasks.Task(users, given, task.test[users], seen[users], task.allowed)


def from_factors(users: np.ndarray, items: np.ndarray) -> Scorer:
    return lambda rows: users[rows] @ items.T


def from_model(model: CDL) -> Scorer:
    with model.fitted_state.recommender().reading() as state:
        return lambda rows: queries.of_users(state, rows).of_items()


def score(scorer: Scorer, task: Task, cutoffs: Sequence[int] = CUTOFFS) -> dict[str, float]:
    def rank(rows: np.ndarray, seen: sp.csr_array, depth: int) -> np.ndarray:
        scores = np.array(scorer(rows), np.float32, order="C")
        return best(leave_out(scores, seen, task.allowed), depth)[0]

    return score_lists(rank, task, cutoffs)


def score_lists(
    rank: Callable[[np.ndarray, sp.csr_array, int], np.ndarray], task: Task, cutoffs: Sequence[int]
) -> dict[str, float]:
    """`rank` takes some users' rows, what their lists leave out, and a length."""
    relevant = np.diff(task.test.indptr)
    users = np.flatnonzero(relevant[: len(task.train.user_ids)])
    counts = np.count_nonzero(relevant), int(relevant.sum())
    held = HeldOut(users, task.test[users], relevant[users], *counts, list(cutoffs))
    seen = task.train.seen if task.left_out is None else task.train.seen + task.left_out
    return held.means(held.per_user(lambda part: rank(users[part], seen[users[part]], held.depth)))

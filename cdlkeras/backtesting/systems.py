"""Trains a contender on a window's past, and asks it for a task's lists."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.evaluation.tasks import Goal, Task
from cdlkeras.evaluation.top_k import NOTHING

Train = Callable[[Dataset], Any]  # gives a model, or a function from users' ids to their scores


def trainers_of(models: Any, epochs: int | None) -> dict[str, Train]:
    """Check the `models` of `backtest`, and make for each what trains it afresh."""
    if models is None:
        from cdlkeras.model import CDL  # brings Keras

        models = CDL()
    by_name = models if isinstance(models, Mapping) else {"cdlkeras": models}
    if not by_name:
        raise CDLError("Give at least one model to compare.")
    return {str(name): _trainer(str(name), model, epochs) for name, model in by_name.items()}


def _trainer(name: str, model: Any, epochs: int | None) -> Train:
    if isinstance(model, type) or not (callable(model) or hasattr(model, "recommend")):
        raise CDLError(f"{name} must be a CDL, such as CDL(), or a function; got {model!r:.40}.")
    state = getattr(model, "fitted_state", None)
    if hasattr(model, "recommend") and (state is None or state.fitted()):
        raise CDLError(
            f"{name} has been trained, and so may have seen the likes that it would be judged on. "
            "Give a new CDL, or a function that trains a model on the data that it is given."
        )
    if state is None:
        return model

    def train(past: Dataset) -> Any:
        from cdlkeras.jobs.rebuilding import untrained_copy

        copy = untrained_copy(model)
        copy.fit(past, epochs=epochs, verbose=0)
        return copy

    return train


def lists_of(name: str, trained: Any, past: Dataset, task: Task, goal: Goal, k: int) -> np.ndarray:
    """Make the lists that would be served, as item rows, `[users, k]`."""
    users = past.user_ids.take(task.users)
    if not hasattr(trained, "recommend"):
        shape = task.wanted.shape
        return task.lists(lambda some: _scores(name, trained, users[some], shape[1]), k)
    known = getattr(trained, "data", None)
    if isinstance(known, Dataset) and known.likes.nnz > past.likes.nnz:
        raise CDLError(
            f"{name} gave a model that knows more likes than it was given, and so may have seen "
            "those that it would be judged on. Train it on the function's argument alone."
        )
    served = trained.recommend(users, k, fallback="popular", include_seen=goal == "next order")
    lists = np.full((len(users), k), NOTHING)
    for rows, entries in zip(lists, served, strict=True):
        rows[: len(entries)] = past.item_ids.find([entry.item_id for entry in entries])
    return lists


def _scores(name: str, scorer: Any, users: list[str], items: int) -> np.ndarray:
    if not callable(scorer):
        raise CDLError(f"{name} must return a model, or a function from users' ids to scores.")
    scores = scorer(users)
    scores = np.asarray(scores.toarray() if hasattr(scores, "toarray") else scores, np.float32)
    if scores.shape != (len(users), items) or np.isnan(scores).any():
        raise CDLError(
            f"{name} must score [{len(users):,}, {items:,}], a row for each user and a column for "
            f"each of the data's items, without NaN; got {list(scores.shape)}."
        )
    return scores

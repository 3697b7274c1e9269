"""The paper's cross-validated search over the lambdas."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cdlkeras.data import splits
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.records import with_pairs
from cdlkeras.errors import CDLError, require_choice, require_count
from cdlkeras.evaluation.metrics import telling_length
from cdlkeras.jobs.rebuilding import with_new_layers
from cdlkeras.model import CDL
from cdlkeras.training.presets import preset_named

_SEARCHABLE = ("lambda_v", "lambda_u", "lambda_n", "lambda_w", "b", "popularity")
# The middle value of each is where the search starts.
_GRIDS = {
    "default": {
        "lambda_v": (0.3, 3.0, 30.0),
        "lambda_u": (1.0, 10.0, 100.0),
        "lambda_n": (0.006, 0.06, 0.6),
        "lambda_w": (0.1, 0.0, 10.0),
    },
    "paper": {
        "lambda_v": (0.03, 0.3, 3.0),
        "lambda_u": (1.0, 10.0, 100.0),
        "lambda_n": (0.1, 1.0, 10.0),
        "lambda_w": (0.0001, 0.001, 0.01),
    },
}


class Trial(NamedTuple):
    """Settings, and the mean and standard deviation of their recall over the folds."""

    settings: dict[str, float]
    recall: float
    std: float


def tune(
    data: Dataset,
    grid: Mapping[str, Sequence[float]] | None = None,
    *,
    folds: int = 5,
    k: int = 300,
    exhaustive: bool = False,
    epochs: int | None = None,
    verbose: bool = True,
    **model_arguments: Any,
) -> list[Trial]:
    """Train a model for each setting and fold, and return the trials by recall@k, best first.

    Args:
        data: The training data. Each user keeps one like in every fold.
        grid: Values to try for the lambdas, `b` or `popularity`. By default, three for each lambda.
        folds: The number of parts that the likes are divided into.
        k: The length of the lists; at most a tenth of the items.
        exhaustive: Try every combination, as the paper does, instead of one setting at a time.
        epochs: For each model.
        verbose: Print each trial.
        **model_arguments: For `CDL`. A lambda given here is not searched.

    Returns:
        Each trial's `settings`, and the mean `recall` and its `std` over the folds.

    Raises:
        CDLError: If a setting cannot be searched, or no user has two likes.
    """
    require_count("folds", folds, minimum=2)
    require_count("k", k)
    first = CDL(**model_arguments)
    if grid is None:
        grid = default_grid(first.preset, model_arguments)
    for name, values in grid.items():
        require_choice("A setting to search", name, _SEARCHABLE)
        require_count(f"The number of values for {name}", len(values))
        for value in values:
            preset_named(first.preset).with_overrides(**{name: value})  # refuses a bad value now
    longest = telling_length(len(data.item_ids))
    if k > longest:
        k = longest
        if verbose:
            print(f"With {len(data.item_ids):,} items, judging by recall@{k}", flush=True)
    parts = _folds(data, folds, first.seed)
    trials: dict[tuple[float, ...], Trial] = {}

    def recall_at(point: tuple[float, ...]) -> float:
        if point not in trials:
            settings: dict[str, Any] = dict(zip(grid, point, strict=True))
            recalls = []
            for train, held_out in parts:
                model = CDL(**with_new_layers(model_arguments) | settings)
                model.fit(train, epochs=epochs, verbose=0)
                recalls.append(model.evaluate(held_out, k)[f"recall@{k}"])
            trials[point] = Trial(settings, float(np.mean(recalls)), float(np.std(recalls, ddof=1)))
            if verbose:
                print(f"recall@{k} {trials[point].recall:.4f} with {settings}", flush=True)
        return trials[point].recall

    best = tuple(values[len(values) // 2] for values in grid.values())
    for axis, values in enumerate(grid.values()):
        along_axis = [(*best[:axis], value, *best[axis + 1 :]) for value in values]
        best = max(along_axis, key=recall_at)
    for point in itertools.product(*grid.values()) if exhaustive else [best]:
        recall_at(point)
    return sorted(trials.values(), key=lambda trial: -trial.recall)


def default_grid(preset: str, fixed: Mapping[str, Any]) -> dict[str, Sequence[float]]:
    """Return a preset's values to try, for the lambdas that are not `fixed`."""
    return {name: values for name, values in _GRIDS[preset].items() if fixed.get(name) is None}


def _folds(data: Dataset, count: int, seed: int) -> list[tuple[Dataset, Dataset]]:
    """Divide the likes into training and held-out sets. Each user's first is never held out."""
    rng = np.random.default_rng(seed)
    data = replace(data, sampled=True)
    spare = np.flatnonzero(splits.all_but_first(data.likes, 1, rng.random(data.likes.nnz)))
    if len(spare) < count:
        raise CDLError(
            "Cross-validation needs users with two or more likes. "
            "With one each, train with the defaults, which follow a rule for that case."
        )
    fold_of = np.full(data.likes.nnz, -1)
    fold_of[rng.permutation(spare)] = np.arange(len(spare)) % count
    return [
        (with_pairs(data, fold_of != fold), with_pairs(data, fold_of == fold))
        for fold in range(count)
    ]

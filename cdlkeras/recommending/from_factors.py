"""What a `Recommender` needs, from the U and V of any model."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.blocks import evenly
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.forgetting import after_fit
from cdlkeras.errors import CDLError
from cdlkeras.ranking.scoring import Scoring
from cdlkeras.recommending.encoding import CODES
from cdlkeras.recommending.given_vectors import checked_vectors
from cdlkeras.storage import layout
from cdlkeras.storage.layout import Draws, Learned
from cdlkeras.vectors.factorization import Factorization
from cdlkeras.vectors.item_features import ItemStatistics, Weights

_SAMPLE_ROWS = 200
_USUAL_B = 0.01
_USUAL_LAMBDA = 1.0


def learned_from_factorization(
    data: Dataset,
    factorization: Factorization,
    a: float,
    weights: Weights | None = None,
    reads: str = "bag",
) -> Learned:
    """Make a model with the ranker's `weights`. Without any, its score is u·v."""
    data = after_fit(data)
    if reads == CODES:  # held as the items' vectors, they are edited and journalled as any are
        content = replace(data.content, vectors=factorization.codes, text_model=None)
        data = replace(data, content=content)
    scoring = Scoring.before_calibration(weights or {}, data)
    scoring = scoring.calibrated(data.likes, factorization, ItemStatistics(data, scoring.clock))
    draws = Draws.none(factorization.items.shape[1])
    return Learned(data, factorization, layout.as_saved(scoring), draws, a, seed=0, reads=reads)


def checked_factors(data: Dataset, users: Any, items: Any) -> tuple[np.ndarray, np.ndarray]:
    """Copy U and V, and refuse them unless they fit the data and each other."""
    if not isinstance(data, Dataset):
        raise CDLError(f"from_factors takes a cdlkeras.Dataset first, not {type(data).__name__}.")
    users = checked_vectors("users", users, "users", len(data.user_ids), None)
    items = checked_vectors("items", items, "items", len(data.item_ids), None)
    if users.shape[1] != items.shape[1]:
        raise CDLError(
            f"The users' vectors have {users.shape[1]} factors, and the items' have "
            f"{items.shape[1]}. Give U and V of one model."
        )
    return users, items


def factorization_of(
    data: Dataset, users: np.ndarray, items: np.ndarray, codes: Any, user_codes: Any
) -> Factorization:
    """Complete U and V with any codes, and with the strengths that they were solved with."""
    if codes is not None:
        codes = checked_vectors("codes", codes, "items", *items.shape)
    if user_codes is not None:
        user_codes = checked_vectors("user_codes", user_codes, "users", *users.shape)
    b, lambda_u = _strengths_behind(data.likes, users, items, user_codes)
    _, lambda_v = _strengths_behind(data.likes.T.tocsr(), items, users, priors=None)  # for a trial
    precision = b * _gram(items) + lambda_u * np.eye(items.shape[1])
    return Factorization(
        users=users,
        items=items,
        codes=items if codes is None else codes,
        precision=precision.astype(np.float32),
        log_counts=np.log1p(data.like_counts()).astype(np.float32),
        lift=0.0,
        b=float(np.float32(b)),
        lambda_u=float(np.float32(lambda_u)),
        lambda_v=float(np.float32(lambda_v)),
        epochs=0,
        solved_items=len(items),
        user_codes=user_codes,
    )


def _gram(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nk,nl->kl", vectors, vectors, dtype=np.float64, optimize=True)


def _strengths_behind(
    likes: sp.csr_array, solved: np.ndarray, fixed: np.ndarray, priors: np.ndarray | None
) -> tuple[float, float]:
    """Recover the b and λ with which one side was solved, so that more rows can be solved alike.

    Only ratios matter, so a is taken to be 1. With Y for the other side, G for the vectors of a
    row's likes, w for their weights and m for its prior mean, its equation is linear in both:

        b (YᵀY x - Gᵀ(w Gx + 1 - w))  +  λ (x - m)  =  Gᵀ(w - w Gx)

    Least squares over some rows is exact if they came from ALS, and is the nearest fit otherwise.
    """
    gram = _gram(fixed)
    equations = []
    for row in evenly(np.flatnonzero(np.diff(likes.indptr)), _SAMPLE_ROWS):
        entries = slice(*likes.indptr[row : row + 2])
        liked = fixed[likes.indices[entries]].astype(np.float64)  # G
        weights = likes.data[entries]
        vector = solved[row].astype(np.float64)
        weighted_scores = weights * (liked @ vector)
        times_b = gram @ vector - (weighted_scores + 1 - weights) @ liked
        offset = vector if priors is None else vector - priors[row]
        equations.append(np.column_stack([times_b, offset, (weights - weighted_scores) @ liked]))
    if not equations:
        return _USUAL_B, _USUAL_LAMBDA
    system = np.concatenate(equations)
    b, strength = np.linalg.lstsq(system[:, :2], system[:, 2])[0]
    if -1e-4 < b < 1 and strength > 0:
        return max(float(b), 0.0), float(strength)
    return _USUAL_B, _USUAL_LAMBDA

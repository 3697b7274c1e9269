"""What a `Recommender` needs, from U and V alone."""

from typing import Any

import numpy as np

from cdlkeras.data.blocks import evenly
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.occasions import after_fit
from cdlkeras.errors import CDLError
from cdlkeras.ranking.scoring import Scoring
from cdlkeras.storage.layout import Draws, Learned
from cdlkeras.vectors.factorization import Factorization
from cdlkeras.vectors.item_features import ItemStatistics

_SAMPLE_USERS = 200
_USUAL_B = 0.01
_USUAL_LAMBDA_U = 1.0


def learned_from_factorization(data: Dataset, factorization: Factorization, a: float) -> Learned:
    """Make a model whose score is u·v, and which has no encoder."""
    data = after_fit(data)
    scoring = Scoring.before_calibration({}, data)
    scoring = scoring.calibrated(data.likes, factorization, ItemStatistics(data, scoring.clock))
    draws = Draws.none(factorization.items.shape[1])
    return Learned(data, factorization, scoring, draws, a, seed=0, reads="bag")


def learned_from_vectors(data: Dataset, users: Any, items: Any) -> Learned:
    """Do the same from two matrices, which are checked and copied."""
    if not isinstance(data, Dataset):
        raise CDLError(f"from_factors takes a cdlkeras.Dataset first, not {type(data).__name__}.")
    users = _checked_vectors("users", users, len(data.user_ids))
    items = _checked_vectors("items", items, len(data.item_ids))
    if users.shape[1] != items.shape[1]:
        raise CDLError(
            f"The users' vectors have {users.shape[1]} factors, and the items' have "
            f"{items.shape[1]}. Give U and V of one model."
        )
    gram = items.T.astype(np.float64) @ items
    b, lambda_u = _strengths_behind(data, users, items, gram)
    precision = b * gram + lambda_u * np.eye(len(gram))
    factorization = Factorization(
        users=users,
        items=items,
        codes=items,
        precision=precision.astype(np.float32),
        log_counts=np.log1p(data.like_counts()).astype(np.float32),
        lift=0.0,
        b=float(np.float32(b)),
        lambda_u=float(np.float32(lambda_u)),
        lambda_v=1.0,  # only an encoder's items would need it
        epochs=0,
        solved_items=len(items),
    )
    return learned_from_factorization(data, factorization, a=1.0)


def _checked_vectors(name: str, vectors: Any, count: int) -> np.ndarray:
    array = np.array(vectors.numpy() if hasattr(vectors, "numpy") else vectors, np.float32)
    if array.ndim != 2 or len(array) != count or not array.size:
        raise CDLError(
            f"{name} must be [{count:,}, factors], a row for each of the data's {name} in their "
            f"order; got {list(array.shape)}."
        )
    if not np.isfinite(array).all():
        raise CDLError(f"The vectors of the {name} hold NaN or infinity. Train the model again.")
    return array


def _strengths_behind(
    data: Dataset, users: np.ndarray, items: np.ndarray, gram: np.ndarray
) -> tuple[float, float]:
    """Recover the b and λ_u with which U was solved, so that a new user is solved alike.

    Only ratios matter, so a is taken to be 1. With G for the vectors of a user's likes and w for
    their weights, the user's equation is then linear in both:

        b (VᵀV u - Gᵀ(w Gu + 1 - w))  +  λ_u u  =  Gᵀ(w - w Gu)

    Least squares over some users is exact if U came from ALS, and is the nearest fit otherwise.
    """
    equations = []
    for row in evenly(np.flatnonzero(np.diff(data.likes.indptr)), _SAMPLE_USERS):
        entries = slice(*data.likes.indptr[row : row + 2])
        liked = items[data.likes.indices[entries]].astype(np.float64)  # G
        weights = data.likes.data[entries]
        user = users[row].astype(np.float64)
        weighted_scores = weights * (liked @ user)
        times_b = gram @ user - (weighted_scores + 1 - weights) @ liked
        equations.append(np.column_stack([times_b, user, (weights - weighted_scores) @ liked]))
    if not equations:
        return _USUAL_B, _USUAL_LAMBDA_U
    system = np.concatenate(equations)
    b, lambda_u = np.linalg.lstsq(system[:, :2], system[:, 2])[0]
    if -1e-4 < b < 1 and lambda_u > 0:
        return max(float(b), 0.0), float(lambda_u)
    return _USUAL_B, _USUAL_LAMBDA_U

"""U and V, which every term of the score builds on."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Factorization:
    """The result of the last sweep.

    Attributes:
        users: U, `[users, K]`.
        items: V, `[items, K]`.
        codes: The encoder's output that V was solved around, `[items, K]`.
        precision: b VᵀV + λ_u I over the solved items, which every user's equation shares.
        log_counts: ln(1 + likes) of each item, as of the last `fit`.
        lift: The weight of that in the last factor of an item's prior mean.
        solved_items: How many items the sweep covered. The others were added since.
        user_codes: What U was solved around, `[users, K]`. None if that was zero.
    """

    users: np.ndarray
    items: np.ndarray
    codes: np.ndarray
    precision: np.ndarray
    log_counts: np.ndarray
    lift: float
    b: float
    lambda_u: float
    lambda_v: float
    epochs: int
    solved_items: int
    user_codes: np.ndarray | None = None

"""Learns the ranker's weights for a model of your own, which needs no Keras.

Its U and V have seen every like, and so have its codes: an encoder learns rare items by heart.
So a trial solves U and V afresh without the validation likes, and without the codes.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cdlkeras.als.sweeps import Side, Strengths, Sweeper
from cdlkeras.data.clock import clock_for
from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.evaluation.validation import validation_split
from cdlkeras.ranking.training.base_score import BaseTrial
from cdlkeras.ranking.training.stages import learned_weights
from cdlkeras.ranking.training.stream import Stream
from cdlkeras.ranking.training.trial import Past, Trial
from cdlkeras.training.tuning import rules
from cdlkeras.vectors.factorization import Factorization
from cdlkeras.vectors.item_features import ItemStatistics, Weights

_SWEEPS = 6
_SEED = 0
_STAND_INS = {"code": "factors", "code_by_likes": "factors_by_likes", "code_curve": "factors_curve"}


def ranker_weights(data: Dataset, given: Factorization) -> Weights:
    """Learn the weights on a trial of the same width and strengths."""
    width = given.items.shape[1]
    if width < rules.LEAST_FACTORS_TO_CALIBRATE:
        raise CDLError(
            f"calibrate=True needs at least {rules.LEAST_FACTORS_TO_CALIBRATE} factors, since the "
            f"items' bias takes one; got {width}. Leave it out, or train a wider model."
        )
    is_timed = len(clock_for(data)) > 0
    split = validation_split(data, is_timed, _SEED)
    if split is None:
        return rules.unlearned_weights(
            data.likes, data.content.bag.nnz / len(given.items), is_timed
        )

    factors = _solved_again(split.train, given)
    items = Side(factors.items)

    def solve_users(likes: sp.csr_array) -> np.ndarray:
        return Sweeper(likes, width).users(items, _strengths(given)).on_host()

    statistics = ItemStatistics(split.past, split.clock)
    users = solve_users(split.given.pairs)
    base = BaseTrial(split, statistics, users, factors.items, factors.codes)
    base_weights = base.learned(_SEED, rough=base.learned(_SEED))
    trial = Trial(split, Past(split), statistics, factors, base_weights, 1.0, solve_users)
    stream = Stream(trial, _SEED) if split.kind == "latest" else None
    return _all_for_v(learned_weights(trial, stream, _SEED))


def _strengths(factors: Factorization) -> Strengths:
    return Strengths(1.0, factors.b, factors.lambda_u, factors.lambda_v)


def _solved_again(train: Dataset, given: Factorization) -> Factorization:
    """Solve U and V for these likes, from a random start. V stands in for the codes."""
    width = given.items.shape[1]
    zeros = np.zeros_like(given.items)
    noise = np.random.default_rng(_SEED).standard_normal(zeros.shape, np.float32)
    items = Side(width**-0.5 * noise)
    sweeper = Sweeper(train.likes, width)
    strengths = _strengths(given)
    users = sweeper.users(items, strengths)
    for _ in range(_SWEEPS):
        users, items = sweeper.sweep(users, zeros, strengths)
    return replace(
        given,
        users=users.on_host(),
        items=items.on_host(),
        codes=items.on_host(),
        precision=strengths.for_users(items).precision().astype(np.float32),
        log_counts=np.log1p(train.like_counts()).astype(np.float32),
        user_codes=None,
    )


def _all_for_v(weights: Weights) -> Weights:
    """Give V the weights of the codes too, since it earned them when it stood in for those."""
    moved = {of_v: weights[of_v] + weights[of_code] for of_code, of_v in _STAND_INS.items()}
    return weights | moved | dict.fromkeys(_STAND_INS, 0.0)

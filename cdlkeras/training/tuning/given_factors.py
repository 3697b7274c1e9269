"""Learns the ranker's weights for a model of your own, from its likes and its codes alone.

Its U and V have seen every like. So a trial solves both again without the validation likes,
around the same codes and with the same strengths. This needs no Keras.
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


def ranker_weights(data: Dataset, given: Factorization, has_codes: bool) -> Weights:
    """Learn the weights. Unless the model `has_codes`, V stands in for them."""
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

    factors = _solved_again(split.train, given, has_codes)
    items = Side(factors.items)

    def solve_users(likes: sp.csr_array) -> np.ndarray:
        return Sweeper(likes, width).users(items, _strengths(given)).on_host()

    statistics = ItemStatistics(split.past, split.clock)
    users = solve_users(split.given.pairs)
    base = BaseTrial(split, statistics, users, factors.items, factors.codes)
    base_weights = base.learned(_SEED, rough=base.learned(_SEED))
    trial = Trial(split, Past(split), statistics, factors, base_weights, 1.0, solve_users)
    stream = Stream(trial, _SEED) if split.kind == "latest" else None
    return learned_weights(trial, stream, _SEED)


def _strengths(factors: Factorization) -> Strengths:
    return Strengths(1.0, factors.b, factors.lambda_u, factors.lambda_v)


def _solved_again(train: Dataset, given: Factorization, has_codes: bool) -> Factorization:
    """Solve U and V for these likes. Starting from the given V would let the others leak in."""
    width = given.items.shape[1]
    priors = given.codes if has_codes else np.zeros_like(given.items)
    noise = np.random.default_rng(_SEED).standard_normal(priors.shape, np.float32)
    items = Side(priors + rules.JITTER * width**-0.5 * noise)
    sweeper = Sweeper(train.likes, width)
    strengths = _strengths(given)
    users = sweeper.users(items, strengths)
    for _ in range(_SWEEPS):
        users, items = sweeper.sweep(users, priors, strengths)
    return replace(
        given,
        users=users.on_host(),
        items=items.on_host(),
        codes=given.codes if has_codes else items.on_host(),
        precision=strengths.for_users(items).precision().astype(np.float32),
        log_counts=np.log1p(train.like_counts()).astype(np.float32),
        user_codes=None,
    )

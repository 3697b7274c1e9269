"""Learns the weights for buying again and for carts, from each user's next order."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import items_of, places_of, users_of
from cdlkeras.data.history import cutting
from cdlkeras.data.history.occasions import Occasions, after_fit
from cdlkeras.data.history.pairs import History, keys_of
from cdlkeras.data.ids import Ids
from cdlkeras.data.splits import all_but_first, keep_pairs, pair_rows
from cdlkeras.evaluation.ranking import NOTHING, batches, best, leave_out
from cdlkeras.evaluation.validation import ValidationSplit
from cdlkeras.recommending.cart import cart_features
from cdlkeras.recommending.state import State
from cdlkeras.recommending.tastes import Tastes
from cdlkeras.scoring import buying_again, carts, orders
from cdlkeras.scoring.live_examples import with_random_negatives
from cdlkeras.scoring.live_term import Arrays
from cdlkeras.scoring.smooth_ndcg import Backward, SmoothNDCG, minimized
from cdlkeras.scoring.term import Weight, Weights

_MOST_LISTS = 1500
_MOST_SCORES = 20_000_000  # lists x items
_LEAST_LISTS = 50
_HARD_NEGATIVES = 150
_ROUNDS = 2
_STEPS = 40
_BASE = "base"  # the name of the other terms' weight, while these are fitted
_BASE_WEIGHT = Weight(1.0, bounds=(0.1, 3))

Features = list[sp.csr_array]  # each `[lists, items]`


def learned_order_weights(
    split: ValidationSplit, state_of: Callable[[Dataset, Arrays], State], seed: int
) -> Weights:
    """Learn both terms' weights, or keep their priors where too few orders can show them.

    Args:
        split: One that holds out the end of the log.
        state_of: Makes the trial fit answer for some users, with these terms' arrays.
        seed: Chooses the users, and the half of each order that is its cart.
    """
    weights = dict(orders.PRIOR)
    past = after_fit(split.past)
    tables = orders.fitted(past)
    has_repeats = len(tables.get("again_rates", ())) > 0
    if split.end is None or not (has_repeats or "cart_starts" in tables):
        return weights
    rng = np.random.default_rng([seed, 6])
    later = cutting.with_repeats(cutting.after(split.log, split.end))
    next_orders = cutting.next_orders(later).likes
    returns = (np.diff(next_orders.indptr) > 0) & (np.diff(past.likes.indptr) > 0)
    most = int(np.clip(_MOST_SCORES // len(past.item_ids), _LEAST_LISTS, _MOST_LISTS))
    users = np.sort(rng.permutation(np.flatnonzero(returns))[:most])
    if len(users) < _LEAST_LISTS:
        return weights

    state = state_of(_of_users(past, users), tables)
    next_orders = next_orders[users]
    tastes = Tastes.known(state, np.arange(len(users)))
    scores = _base_scores(state, tastes, split.allowed)
    if has_repeats:
        features = _again_features(tastes)
        weights |= _learned(scores, features, buying_again.WEIGHTS, next_orders, rng)
        for name, feature in zip(buying_again.WEIGHTS, features, strict=True):
            _add(scores, weights[name], feature)
    else:
        leave_out(scores, tastes.history.pairs, None)

    has_cart = np.diff(next_orders.indptr) > 1
    if state.cart_table and has_cart.sum() >= _LEAST_LISTS:
        in_cart, rest = _halves(next_orders[has_cart], rng)
        scores = leave_out(scores[has_cart], in_cart, None)
        occasions = state.users.occasions_of(np.flatnonzero(has_cart), len(state.item_ids))
        features = [*_cart_features(state, in_cart), _own_orders_feature(occasions, in_cart)]
        weights |= _learned(scores, features, carts.WEIGHTS, rest, rng)
    return weights


def _of_users(data: Dataset, rows: np.ndarray) -> Dataset:
    user_ids = Ids(data.user_ids.take(rows), "user")
    smaller = replace(data, user_ids=user_ids, ledger=data.ledger.of_users(rows))
    return History.of_likes(data, rows).put_in(smaller)


def _base_scores(state: State, tastes: Tastes, allowed: np.ndarray | None) -> np.ndarray:
    """Score every item for every user by the other terms, in the unit of a bias."""
    assert state.calibration is not None
    scores = np.ascontiguousarray(tastes.vectors() @ state.ranked.array.T, np.float32)
    if tastes.additions:
        for part in batches(*scores.shape):
            tastes.additions.add_to(scores[part], np.arange(len(scores))[part])
    scores /= np.float32(state.calibration.spread)
    if allowed is not None:
        scores[:, ~allowed] = -np.inf
    return scores


def _again_features(tastes: Tastes) -> Features:
    bought = tastes.bought
    cells = (users_of(bought.keys), items_of(bought.keys))
    return [sp.csr_array((values, cells), tastes.history.pairs.shape) for values in bought.features]


def _halves(lines: sp.csr_array, rng: np.random.Generator) -> tuple[sp.csr_array, sp.csr_array]:
    """Split each order at random, into a cart and the rest."""
    is_rest = all_but_first(lines, np.diff(lines.indptr) // 2, rng.random(lines.nnz))
    return keep_pairs(lines, ~is_rest), keep_pairs(lines, is_rest)


def _cart_features(state: State, in_cart: sp.csr_array) -> Features:
    by_cart = [
        cart_features(state, cart) for cart in np.split(in_cart.indices, in_cart.indptr[1:-1])
    ]
    items = np.concatenate([items for items, _ in by_cart])
    starts = np.cumsum([0, *(len(items) for items, _ in by_cart)])
    values = np.hstack([features for _, features in by_cart])
    return [sp.csr_array((feature, items, starts), in_cart.shape) for feature in values]


def _own_orders_feature(occasions: Occasions, in_cart: sp.csr_array) -> sp.csr_array:
    is_in_cart = places_of(keys_of(in_cart), occasions.keys) >= 0
    likeness = carts.in_like_orders(occasions, is_in_cart, np.diff(in_cart.indptr))
    keys = occasions.keys[occasions.is_first()]
    return sp.csr_array((likeness, (users_of(keys), items_of(keys))), in_cart.shape)


def _add(scores: np.ndarray, weight: float, feature: sp.csr_array) -> None:
    scores[pair_rows(feature), feature.indices] += weight * feature.data


def _learned(
    scores: np.ndarray,
    features: Features,
    priors: dict[str, Weight],
    wanted: sp.csr_array,
    rng: np.random.Generator,
) -> Weights:
    """Fit some features' weights, so that the `wanted` items come high in each list."""
    weights = {name: weight.prior for name, weight in priors.items()}
    hard = np.full((len(scores), 0), NOTHING)
    for _ in range(_ROUNDS):
        whole = scores.copy()
        for weight, feature in zip(weights.values(), features, strict=True):
            _add(whole, weight, feature)
        leave_out(whole, wanted, None)
        hard = np.sort(np.hstack([hard, best(whole, _HARD_NEGATIVES)[0]]), axis=1)
        negatives, counts = with_random_negatives(hard, scores.shape[1], rng)
        loss = SmoothNDCG(wanted, counts * np.isfinite(np.take_along_axis(whole, negatives, 1)))
        weights = _fitted(
            loss, scores, features, np.hstack([negatives, loss.likes]), priors, weights
        )
    return weights


def _fitted(
    loss: SmoothNDCG,
    scores: np.ndarray,
    features: Features,
    columns: np.ndarray,
    priors: dict[str, Weight],
    start: Weights,
) -> Weights:
    """Minimise the loss over each list's `columns`, and scale back to a base weight of 1."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    base = np.nan_to_num(scores[rows, columns.ravel()], neginf=-30)
    matrix = np.array([base, *(feature[rows, columns.ravel()] for feature in features)], np.float32)

    def forward(weights: np.ndarray) -> tuple[np.ndarray, Backward]:
        whole = (weights.astype(np.float32) @ matrix).reshape(columns.shape)
        return whole, lambda by_score: matrix @ by_score.ravel()

    weights = minimized(loss, forward, {_BASE: _BASE_WEIGHT} | priors, {_BASE: 1.0} | start, _STEPS)
    base_weight = weights.pop(_BASE)
    return {name: value / base_weight for name, value in weights.items()}

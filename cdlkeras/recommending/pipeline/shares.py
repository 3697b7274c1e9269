"""Splits scores exactly among the likes, and the groups of features, that they come from."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from cdlkeras.features import item_knn
from cdlkeras.features.feature import ItemFeature, VectorFeature
from cdlkeras.features.taste import TASTE
from cdlkeras.ranking.item_scores import items_now
from cdlkeras.ranking.scores import Scores
from cdlkeras.ranking.table_sums import SparseScores


def shares_of_likes(
    scores: Scores, items: Sequence[np.ndarray]
) -> Iterator[tuple[list[str], np.ndarray]]:
    """Yield for each user the groups' names, and the shares: `[their items, likes, groups]`."""
    visits = scores.query.visits
    of_vectors = _of_vector_features(scores, items)
    of_tables = _of_tables(scores, np.unique(np.concatenate(items)))
    groups = [*of_vectors, item_knn.GROUP]

    place_of_item = np.full(len(scores.query.store.items), -1)  # among those of the user at hand
    for user, user_items in enumerate(items):
        first, last = visits.bounds[user : user + 2]
        shares = np.zeros((len(user_items), last - first, len(groups)))
        for group, by_user in enumerate(of_vectors.values()):
            shares[..., group] = by_user[user]

        place_of_item[user_items] = np.arange(len(user_items))
        for likes, columns, values in of_tables:
            start, end = np.searchsorted(likes, [first, last])
            entries = start + np.flatnonzero(place_of_item[columns[start:end]] >= 0)
            shares[place_of_item[columns[entries]], likes[entries] - first, -1] += values[entries]
        place_of_item[user_items] = -1
        yield groups, shares


def _of_vector_features(scores: Scores, items: Sequence[np.ndarray]) -> dict[str, list[np.ndarray]]:
    """Split each group's part of each user's scores, `[their items, their likes]`."""
    targets = _targets(scores, items)
    by_group: dict[str, list] = defaultdict(lambda: [0] * len(items))
    for feature, weights in scores.weights.items():
        if isinstance(feature, VectorFeature):
            for user, shares in enumerate(feature.shares(scores.query, targets)):
                by_group[feature.group][user] += scores.unit * weights[user] * shares
    return by_group


def _targets(scores: Scores, items: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Look up what each user's vectors are multiplied by."""
    vectors = scores.query.store.items
    targets = [vectors.ranked.array[user_items] for user_items in items]
    return list(map(vectors.calibration.without_bias, targets)) if vectors.calibration else targets


def shares_of_codes(scores: Scores, items: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Find what each user's own code adds to their `items`: the taste that no like accounts for."""
    query = scores.query
    if query.codes is None or TASTE not in scores.weights:
        return [np.zeros(len(user_items)) for user_items in items]
    targets = _targets(scores, items)
    weights = scores.unit * scores.weights[TASTE] * query.codes.any(axis=1)
    by_user = zip(weights, TASTE.vectors(query), targets, TASTE.shares(query, targets), strict=True)
    return [
        weight * (own_targets @ taste - of_likes.sum(axis=1))
        for weight, taste, own_targets, of_likes in by_user
    ]


def _of_tables(scores: Scores, items: np.ndarray) -> list[SparseScores]:
    """List what each of the query's likes adds to some items, through each table."""
    all_likes = np.arange(len(scores.query.visits.items))
    by_table = []
    for counted, rows, weights in scores.rows_of_likes(all_likes, items):
        places, columns, values = rows.by_like(weights)
        by_table.append(SparseScores(counted[places], columns, values))
    return by_table


def shares_of_item_features(
    scores: Scores, items: Sequence[np.ndarray]
) -> list[dict[str, list[float]]]:
    """Find for each user what each group of the item features adds to their own `items`."""
    lengths = [len(user_items) for user_items in items]
    users = np.repeat(np.arange(len(items)), lengths)
    all_items = items_now(scores.query.store, np.concatenate(items))
    members = defaultdict(list)
    for feature in scores.weights:
        if isinstance(feature, ItemFeature):
            members[feature.group].append(feature)
    by_group = {}
    for group, features in members.items():
        weights = np.array([scores.weights[one] for one in features])[:, users]
        values = np.array([one.value(all_items) for one in features])  # [features, items]
        by_group[group] = scores.unit * (weights * values).sum(axis=0, dtype=float)

    ends = np.cumsum(lengths)
    return [
        {group: shares[end - length : end].tolist() for group, shares in by_group.items()}
        for end, length in zip(ends, lengths, strict=True)
    ]


def shares_of_biases(scores: Scores, items: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Find what each user's `items` score with anyone, for being popular or new."""
    vectors = scores.query.store.items
    if not vectors.calibration:
        return [np.zeros(len(user_items)) for user_items in items]
    weights = scores.unit * scores.has_base
    return [weight * vectors.biases.array[own] for weight, own in zip(weights, items, strict=True)]

"""Splits scores exactly among the likes, and the terms of the score, that they come from."""

from collections.abc import Iterator, Sequence

import numpy as np

from cdlkeras.recommending.state import State
from cdlkeras.recommending.tastes import Tastes


def shares_of_likes(
    state: State, tastes: Tastes, items: Sequence[np.ndarray]
) -> Iterator[tuple[list[str], np.ndarray]]:
    """Yield for each user the terms' names, and the shares: `[their items, their likes, terms]`."""
    visits = tastes.visits
    calibration = state.calibration
    targets = [state.ranked.array[user_items] for user_items in items]
    if calibration:
        targets = list(map(calibration.without_bias, targets))
    parts = {"taste": _of_taste(state, tastes, targets)} | _of_vector_terms(state, tastes, targets)
    tables = tastes.additions.tables(np.unique(np.concatenate(items))) if tastes.additions else []
    names = list(dict.fromkeys([*parts, *(name for name, _ in tables)]))

    place_of_item = np.full(len(state.item_ids), -1)  # among the items of the user at hand
    for user, user_items in enumerate(items):
        first, last = visits.bounds[user : user + 2]
        shares = np.zeros((len(user_items), last - first, len(names)))
        for term, by_user in enumerate(parts.values()):
            shares[..., term] = by_user[user]

        place_of_item[user_items] = np.arange(len(user_items))
        for name, (likes, columns, values) in tables:
            assert calibration is not None
            start, end = np.searchsorted(likes, [first, last])
            entries = start + np.flatnonzero(place_of_item[columns[start:end]] >= 0)
            cells = (place_of_item[columns[entries]], likes[entries] - first, names.index(name))
            shares[cells] += calibration.spread * values[entries]
        place_of_item[user_items] = -1
        yield names, shares


def _of_taste(state: State, tastes: Tastes, targets: list[np.ndarray]) -> list[np.ndarray]:
    """Split each user's products of u and of the recent taste, `[their items, their likes]`."""
    visits = tastes.visits
    weights = tastes.history.pairs.data[visits.entries]
    gain = recent_gain = np.ones((len(targets), 1))
    if state.calibration:
        gain, recent_gain = state.calibration.gains(tastes.users, tastes.recent)
    by_user = []
    for user, user_targets in enumerate(targets):
        likes = slice(*visits.bounds[user : user + 2])
        items = visits.items[likes]
        liked = state.items.array[items]
        whitened = state.whitened(items)
        is_swept = items < state.swept
        of_u = state.fold_in.shares(liked, whitened, weights[likes], is_swept, user_targets)
        shares = gain[user] * of_u
        if tastes.faded is not None:
            products = user_targets @ whitened.T
            shares += recent_gain[user] * tastes.faded.data[visits.entries[likes]] * products
        by_user.append(shares)
    return by_user


def _of_vector_terms(
    state: State, tastes: Tastes, targets: list[np.ndarray]
) -> dict[str, list[np.ndarray]]:
    """Do the same for each live term that adds to the user's vector."""
    if not (state.live and state.calibration):
        return {}
    by_term = {}
    for term in state.live.vector_terms:
        weights = state.live.weights_of(term, tastes.visits.active)  # [features, users]
        if weights.any():
            by_term[term.name] = [
                np.tensordot(state.calibration.spread * weights[:, user], shares, 1)
                for user, shares in enumerate(term.shares(tastes.visits, targets))
            ]
    return by_term


def trend_scores(state: State, items: np.ndarray) -> dict[str, list[float]]:
    """Find, by term, what the items score with anyone for likes since the fit."""
    if not (state.live and state.calibration):
        return {}
    spread = state.calibration.spread
    return {name: (spread * bias[items]).tolist() for name, bias in state.live.biases.items()}

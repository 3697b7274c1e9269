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
    all_items = np.concatenate(items)
    item_bounds = np.cumsum([0, *map(len, items)])
    item_vectors = state.ranked.array[all_items]
    if calibration:
        item_vectors = calibration.without_bias(item_vectors)
    parts = _parts_of_user_vectors(state, tastes)
    tables = list(state.live.entries(visits, np.unique(all_items))) if state.live else []
    names = list(dict.fromkeys([*parts, *(name for name, _ in tables)]))

    place_of_item = np.full(len(state.item_ids), -1)  # among the items of the user at hand
    for user, user_items in enumerate(items):
        first, last = visits.bounds[user : user + 2]
        shares = np.zeros((len(user_items), last - first, len(names)))
        targets = item_vectors[item_bounds[user] : item_bounds[user + 1]]
        for term, vectors in enumerate(parts.values()):
            shares[..., term] = targets @ vectors[first:last].T

        place_of_item[user_items] = np.arange(len(user_items))
        for name, (likes, columns, values) in tables:
            assert calibration is not None
            start, end = np.searchsorted(likes, [first, last])
            entries = start + np.flatnonzero(place_of_item[columns[start:end]] >= 0)
            cells = (place_of_item[columns[entries]], likes[entries] - first, names.index(name))
            shares[cells] += calibration.spread * values[entries]
        place_of_item[user_items] = -1
        yield names, shares


def _parts_of_user_vectors(state: State, tastes: Tastes) -> dict[str, np.ndarray]:
    """Find, by term, each like's part of its user's vector, `[likes, K]`."""
    visits = tastes.visits
    calibration = state.calibration
    liked_vectors = state.items.array[visits.items]
    weights = tastes.history.pairs.data[visits.entries]
    taste = state.fold_in.parts(liked_vectors, weights, visits.items < state.swept, visits.bounds)
    if not calibration:
        return {"taste": taste}

    gain, recent_gain = calibration.gains(tastes.users, tastes.recent)
    parts = {"taste": gain[visits.owners] * taste}
    if tastes.faded is not None:
        faded = tastes.faded.data[visits.entries, None]
        recent = recent_gain[visits.owners] * faded * liked_vectors
        parts["taste"] += recent @ state.fold_in.rough_inverse
    if state.live:
        for term in state.live.vector_terms:
            term_weights = state.live.weights_of(term, visits.active)  # [views, users]
            if term_weights.any():
                weighted = term_weights[:, visits.owners, None] * term.parts(visits)
                parts[term.name] = calibration.spread * np.sum(weighted, axis=0)
    return parts


def trend_scores(state: State, items: np.ndarray) -> dict[str, list[float]]:
    """Find, by term, what the items score with anyone for likes since the fit."""
    if not (state.live and state.calibration):
        return {}
    spread = state.calibration.spread
    return {name: (spread * bias[items]).tolist() for name, bias in state.live.biases.items()}

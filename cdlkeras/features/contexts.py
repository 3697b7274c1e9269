"""The few numbers about a query that the ranker's weights are linear in.

Each is bounded, so that an unusual user cannot carry a weight far from where it was learned.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from cdlkeras.data.times import is_dated
from cdlkeras.features.counters import ALL_LIKES, HOUR, ItemActivity
from cdlkeras.features.query import Query

USUAL_LIKES = 12  # a user with so many is halfway from a newcomer to a regular
_LIKES_TO_GO_LIVE = 20
_LONGEST_DAYS = 1000


def log_days(days: np.ndarray, shortest: float) -> np.ndarray:
    """Put some lengths of time on a logarithmic scale from 0 to 1."""
    return np.log1p(np.clip(days, 0, _LONGEST_DAYS) / shortest) / np.log1p(_LONGEST_DAYS / shortest)


def log_likes(likes: np.ndarray) -> np.ndarray:
    """Put items' numbers of likes on a logarithmic scale, which few take beyond 1."""
    return np.log1p(likes) / 10


def _anyone(query: Query) -> np.ndarray:
    return np.ones(len(query))


def _known(query: Query) -> np.ndarray:
    """Whether the user has a like."""
    return query.like_counts > 0


def _new(query: Query) -> np.ndarray:
    return query.like_counts == 0


def _active(query: Query) -> np.ndarray:
    """Whether the user has liked something since the fit."""
    return query.visits.sums(query.visits.live) > 0


def _streaming(query: Query) -> np.ndarray:
    """How surely the model is told of likes as they come, and so lists for this very visit."""
    likes = query.moment.likes_since_fit(np.arange(len(query)))
    return np.maximum(likes / (likes + _LIKES_TO_GO_LIVE), query.shared(_active))


def _when_live(context: Callable[[Query], np.ndarray], query: Query) -> np.ndarray:
    return query.shared(_streaming) * query.shared(context)


def _regular(query: Query) -> np.ndarray:
    """How many likes the user has."""
    return query.like_counts / (query.like_counts + USUAL_LIKES)


def _away(query: Query) -> np.ndarray:
    """How long ago the user's last like was."""
    is_known = _known(query)
    days = np.zeros(len(query))
    days[is_known] = query.shared(_days_since_likes)[query.visits.bounds[1:][is_known] - 1]
    return log_days(days, HOUR / 60)


def _mainstream(query: Query) -> np.ndarray:
    """How popular the user's likes tend to be."""
    likes = query.shared(_activity_of_liked_items).likes(ALL_LIKES)
    return _mean_by_user(query, log_likes(likes))


def _late(query: Query) -> np.ndarray:
    """How old items tend to be when the user likes them."""
    ages_now = query.shared(_activity_of_liked_items).days_since_first()
    ages_then = np.where(ages_now < np.inf, ages_now, 0) - query.shared(_days_since_likes)
    return _mean_by_user(query, log_days(ages_then, HOUR))


def _activity_of_liked_items(query: Query) -> ItemActivity:
    return query.moment.activity(query.visits.items, query.visits.users)


def _days_since_likes(query: Query) -> np.ndarray:
    visits = query.visits
    is_visitors = visits.live & ~is_dated(visits.times)  # who has just liked these
    return np.where(is_visitors, 0, query.moment.days_since(visits.times, visits.users))


def _mean_by_user(query: Query, values: np.ndarray) -> np.ndarray:
    return query.visits.sums(values) / np.maximum(query.like_counts, 1)


ANYONE = ""
# These are 0 for a new user.
_OF_USER = {
    "known": _known,
    "regular": _regular,
    "mainstream": _mainstream,
    "away": _away,
    "late": _late,
}
# Lists for this minute and lists for the coming weeks want different weights, so each context has
# a twin that counts only in a model that is live.
WHEN_LIVE = {name: f"{name}_live" for name in _OF_USER}
CONTEXTS: dict[str, Callable[[Query], np.ndarray]] = {
    ANYONE: _anyone,
    **_OF_USER,
    **{WHEN_LIVE[name]: partial(_when_live, context) for name, context in _OF_USER.items()},
    "active": _active,
    "new": _new,
    "new_live": partial(_when_live, _new),
}
OF_HISTORY_ALONE = {ANYONE, "known", "active", "regular", "new"}  # the others read the moment


def contexts_of(query: Query, names: tuple[str, ...]) -> np.ndarray:
    """Compute some contexts, `[users, contexts]`."""
    columns = [query.shared(CONTEXTS[name]) for name in names]
    return np.array(columns, np.float32).reshape(len(names), len(query)).T


def weight_name(feature: str, context: str) -> str:
    """Spell the name under which a feature's weight for one context is saved."""
    return f"{feature}_{context}" if context else feature

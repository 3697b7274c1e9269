"""The order in which the ranker's weights are learned.

After the base score, each stage gives the one trainer some features, the contexts that their
weights may follow, and lists. What is learned is added to what the earlier stages found.
"""

from functools import partial
from itertools import chain

import numpy as np

from cdlkeras.features import (
    buying_again,
    carts,
    item_knn,
    latest_likes,
    popularity,
    recent_taste,
    season,
    taste,
    transitions,
    trend,
)
from cdlkeras.features.contexts import ANYONE, WHEN_LIVE, weight_name
from cdlkeras.features.feature import Feature, ItemFeature
from cdlkeras.ranking.scoring import ORDERS_PRIOR
from cdlkeras.ranking.training import corrections
from cdlkeras.ranking.training.lesson import Blend, Stage, learn
from cdlkeras.ranking.training.lists import STANDS_IN
from cdlkeras.ranking.training.new_users import NewUsers
from cdlkeras.ranking.training.orders import NextOrders
from cdlkeras.ranking.training.stream import Stream
from cdlkeras.ranking.training.trial import Trial
from cdlkeras.vectors import new_items
from cdlkeras.vectors.item_features import Weights

# A weight differs more readily between two kinds of list than between two kinds of user.
_KIND_OF_LIST = 5
_KIND_OF_USER = 30
# Popularity, recent and lasting, with the items that have no like below.
_NEW_USERS_PRIOR = {"trend_weeks_new": 0.5, "all_time_new": 0.3, "has_likes_new": 2.0}
_FOR_NEW_USERS = (popularity.ALL_TIME, *popularity.FIRST_DAY, *trend.FEATURES)
_PRECISION_OF_FORECAST = 3.0
_SHARE_OF_FORECAST = 0.3
_PRECISION_OF_SHARE = 1000.0

Forecast = dict[ItemFeature, float]  # weights that foretell what anyone will like


def learned_weights(trial: Trial, stream: Stream | None, seed: int) -> Weights:
    """Learn all weights beyond those of the base score. There is a `stream` if there are times."""
    rng = np.random.default_rng([seed, 4])
    weights = trial.weights | ORDERS_PRIOR
    if stream is None:
        return _for_the_time_ahead(trial, None, weights, rng) | {trend.SUDDEN_HIT.name: 1.0}
    weights, forecasts = _for_new_users(NewUsers(trial, seed), weights, rng)
    weights = _for_the_time_ahead(trial, forecasts[0], weights, rng)
    weights = _for_the_next_visit(trial, stream, forecasts, weights, rng)
    return _for_orders(trial, seed, weights, rng)


def _for_new_users(
    lists: NewUsers, weights: Weights, rng: np.random.Generator
) -> tuple[Weights, list[Forecast]]:
    """Learn what new users like.

    Returns:
        The weights, and two forecasts of what other users will like: in the time ahead, and in
        their next visit. The validation likes are too few moments to learn those from.
    """
    contexts = {"new": 1, "new_live": _KIND_OF_LIST, STANDS_IN: _KIND_OF_LIST}
    stage = Stage([*_FOR_NEW_USERS, *season.FEATURES], contexts, lists.lists)
    weights = weights | _NEW_USERS_PRIOR
    weights = _plus(weights, learn(stage, weights, rng).weights())

    def summed(name: str, *more_contexts: str) -> float:
        return sum(weights[weight_name(name, one)] for one in ("new", STANDS_IN, *more_contexts))

    forecasts = [
        {one: summed(one.name, *more) for one in _FOR_NEW_USERS} for more in ([], ["new_live"])
    ]
    # Nor can one part of one year show what a season is worth.
    seasons = {}
    for name in (feature.name for feature in season.FEATURES):
        seasons[weight_name(name, "known")] = summed(name)
        seasons[weight_name(name, "known_live")] = weights[weight_name(name, "new_live")]
    kept = {name: value for name, value in weights.items() if not name.endswith(STANDS_IN)}
    return kept | seasons, forecasts


def _personal_features(trial: Trial) -> list[Feature]:
    return trial.usable(
        taste.FEATURES,
        recent_taste.FEATURES,
        latest_likes.FEATURES,
        item_knn.FEATURES,
        transitions.FEATURES,
    )


def _for_the_time_ahead(
    trial: Trial, forecast: Forecast | None, weights: Weights, rng: np.random.Generator
) -> Weights:
    """Learn the weights of a model that has had no like since its fit.

    These lists share one moment, so weights for the items' trends would follow the luck of a few
    items. For the same reason, part of the base's own bias gives way to the forecast.
    """
    features = _personal_features(trial)
    followed = ["regular", "mainstream"]
    if forecast:
        change = forecast | {popularity.BASE_BIAS: -1.0}
        features.append(Blend.of(change, _PRECISION_OF_SHARE, prior=_SHARE_OF_FORECAST))
        followed += ["away", "late"]
    contexts = {"known": 1} | dict.fromkeys(followed, _KIND_OF_USER)
    lists = partial(trial.lists_ahead, only_liked=True)
    lesson = learn(Stage(features, contexts, lists, rescales=not forecast), weights, rng)
    weights = _plus(weights, lesson.weights(), corrections.for_items_without_likes(lesson))
    if weights[new_items.KNOWN]:
        weights = _plus(weights, corrections.for_the_top(trial, weights))
    return weights


def _for_the_next_visit(
    trial: Trial,
    stream: Stream,
    forecasts: list[Forecast],
    weights: Weights,
    rng: np.random.Generator,
) -> Weights:
    """Learn what to add to those, once the model is told of each like as it comes."""
    constant, *followed = WHEN_LIVE.values()
    contexts = {constant: 1} | dict.fromkeys([*followed, "active"], _KIND_OF_USER)
    features = [
        *_personal_features(trial),
        popularity.BASE_BIAS,
        popularity.ALL_TIME,
        *trend.FEATURES,
        *(Blend.of(forecast, _PRECISION_OF_FORECAST) for forecast in forecasts),
    ]
    lesson = learn(Stage(features, contexts, stream.lists), weights, rng)
    weights = _plus(weights, lesson.weights(), corrections.for_items_without_likes(lesson))
    return weights | corrections.for_sudden_hits(weights, lesson)


def _for_orders(trial: Trial, seed: int, weights: Weights, rng: np.random.Generator) -> Weights:
    has_repeats = bool(trial.store.source(buying_again.RepeatRates))
    has_carts = bool(trial.store.source(carts.OrderedTogether))
    if not (has_repeats or has_carts):
        return weights
    orders = NextOrders(trial, seed)
    if has_repeats:
        stage = Stage(buying_again.FEATURES, {ANYONE: 1}, orders.whole, rescales=True)
        weights = _plus(weights, learn(stage, weights, rng).weights())
    if has_carts:
        stage = Stage(carts.FEATURES, {ANYONE: 1}, orders.beside_carts, rescales=True)
        weights = _plus(weights, learn(stage, weights, rng).weights())
    return weights


def _plus(*parts: Weights) -> Weights:
    names = dict.fromkeys(chain.from_iterable(parts))
    return {name: sum(part.get(name, 0) for part in parts) for name in names}

"""A few weights that the trainer's lists cannot teach, and that follow from what they did teach."""

import numpy as np

from cdlkeras.evaluation.metrics import hits_in, per_user
from cdlkeras.evaluation.top_k import best
from cdlkeras.features import popularity, trend
from cdlkeras.features.contexts import WHEN_LIVE, weight_name
from cdlkeras.features.feature import ItemFeature, VectorFeature
from cdlkeras.ranking.ranker import Ranker
from cdlkeras.ranking.training.lesson import Lesson
from cdlkeras.ranking.training.lists import Lists, Scored
from cdlkeras.ranking.training.threads import side_by_side
from cdlkeras.ranking.training.trial import Trial
from cdlkeras.vectors.item_features import Weights

_DROPS = (0.0, 0.5, 1.0, 2.0, 4.0)
_NEARLY = 0.998
_LENGTH = 20


def for_items_without_likes(lesson: Lesson) -> Weights:
    """Make up for how far the features that such items lack raise the last place of a top 20.

    They then compete for it as they do by the base score.
    """
    stage, table, examples = lesson
    if examples is None:
        return {}
    is_open = examples.counts > 0
    last_places = np.minimum(_LENGTH, is_open.sum(axis=1, keepdims=True))

    def bars(weights: np.ndarray) -> np.ndarray:
        scores = examples.negative_scores((examples.contexts @ weights.T).astype(np.float32))
        order = np.argsort(np.where(is_open, -scores, np.inf), axis=1)
        places = np.cumsum(np.take_along_axis(examples.counts, order, axis=1), axis=1)
        last = np.take_along_axis(order, np.argmax(places >= last_places, axis=1)[:, None], axis=1)
        return np.take_along_axis(scores, last, axis=1)[:, 0]

    is_vector = np.array([isinstance(feature, VectorFeature) for feature in stage.features])
    rises = bars(table) - bars(table * is_vector[:, None])

    # A ridge regression on the contexts that the weights follow.
    followed = examples.contexts * table.any(axis=0)
    centred = followed - followed.mean(axis=0)
    lifts = np.linalg.solve(centred.T @ centred + np.eye(len(stage.contexts)), centred.T @ rises)
    lifts[0] = rises.mean() - followed.mean(axis=0) @ lifts

    has_trend = table[[isinstance(feature, ItemFeature) for feature in stage.features]].any()
    feature, sign = (popularity.HAS_LIKES, -1) if has_trend else (popularity.NO_LIKES, 1)
    names = [weight_name(feature.name, context) for context in stage.contexts]
    return dict(zip(names, (sign * lifts).tolist(), strict=True))


def for_the_top(trial: Trial, weights: Weights) -> Weights:
    """Lower all liked items, if the validation lists themselves are then better.

    The trainer's loss lets a few likely items pass many nearly as likely ones too cheaply. That
    tells where most likes go to new items.
    """
    ranker = Ranker(weights)
    is_liked = trial.statistics.liked

    def ndcgs_by_drop(lists: Lists) -> list[float]:
        scores = Scored(lists, ranker).of_items()
        tops = [
            best(np.where(is_liked == kind, scores, -np.inf), _LENGTH) for kind in (True, False)
        ]
        items, top_scores = map(np.hstack, zip(*tops, strict=True))
        hits = hits_in(items, lists.wanted)
        sums = []
        for drop in _DROPS:
            order = np.argsort(drop * is_liked[items] - top_scores, axis=1)
            in_order = np.take_along_axis(hits, order, axis=1)
            metrics = per_user(in_order, np.diff(lists.wanted.indptr), [_LENGTH])
            sums.append(metrics[f"ndcg@{_LENGTH}"].sum())
        return sums

    ndcgs = np.sum(side_by_side(ndcgs_by_drop, zip(trial.lists_ahead(1, only_liked=False))), axis=0)
    least_good_drop = _DROPS[int(np.argmax(ndcgs >= _NEARLY * ndcgs.max()))]
    return {weight_name(popularity.HAS_LIKES.name, "known"): -least_good_drop}


def for_sudden_hits(weights: Weights, live: Lesson) -> Weights:
    """Give a hit what the weights of its log likes lack of 1, for a typical `live` list."""
    slope = 0.0
    if live.examples is not None:
        typical = dict(zip(live.stage.contexts, live.examples.contexts.mean(axis=0), strict=True))
        typical |= {context: typical[when_live] for context, when_live in WHEN_LIVE.items()}
        slope = sum(
            value * weights.get(weight_name(feature.name, context), 0)
            for feature in (*trend.COUNTS, popularity.ALL_TIME)
            for context, value in typical.items()
        )
    return {trend.SUDDEN_HIT.name: float(np.clip(1 - slope, 0, 1))}

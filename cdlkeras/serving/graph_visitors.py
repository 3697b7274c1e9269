"""The twin of a visitor's `Scores`, in TensorFlow ops. They have just liked some items in turn."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from cdlkeras.features import contexts, latest_likes, recent_taste
from cdlkeras.features.counters import ALL_LIKES, HOUR
from cdlkeras.features.feature import Feature, TableFeature
from cdlkeras.features.taste import TASTE, SumOfLikes
from cdlkeras.ranking.item_scores import items_now
from cdlkeras.ranking.products import table_blocks
from cdlkeras.recommending.state import State
from cdlkeras.serving import graph_maths
from cdlkeras.serving.kept import variable

_ALWAYS = {contexts.ANYONE: 1, "known": 1, "active": 1, "away": 0, "new": 0, "new_live": 0}


class Sides(NamedTuple):
    """What visitors multiply the items' sides by.

    Attributes:
        vectors: `[visitors, K]`.
        item_contexts: `[visitors, contexts]`.
        like_weights: For each of `table_blocks`, `[visitors, likes]`.
    """

    vectors: tf.Tensor
    item_contexts: tf.Tensor
    like_weights: list[tf.Tensor]


class Visitors(tf.Module):
    """Holds what visitors need beyond known users. `factors` is V."""

    def __init__(self, state: State, factors: tf.Variable) -> None:
        self._state = lambda: state  # in a function, so that TensorFlow does not try to save it
        self.factors = factors
        self.precision = variable(state.items.fold_in.precision)
        sums_codes = any(feature.of_codes for feature in state.ranker.of_kind(SumOfLikes))
        self.codes = variable(state.items.codes.array) if sums_codes else None

        # The contexts that are means, over the likes, of something that each item has.
        self.of_items = {}
        followed = {name.removesuffix("_live") for name in state.ranker.contexts}
        items = items_now(state.store, np.arange(len(state.items)))
        if "mainstream" in followed:
            popularity = contexts.log_likes(items.activity.likes(ALL_LIKES))
            self.of_items["mainstream"] = variable(popularity.astype(np.float32))
        if "late" in followed:
            ages = np.nan_to_num(items.activity.days_since_first(), posinf=0)
            self.of_items["late"] = variable(contexts.log_days(ages, HOUR).astype(np.float32))

    def sides(self, rows: tf.Tensor, is_like: tf.Tensor, ages: tf.Tensor) -> Sides:
        """Compute them from three `[visitors, likes]` tensors."""
        state = self._state()
        ranker = state.ranker
        calibration = state.items.calibration
        unit = np.float32(calibration.spread if calibration else 1)
        by_name = self._contexts(rows, tf.cast(is_like, tf.float32))

        def stacked(names: tuple[str, ...]) -> tf.Tensor:
            none = tf.zeros([tf.shape(rows)[0], 0])
            return tf.concat([none, *(by_name[name] for name in names)], axis=1)

        all_weights = tf.matmul(stacked(ranker.contexts), ranker.table, transpose_b=True)
        weights = {one: all_weights[:, n : n + 1] for n, one in enumerate(ranker.features)}
        like_weights = [
            tf.add_n(
                [
                    unit * weights[feature] * graph_maths.faded(is_like, ages, feature.fade)
                    for feature in ranker.of_kind(TableFeature)
                    if (feature.table, feature.power) == block
                ]
            )
            for block in table_blocks(ranker)
        ]
        vectors = self._vectors(rows, is_like, ages, weights)
        return Sides(vectors, unit * stacked(ranker.item_contexts), like_weights)

    def _contexts(self, rows: tf.Tensor, likes: tf.Tensor) -> dict[str, tf.Tensor]:
        """Compute each, `[visitors, 1]`."""
        counts = tf.reduce_sum(likes, axis=1, keepdims=True)
        by_name = {name: value * tf.ones_like(counts) for name, value in _ALWAYS.items()}
        by_name["regular"] = counts / (counts + contexts.USUAL_LIKES)
        for name, values in self.of_items.items():
            sums = tf.reduce_sum(likes * tf.gather(values, rows), axis=1, keepdims=True)
            by_name[name] = sums / tf.maximum(counts, 1)
        twins = contexts.WHEN_LIVE.items()
        return by_name | {twin: by_name[name] for name, twin in twins if name in by_name}

    def _vectors(
        self,
        rows: tf.Tensor,
        is_like: tf.Tensor,
        ages: tf.Tensor,
        weights: dict[Feature, tf.Tensor],
    ) -> tf.Tensor:
        """Solve the vectors that rank, `[visitors, K]`."""
        state = self._state()
        fold_in = state.items.fold_in
        calibration = state.items.calibration
        confidence = fold_in.a * tf.cast(is_like, tf.float32)
        counted = fold_in.b * tf.cast(is_like & (rows < state.items.swept), tf.float32)
        users = graph_maths.fold_in(
            self.precision, tf.gather(self.factors, rows), confidence, counted
        )
        if not calibration:
            return users

        own_spreads = graph_maths.spreads(calibration, users)
        sizes = (own_spreads / calibration.spread) ** calibration.weights["contrast"]
        tastes = weights.get(TASTE, 0.0) * sizes / own_spreads * users
        for feature in state.ranker.of_kind(SumOfLikes):
            summed = tf.gather(self.codes if feature.of_codes else self.factors, rows)
            like_weights = self._like_weights(feature, is_like, ages)
            sums = tf.reduce_sum(like_weights[..., None] * summed, 1) @ fold_in.rough_inverse
            size = sizes if feature.has_users_size else 1.0
            tastes += weights[feature] * size * sums / graph_maths.spreads(calibration, sums)

        # Every user has the same length along the direction that carries the items' bias.
        tastes *= calibration.spread
        along = tf.linalg.matvec(tastes, calibration.bias_direction)
        return tastes + (calibration.level - along)[:, None] * calibration.bias_direction

    def _like_weights(self, feature: SumOfLikes, is_like: tf.Tensor, ages: tf.Tensor) -> tf.Tensor:
        if feature is not recent_taste.RECENCY:
            return graph_maths.faded(is_like, ages, latest_likes.FADES[feature.name])
        state = self._state()
        assert state.items.calibration is not None
        gap = state.items.calibration.weights.get(recent_taste.VISIT_GAP, 0)
        halvings = tf.minimum(ages * (gap / recent_taste.HALF_LIFE), 40)
        return tf.cast(is_like & bool(len(state.clock)), tf.float32) * tf.pow(0.5, halvings)

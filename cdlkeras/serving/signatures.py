"""The functions of the SavedModel, which give the same lists as `Recommender`."""

import numpy as np
import tensorflow as tf

from cdlkeras.evaluation.top_k import NOTHING
from cdlkeras.features.popularity import NO_LIKES
from cdlkeras.ranking import products
from cdlkeras.recommending.pipeline import queries
from cdlkeras.recommending.pipeline.request import Request
from cdlkeras.recommending.state import State
from cdlkeras.serving import graph_maths
from cdlkeras.serving.filters import Filtering, Filters
from cdlkeras.serving.graph_visitors import Visitors
from cdlkeras.serving.item_signatures import Signature
from cdlkeras.serving.kept import table, variable

_K = tf.TensorSpec([], tf.int32, "k")
_EACH_K = tf.TensorSpec([None], tf.int32, "k")
_USERS = tf.TensorSpec([None], tf.string, "user_id")
_LIKES = tf.TensorSpec([None, None], tf.string, "liked_item_id")
_ITEMS = tf.TensorSpec([None], tf.string, "item_id")
_CANDIDATES = tf.TensorSpec([None, None], tf.string, "candidate_id")
_FILTERS = [tf.TensorSpec([None, None], tf.string, name) for name in Filters._fields]
Outputs = dict[str, tf.Tensor]


class Served:
    """Builds the graphs. Only `kept` is saved, so no decoder or optimizer comes along."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.kept = tf.Module()
        self._keep_users()
        self._keep_items()
        self.kept.visitors = Visitors(state, self.kept.items)

    def _keep_users(self) -> None:
        """Put every user who was not removed into variables."""
        kept = self.kept
        user_ids = list(self.state.user_ids)
        rows = self.state.user_ids.find(user_ids)
        scores = queries.of_users(self.state, rows, Request(1, include_seen=True))
        kept.user_rows = table(user_ids)
        kept.users = variable(scores.vectors)
        kept.contexts = variable(scores.item_contexts)
        kept.newness = variable(
            scores.unit * scores.weights.get(NO_LIKES, np.zeros(len(rows), "f"))
        )
        kept.seen = graph_maths.SparseRows(scores.query.history.pairs, with_values=False)
        again = products.of_pairs(scores)
        kept.again = None if again is None else graph_maths.SparseRows(again)
        kept.neighbours = [
            graph_maths.SparseRows(side) for side in products.of_tables(scores) or ()
        ]

    def _keep_items(self) -> None:
        """Put every item into variables. A removed one is never listed, but can be liked."""
        state = self.state
        kept = self.kept
        item_ids = state.item_ids[:]
        kept.item_rows = table(item_ids)
        kept.item_ids = variable(tf.constant([*item_ids, ""]))  # the last pads a short list
        kept.barred = variable(np.where(state.listed.array, 0, -np.inf).astype(np.float32))
        kept.items = variable(state.items.factors.array)
        kept.ranked = variable(state.items.ranked.array) if state.items.calibration else kept.items
        kept.item_scores = variable(np.ascontiguousarray(state.item_scores.table()))
        kept.lengths = variable(state.items.lengths.array)
        kept.lifts = variable(state.items.lift * state.items.log_counts.array)
        kept.filtering = Filtering(state.catalogue, kept.item_rows)

    def signatures(self) -> dict[str, Signature]:
        """List the functions, by the name under which each is served."""
        vectors = tf.TensorSpec([None, None, self.kept.items.shape[1]], tf.float32, "vector")
        return {
            "serving_default": (self.recommend, [_USERS, _K]),
            "recommend_from_likes": (self.recommend_from_likes, [_LIKES, _K]),
            "batch_recommend": (self.batch_recommend, [_USERS, _EACH_K]),
            "batch_recommend_from_likes": (self.batch_recommend_from_likes, [_LIKES, _EACH_K]),
            "recommend_filtered": (self.batch_recommend, [_USERS, _EACH_K, *_FILTERS]),
            "recommend_from_likes_filtered": (
                self.batch_recommend_from_likes,
                [_LIKES, _EACH_K, *_FILTERS],
            ),
            "similar_items": (self.similar_items, [_ITEMS, _EACH_K]),
            "score": (self.score, [_USERS, _ITEMS]),
            "rank_candidates": (self.rank_candidates, [_USERS, _EACH_K, _CANDIDATES, vectors]),
        }

    # Lists

    def recommend(self, user_id: tf.Tensor, k: tf.Tensor, **filters: tf.Tensor) -> Outputs:
        """List `k` items for each known user."""
        kept = self.kept
        looked_up = kept.user_rows.lookup(user_id)
        rows = tf.maximum(looked_up, 0)
        scores = self._dense_scores(tf.gather(kept.users, rows), tf.gather(kept.contexts, rows))
        if kept.neighbours:
            scores = tf.tensor_scatter_nd_add(scores, *self._neighbour_scores(rows))
        seen_by, seen_items, _ = kept.seen.entries(rows)
        seen = tf.stack([seen_by, seen_items], axis=1)
        return self._lists(scores, seen, k, looked_up >= 0, filters)

    def _dense_scores(self, vectors: tf.Tensor, contexts: tf.Tensor) -> tf.Tensor:
        """Compute the vectors' products and the item features, `[users, items]`."""
        scores = tf.matmul(vectors, self.kept.ranked, transpose_b=True)
        if self.state.ranker.item_contexts:
            scores += tf.matmul(contexts, self.kept.item_scores)
        return scores

    def _neighbour_scores(self, user_rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """List what the tables add for known users: pairs of a place and an item, and amounts."""
        likes, neighbours = self.kept.neighbours
        users, columns, places = likes.entries(user_rows)
        return neighbours.weighted(users, columns, tf.gather(likes.values, places))

    def recommend_from_likes(
        self, liked_item_id: tf.Tensor, k: tf.Tensor, **filters: tf.Tensor
    ) -> Outputs:
        """List `k` items for each visitor, from `[visitors, likes]` ids, oldest first."""
        looked_up = self.kept.item_rows.lookup(liked_item_id)
        is_like, ages = graph_maths.first_places(looked_up)
        sides = self.kept.visitors.sides(tf.maximum(looked_up, 0), is_like, ages)
        scores = self._dense_scores(sides.vectors, sides.item_contexts)

        places = tf.where(is_like)
        visitors = places[:, 0]
        liked = tf.gather_nd(looked_up, places)
        for block, weights in enumerate(sides.like_weights):
            table_rows = liked + block * len(self.state.item_ids)
            like_weights = tf.gather_nd(weights, places)
            added = self.kept.neighbours[1].weighted(visitors, table_rows, like_weights)
            scores = tf.tensor_scatter_nd_add(scores, *added)
        seen = tf.stack([visitors, liked], axis=1)
        lists = self._lists(scores, seen, k, tf.reduce_any(is_like, 1), filters)
        return lists | {"known": looked_up >= 0}

    def _lists(
        self, scores: tf.Tensor, seen: tf.Tensor, k: tf.Tensor, known: tf.Tensor, filters: Outputs
    ) -> Outputs:
        """Name each row's best items. Someone who is not `known` gets blanks and NaN."""
        if filters:
            scores = self.kept.filtering.applied(scores, Filters(**filters))
        rows, scores = graph_maths.top_k(scores + self.kept.barred, tf.maximum(k, 0), seen)
        blank_row = self.kept.ranked.shape[0]
        rows = tf.where(known[:, None] & (rows != NOTHING), rows, blank_row)
        scores = tf.where(known[:, None], scores, np.nan)
        return {"item_id": tf.gather(self.kept.item_ids, rows), "score": scores}

    def batch_recommend(self, user_id: tf.Tensor, k: tf.Tensor, **filters: tf.Tensor) -> Outputs:
        """Do as `recommend` does, with a `k` for each user."""
        lists = self.recommend(user_id, self._longest(k), **filters)
        return _finite(lists, k) | {"known": self.kept.user_rows.lookup(user_id) >= 0}

    def batch_recommend_from_likes(
        self, liked_item_id: tf.Tensor, k: tf.Tensor, **filters: tf.Tensor
    ) -> Outputs:
        """Do as `recommend_from_likes` does, with a `k` for each visitor."""
        lists = self.recommend_from_likes(liked_item_id, self._longest(k), **filters)
        return _finite(lists, k) | {"known": tf.reduce_any(lists["known"], axis=1)}

    def similar_items(self, item_id: tf.Tensor, k: tf.Tensor) -> Outputs:
        """List the `k` items nearest to each item, by the cosine that `lists.nearest` takes."""
        kept = self.kept
        looked_up = kept.item_rows.lookup(item_id)
        rows = tf.maximum(looked_up, 0)
        last_factor = tf.one_hot(kept.items.shape[1] - 1, kept.items.shape[1])
        queries = tf.gather(kept.items, rows) - tf.gather(kept.lifts, rows)[:, None] * last_factor
        products = tf.matmul(queries, kept.items, transpose_b=True) - queries[:, -1:] * kept.lifts
        query_lengths = tf.gather(kept.lengths, rows)
        cosines = products / tf.maximum(query_lengths[:, None] * kept.lengths, 1e-12)
        cosines = tf.where(kept.lengths > 0, cosines, -np.inf)

        known = (looked_up >= 0) & (query_lengths > 0)
        itself = tf.stack([tf.range(tf.size(rows, tf.int64)), rows], axis=1)
        return _finite(self._lists(cosines, itself, self._longest(k), known, {}), k) | {
            "known": known
        }

    def score(self, user_id: tf.Tensor, item_id: tf.Tensor) -> Outputs:
        """Score pairs, whether seen or not. A pair that is not `known` gets 0."""
        kept = self.kept
        users = kept.user_rows.lookup(user_id)
        items = kept.item_rows.lookup(item_id)
        known = (users >= 0) & (items >= 0)
        users = tf.maximum(users, 0)
        items = tf.maximum(items, 0)
        scores = tf.reduce_sum(tf.gather(kept.users, users) * tf.gather(kept.ranked, items), axis=1)
        of_items = tf.transpose(tf.gather(kept.item_scores, items, axis=1))
        scores += tf.reduce_sum(tf.gather(kept.contexts, users) * of_items, axis=1)
        added = [self._neighbour_scores(users)] if kept.neighbours else []
        if kept.again:
            added.append(
                kept.again.weighted(tf.range(tf.size(users, tf.int64)), users, tf.ones_like(scores))
            )
        for cells, amounts in added:
            pairs, columns = tf.unstack(cells, num=2, axis=1)
            amounts = tf.where(columns == tf.gather(items, pairs), amounts, 0.0)
            scores += tf.math.unsorted_segment_sum(amounts, pairs, tf.size(users))
        return {"score": tf.where(known, scores, 0.0), "known": known}

    def rank_candidates(
        self, user_id: tf.Tensor, k: tf.Tensor, candidate_id: tf.Tensor, vector: tf.Tensor
    ) -> Outputs:
        """Rank items that the export lacks by their codes, with the scores of items just added."""
        looked_up = self.kept.user_rows.lookup(user_id)
        known = looked_up >= 0
        calibration = self.state.items.calibration
        ranked = graph_maths.as_newcomers(calibration, vector) if calibration else vector
        users = tf.maximum(looked_up, 0)
        scores = tf.linalg.matvec(ranked, tf.gather(self.kept.users, users))
        scores += tf.gather(self.kept.newness, users)[:, None]
        is_candidate = known[:, None] & (candidate_id != "") & tf.math.is_finite(scores)
        length = tf.clip_by_value(tf.reduce_max(k), 0, tf.shape(scores)[1])
        scores, places = tf.math.top_k(tf.where(is_candidate, scores, -np.inf), length)
        lists = {"item_id": tf.gather(candidate_id, places, batch_dims=1), "score": scores}
        return _finite(lists, k) | {"known": known}

    def _longest(self, k: tf.Tensor) -> tf.Tensor:
        """Find the greatest `k`, bounded so that one request cannot take a whole batch's memory."""
        return tf.clip_by_value(tf.reduce_max(k), 0, self.kept.ranked.shape[0])


def _finite(lists: Outputs, k: tf.Tensor) -> Outputs:
    """Cut each list to its own k, and pad it with values that JSON can hold."""
    scores = lists["score"]
    is_entry = tf.math.is_finite(scores) & (tf.range(tf.shape(scores)[1]) < k[:, None])
    return {
        "item_id": tf.where(is_entry, lists["item_id"], ""),
        "score": tf.where(is_entry, scores, 0.0),
        "count": tf.reduce_sum(tf.cast(is_entry, tf.int32), axis=1),
    }

"""The functions of the SavedModel, which give the same lists as `Recommender`."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdlkeras.data.content import MAX_TOKENS
from cdlkeras.evaluation.ranking import NOTHING
from cdlkeras.recommending.state import State
from cdlkeras.recommending.tastes import Tastes
from cdlkeras.scoring.latest_likes import LatestLikes
from cdlkeras.scoring.recent_taste import HALF_LIFE, VISIT_GAP
from cdlkeras.serving import graph_maths
from cdlkeras.serving.tokenizer import tokenize

_K = tf.TensorSpec([], tf.int32, "k")
_EACH_K = tf.TensorSpec([None], tf.int32, "k")
_USERS = tf.TensorSpec([None], tf.string, "user_id")
_LIKES = tf.TensorSpec([None, None], tf.string, "liked_item_id")
_TEXT = tf.TensorSpec([None], tf.string, "text")
_ONE_ACTIVE_USER = np.ones(1, bool)  # a visitor has just liked something
Outputs = dict[str, tf.Tensor]


class Encoder(NamedTuple):
    """A function from a batch of content to its codes, and the variables that it may read."""

    code_of: Callable[[dict[str, Any]], tf.Tensor]
    variables: list[tf.Variable]


class _LatestLikesView(NamedTuple):
    """One way in which a visitor's latest likes add to their vector."""

    weight: float
    fade: float
    item_vectors: tf.Variable


class Served:
    """Builds the graphs. Only `kept` is saved, so no decoder or optimizer comes along."""

    def __init__(self, state: State, encoder: Encoder | None) -> None:
        self.state = state
        self.encoder = encoder
        self.kept = tf.Module()
        self.kept.weights = encoder.variables if encoder else []
        self._keep_users()
        self._keep_items()
        self._views = self._latest_likes_views()
        self.kept.sides = [view.item_vectors for view in self._views]

    def _keep_users(self) -> None:
        """Put every user who was not removed into variables."""
        user_ids = list(self.state.user_ids)
        tastes = Tastes.known(self.state, self.state.user_ids.find(user_ids))
        self.kept.user_rows = _table(user_ids, range(len(user_ids)))
        self.kept.users = _variable(tastes.vectors())
        self.kept.seen = graph_maths.SparseRows(tastes.history.pairs, with_values=False)
        self.kept.neighbours = [graph_maths.SparseRows(side) for side in tastes.neighbours() or ()]

    def _keep_items(self) -> None:
        """Put every item into variables. A removed one is never listed, but can be liked."""
        state = self.state
        kept = self.kept
        item_ids = state.item_ids[:]
        kept.item_rows = _table(item_ids, range(len(item_ids)))
        kept.item_ids = _variable(tf.constant([*item_ids, ""]))  # the last pads a short list
        kept.barred = _variable(np.where(state.listed.array, 0, -np.inf).astype(np.float32))
        kept.items = _variable(state.items.array)
        kept.ranked = _variable(state.trending_items()) if state.calibration else kept.items
        kept.precision = _variable(state.fold_in.precision)

    def _latest_likes_views(self) -> list[_LatestLikesView]:
        live = self.state.live
        if not live:
            return []
        views = []
        for term in live.vector_terms:
            assert isinstance(term, LatestLikes), f"{term.name} has no twin here"
            weights = live.weights_of(term, _ONE_ACTIVE_USER)[:, 0]
            for weight, fade, vectors in zip(weights, term.fades, term.sides(), strict=True):
                if weight:
                    is_kept = vectors is self.state.items.array
                    variable = self.kept.items if is_kept else _variable(vectors)
                    views.append(_LatestLikesView(weight, fade, variable))
        return views

    def signatures(self) -> dict[str, Any]:
        """Trace each function, by the name under which it is served."""
        functions: dict[str, tuple[Any, ...]] = {
            "serving_default": (self.recommend, _USERS, _K),
            "recommend_from_likes": (self.recommend_from_likes, _LIKES, _K),
            "batch_recommend": (self.batch_recommend, _USERS, _EACH_K),
            "batch_recommend_from_likes": (self.batch_recommend_from_likes, _LIKES, _EACH_K),
        }
        if self.encoder:
            functions |= self._encoding_signatures()
        return {
            name: tf.function(function, autograph=False).get_concrete_function(*specs)
            for name, (function, *specs) in functions.items()
        }

    # Lists

    def recommend(self, user_id: tf.Tensor, k: tf.Tensor) -> Outputs:
        """List `k` items for each known user."""
        kept = self.kept
        looked_up = kept.user_rows.lookup(user_id)
        rows = tf.maximum(looked_up, 0)
        scores = tf.matmul(tf.gather(kept.users, rows), kept.ranked, transpose_b=True)
        if kept.neighbours:
            likes, table = kept.neighbours
            users, columns, places = likes.entries(rows)
            scores = table.added_to(scores, users, columns, tf.gather(likes.values, places))
        seen_by, seen_items, _ = kept.seen.entries(rows)
        return self._lists(scores, tf.stack([seen_by, seen_items], axis=1), k, looked_up >= 0)

    def recommend_from_likes(self, liked_item_id: tf.Tensor, k: tf.Tensor) -> Outputs:
        """List `k` items for each visitor, from `[visitors, likes]` ids, oldest first."""
        looked_up = self.kept.item_rows.lookup(liked_item_id)
        is_like, ages = graph_maths.first_places(looked_up)
        vectors = self._visitor_vectors(tf.maximum(looked_up, 0), is_like, ages)
        scores = tf.matmul(vectors, self.kept.ranked, transpose_b=True)

        places = tf.where(is_like)
        visitors = places[:, 0]
        liked = tf.gather_nd(looked_up, places)
        for block, weights in enumerate(self._neighbour_weights(is_like, ages)):
            table_rows = liked + block * len(self.state.item_ids)
            table = self.kept.neighbours[1]
            scores = table.added_to(scores, visitors, table_rows, tf.gather_nd(weights, places))
        seen = tf.stack([visitors, liked], axis=1)
        lists = self._lists(scores, seen, k, tf.reduce_any(is_like, 1))
        return lists | {"known": looked_up >= 0}

    def _neighbour_weights(self, is_like: tf.Tensor, ages: tf.Tensor) -> list[tf.Tensor]:
        """Weigh the likes for each block of the neighbours' table, `[visitors, likes]`."""
        live = self.state.live
        if not live:
            return []
        by_block = []
        for term, block_power in live.blocks():
            weights = live.weights_of(term, _ONE_ACTIVE_USER)[:, 0]
            parts = [
                weight * graph_maths.faded(is_like, ages, fade)
                for (fade, power), weight in zip(term.shapes, weights, strict=True)
                if power == block_power
            ]
            by_block.append(tf.add_n(parts))
        return by_block

    def _visitor_vectors(self, rows: tf.Tensor, is_like: tf.Tensor, ages: tf.Tensor) -> tf.Tensor:
        """Solve the vectors that rank, `[visitors, K]`, from three `[visitors, likes]` tensors."""
        fold_in = self.state.fold_in
        calibration = self.state.calibration
        weights = tf.cast(is_like, tf.float32)
        liked = tf.gather(self.kept.items, rows)
        counted = fold_in.b * tf.cast(is_like & (rows < self.state.swept), tf.float32)
        users = graph_maths.fold_in(self.kept.precision, liked, fold_in.a * weights, counted)
        if not calibration:
            return users

        def whitened_sum(weights: tf.Tensor, vectors: tf.Tensor) -> tf.Tensor:
            return tf.reduce_sum(weights[..., None] * vectors, 1) @ fold_in.rough_inverse

        recent = None
        if self.state.has_recent_taste:
            halvings = ages * (calibration.weights[VISIT_GAP] / HALF_LIFE)
            recent = whitened_sum(weights * tf.pow(0.5, tf.minimum(halvings, 40)), liked)
        added = 0.0
        for view in self._views:
            faded = graph_maths.faded(is_like, ages, view.fade)
            latest = whitened_sum(faded, tf.gather(view.item_vectors, rows))
            added += view.weight * latest / graph_maths.spreads(calibration, latest)
        return graph_maths.calibrated(calibration, users, recent, added)

    def _lists(self, scores: tf.Tensor, seen: tf.Tensor, k: tf.Tensor, known: tf.Tensor) -> Outputs:
        """Name each row's best items. Someone who is not `known` gets blanks and NaN."""
        rows, scores = graph_maths.top_k(scores + self.kept.barred, tf.maximum(k, 0), seen)
        blank_row = self.kept.ranked.shape[0]
        rows = tf.where(known[:, None] & (rows != NOTHING), rows, blank_row)
        scores = tf.where(known[:, None], scores, np.nan)
        return {"item_id": tf.gather(self.kept.item_ids, rows), "score": scores}

    def batch_recommend(self, user_id: tf.Tensor, k: tf.Tensor) -> Outputs:
        """Do as `recommend` does, with a `k` for each user."""
        lists = self.recommend(user_id, self._longest(k))
        return _finite(lists, k) | {"known": self.kept.user_rows.lookup(user_id) >= 0}

    def batch_recommend_from_likes(self, liked_item_id: tf.Tensor, k: tf.Tensor) -> Outputs:
        """Do as `recommend_from_likes` does, with a `k` for each visitor."""
        lists = self.recommend_from_likes(liked_item_id, self._longest(k))
        return _finite(lists, k) | {"known": tf.reduce_any(lists["known"], axis=1)}

    def _longest(self, k: tf.Tensor) -> tf.Tensor:
        """Find the greatest `k`, bounded so that one request cannot take a whole batch's memory."""
        return tf.clip_by_value(tf.reduce_max(k), 0, self.kept.ranked.shape[0])

    # Encoding

    def _encoding_signatures(self) -> dict[str, tuple[Any, ...]]:
        """Choose the one function that takes what the encoder reads."""
        reads = self.state.reads
        if reads not in ("bag", "tokens", "vectors", "bag+vectors"):
            return {}
        form = self.state.catalogue.form
        if reads != "vectors":
            if not form.named:
                return {}
            columns = form.vocabulary.columns
            self.kept.columns = _table(columns, columns.values())
        if form.vectors is None or "vectors" not in reads:
            return {"encode_text": (self.encode_text, _TEXT)}
        vectors = tf.TensorSpec([None, form.vectors.shape[1]], tf.float32, "content")
        if reads == "vectors":
            return {"encode_vectors": (self.encode_vectors, vectors)}
        return {"encode_text_and_vectors": (self.encode_both, _TEXT, vectors)}

    def encode_text(self, text: tf.Tensor) -> Outputs:
        return self._code(self._words(text))

    def encode_vectors(self, content: tf.Tensor) -> Outputs:
        return self._code({"vectors": content})

    def encode_both(self, text: tf.Tensor, content: tf.Tensor) -> Outputs:
        return self._code(self._words(text) | {"vectors": content})

    def _code(self, batch: dict[str, Any]) -> Outputs:
        assert self.encoder is not None
        return {"vector": self.encoder.code_of(batch)}

    def _words(self, text: tf.Tensor) -> dict[str, Any]:
        """Turn `[texts]` into the tokens or the bag that the encoder reads."""
        vocabulary = self.state.catalogue.form.vocabulary
        words = tokenize(text, vocabulary.rules)
        columns = words.with_values(self.kept.columns.lookup(words.values))
        columns = tf.ragged.boolean_mask(columns, columns >= 0)
        if self.state.reads == "tokens":
            tokens = tf.cast((columns[:, :MAX_TOKENS] + 1).to_tensor(), tf.int32)
            lacking = tf.maximum(1 - tf.shape(tokens)[1], 0)  # a layer needs at least one step
            return {"tokens": tf.pad(tokens, [[0, 0], [0, lacking]])}
        size = len(vocabulary)
        cells = tf.sort(columns.value_rowids() * size + columns.values)
        cells, _, counts = tf.unique_with_counts(cells)
        indices = tf.stack([cells // size, cells % size], axis=1)
        shape = tf.stack([columns.nrows(), size])
        return {"bag": tf.SparseTensor(indices, tf.cast(counts, tf.float32), shape)}


def _finite(lists: Outputs, k: tf.Tensor) -> Outputs:
    """Cut each list to its own k, and pad it with values that JSON can hold."""
    scores = lists["score"]
    is_entry = tf.math.is_finite(scores) & (tf.range(tf.shape(scores)[1]) < k[:, None])
    return {
        "item_id": tf.where(is_entry, lists["item_id"], ""),
        "score": tf.where(is_entry, scores, 0.0),
        "count": tf.reduce_sum(tf.cast(is_entry, tf.int32), axis=1),
    }


def _variable(value: Any) -> tf.Variable:
    return tf.Variable(value, trainable=False)


def _table(keys: Iterable[str], values: Iterable[int]) -> tf.lookup.StaticHashTable:
    pairs = tf.lookup.KeyValueTensorInitializer(
        tf.constant(list(keys), tf.string), tf.constant(list(values), tf.int64)
    )
    return tf.lookup.StaticHashTable(pairs, default_value=-1)

"""A SavedModel that answers with TensorFlow alone."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import tensorflow as tf

from cdlkeras import feed, fold_in
from cdlkeras.data.content import MAX_TOKENS
from cdlkeras.data.text import lookup_keys
from cdlkeras.data.tokenizer import tokenize
from cdlkeras.errors import require_choice
from cdlkeras.files import PathLike, replacing_folder
from cdlkeras.ranking import NOTHING, top_k
from cdlkeras.recommender import Recommender

_CONTENTS = ("saved_model.pb", "fingerprint.pb", "variables", "assets")
_K = tf.TensorSpec([], tf.int32, "k")


def export(model: Recommender, folder: PathLike, format: str = "tf_saved_model") -> None:
    require_choice("format", format, ("tf_saved_model",))
    served = _Served(model)
    with replacing_folder(folder, _CONTENTS) as draft:
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        tf.saved_model.save(served.state, str(draft), served.signatures(), options)


class _Served:
    """Only `state` is saved, so nothing of Keras's comes along: no decoder, no optimizer."""

    def __init__(self, model: Recommender) -> None:
        data = model.data
        self.model = model
        self.state = state = tf.Module()
        layers = [
            model.encoder,
            *([] if model.reads == "tokens" else [model._cleaner(model.reads)]),
        ]
        weights = [model.user_factors, model.item_factors, model.latent.precision]
        weights += [variable for layer in layers for variable in layer.variables]
        state.weights = [weight.value for weight in weights]
        state.user_rows = _table(data.user_ids, range(len(data.user_ids)))
        state.item_rows = _table(data.item_ids, range(len(data.item_ids)))
        state.item_ids = tf.Variable([*data.item_ids, ""], trainable=False)
        state.seen_starts = tf.Variable(data.seen.indptr.astype(np.int64), trainable=False)
        state.seen_items = tf.Variable(data.seen.indices.astype(np.int32), trainable=False)
        self.a, self.b = (float(value) for value in model.latent.strengths()[:2])
        self.solved_items = model.latent.solved_items()

    def signatures(self) -> dict[str, Any]:
        model, content = self.model, self.model.data.content
        wanted: dict[str, tuple[Any, ...]] = {
            "serving_default": (self.recommend, tf.TensorSpec([None], tf.string, "user_id"), _K),
            "recommend_from_likes": (
                self.recommend_from_likes,
                tf.TensorSpec([None, None], tf.string, "liked_item_id"),
                _K,
            ),
        }
        if model.reads == "vectors":
            spec = tf.TensorSpec([None, feed.width_of(content, "vectors")], tf.float32, "content")
            wanted["encode_vectors"] = (lambda content: {"vector": model._code(content)}, spec)
        elif content.named:
            columns = lookup_keys(content.vocabulary)
            self.state.columns = _table(columns, columns.values())
            wanted["encode_text"] = (self.encode_text, tf.TensorSpec([None], tf.string, "text"))
        return {
            name: tf.function(function, autograph=False).get_concrete_function(*specs)
            for name, (function, *specs) in wanted.items()
        }

    def recommend(self, user_id: tf.Tensor, k: tf.Tensor) -> dict[str, tf.Tensor]:
        found = self.state.user_rows.lookup(user_id)
        rows, starts = tf.maximum(found, 0), self.state.seen_starts
        spans = tf.ragged.range(tf.gather(starts, rows), tf.gather(starts, rows + 1))
        seen = tf.cast(tf.gather(self.state.seen_items, spans.values), tf.int64)
        users = tf.gather(self.model.user_factors.value, rows)
        return self._lists(users, tf.stack([spans.value_rowids(), seen], axis=1), k, found >= 0)

    def recommend_from_likes(self, liked_item_id: tf.Tensor, k: tf.Tensor) -> dict[str, tf.Tensor]:
        found = self.state.item_rows.lookup(liked_item_id)
        rows = tf.sort(found, axis=1)
        previous = tf.pad(rows, [[0, 0], [1, 0]], constant_values=-1)[:, :-1]
        counts = rows != previous  # neither unknown nor repeated
        confidence = self.a * tf.cast(counts, tf.float32)
        counted = self.b * tf.cast(counts & (rows < self.solved_items), tf.float32)
        liked = tf.gather(self.model.item_factors.value, tf.maximum(rows, 0))
        lower = fold_in.user_equation(self.model.latent.precision.value, liked, confidence, counted)
        users = tf.reduce_sum(fold_in.contributions(lower, liked, confidence), axis=1)
        places = tf.where(counts)
        seen = tf.stack([places[:, 0], tf.gather_nd(rows, places)], axis=1)
        return self._lists(users, seen, k, tf.reduce_any(counts, axis=1)) | {"known": found >= 0}

    def _lists(
        self, users: tf.Tensor, seen: tf.Tensor, k: tf.Tensor, known: tf.Tensor
    ) -> dict[str, tf.Tensor]:
        items = self.model.item_factors.value
        rows, scores = top_k(users, items, tf.maximum(k, 0), seen)
        blank = items.shape[0]
        rows = tf.where(known[:, None] & (rows != NOTHING), rows, blank)
        scores = tf.where(known[:, None], scores, np.nan)
        return {"item_id": tf.gather(self.state.item_ids, rows), "score": scores}

    def encode_text(self, text: tf.Tensor) -> dict[str, tf.Tensor]:
        words = tokenize(text)
        columns = words.with_values(self.state.columns.lookup(words.values))
        columns = tf.ragged.boolean_mask(columns, columns >= 0)
        if self.model.reads == "tokens":
            tokens = tf.cast((columns[:, :MAX_TOKENS] + 1).to_tensor(), tf.int32)
            content = tf.pad(tokens, [[0, 0], [0, tf.maximum(1 - tf.shape(tokens)[1], 0)]])
        else:
            size = len(self.model.data.vocabulary)
            entries = tf.sort(columns.value_rowids() * size + columns.values)
            keys, _, counts = tf.unique_with_counts(entries)
            indices = tf.stack([keys // size, keys % size], axis=1)
            shape = tf.stack([columns.nrows(), size])
            content = tf.SparseTensor(indices, tf.cast(counts, tf.float32), shape)
        return {"vector": self.model._code(content)}


def _table(keys: Iterable[str], values: Iterable[int]) -> tf.lookup.StaticHashTable:
    pairs = tf.constant(list(keys), tf.string), tf.constant(list(values), tf.int64)
    return tf.lookup.StaticHashTable(tf.lookup.KeyValueTensorInitializer(*pairs), -1)

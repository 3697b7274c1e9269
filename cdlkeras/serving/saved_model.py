"""A SavedModel that answers with TensorFlow alone."""

import os
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdlkeras.data.content import MAX_TOKENS
from cdlkeras.errors import CDLError, examples, require_choice
from cdlkeras.evaluation.ranking import NOTHING
from cdlkeras.recommending.state import State
from cdlkeras.recommending.tastes import Tastes
from cdlkeras.scoring.latest_likes import LatestLikes
from cdlkeras.scoring.recent_taste import HALF_LIFE, VISIT_GAP
from cdlkeras.serving import graph_maths
from cdlkeras.serving.tokenizer import tokenize
from cdlkeras.storage.files import is_remote, replacing_folder
from cdlkeras.system import PathLike

_CONTENTS = ("variables", "assets", "fingerprint.pb", "saved_model.pb")  # in the order to upload
_K, _EACH_K = tf.TensorSpec([], tf.int32, "k"), tf.TensorSpec([None], tf.int32, "k")
_USERS = tf.TensorSpec([None], tf.string, "user_id")
_LIKES = tf.TensorSpec([None, None], tf.string, "liked_item_id")
Outputs = dict[str, tf.Tensor]


class Encoder(NamedTuple):
    """A function from a batch of content to its codes, and the variables that it may read."""

    code_of: Callable[[dict[str, Any]], tf.Tensor]
    variables: list[tf.Variable]


def export(
    state: State, encoder: Encoder | None, folder: PathLike, format: str = "tf_saved_model"
) -> None:
    """Write the SavedModel to a local folder in one step, or to a new folder of a bucket."""
    require_choice("format", format, ("tf_saved_model",))
    served = _Served(state, encoder)

    def write(path: Path) -> None:
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        tf.saved_model.save(served.kept, str(path), served.signatures(), options)

    if is_remote(folder):
        _upload(write, os.fspath(folder).rstrip("/"))
    else:
        with replacing_folder(folder, _CONTENTS) as draft:
            write(draft)


def _upload(write: Callable[[Path], None], target: str) -> None:
    """A bucket cannot rename a folder, so nothing is replaced, and the graph arrives last."""
    files = tf.io.gfile
    try:
        if files.exists(target) and (others := files.listdir(target)):
            raise CDLError(f"{target} holds files ({examples(others)}). Choose a new version.")
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder))
            for name in _CONTENTS:
                for path in filter(
                    Path.is_file, [Path(folder, name), *Path(folder, name).glob("*")]
                ):
                    copy = f"{target}/{path.relative_to(folder).as_posix()}"
                    files.makedirs(copy.rpartition("/")[0])
                    files.copy(str(path), copy)
    except tf.errors.OpError as error:
        raise CDLError(
            f"Cannot write {target}: {error.message[:200]}. Export to a local folder and copy it."
        ) from None


class _Served:
    """Only `kept` is saved, so nothing of Keras's comes along: no decoder, no optimizer."""

    def __init__(self, state: State, encoder: Encoder | None) -> None:
        self.state = state
        self.encoder = encoder
        self.kept = kept = tf.Module()
        kept.weights = encoder.variables if encoder else []

        # Removed users are left out. Removed items are never listed, but can have been liked.
        user_ids, item_ids = list(state.user_ids), state.item_ids[:]
        tastes = Tastes.known(state, state.user_ids.find(user_ids))
        kept.user_rows = _table(user_ids, range(len(user_ids)))
        kept.item_rows = _table(item_ids, range(len(item_ids)))
        kept.item_ids = _variable(tf.constant([*item_ids, ""]))
        kept.barred = _variable(np.where(state.listed.array, 0, -np.inf).astype(np.float32))
        kept.seen = graph_maths.SparseRows(tastes.history.pairs, with_values=False)
        kept.users, kept.items = _variable(tastes.vectors()), _variable(state.items.array)
        kept.ranked = _variable(state.trending_items()) if state.calibration else kept.items
        kept.precision = _variable(state.fold_in.precision)
        kept.neighbours = [graph_maths.SparseRows(x) for x in tastes.neighbours() or ()]
        self._visiting = np.ones(1, bool)  # a visitor has just liked something
        self._latest = []
        for term in state.live.vector_terms if state.live else ():
            assert state.live and isinstance(term, LatestLikes), f"{term.name} has no twin here"
            weights = state.live.weights_of(term, self._visiting)[:, 0]
            for weight, fade, side in zip(weights, term.fades, term.sides(), strict=True):
                if weight:
                    own = kept.items if side is state.items.array else _variable(side)
                    self._latest.append((weight, fade, own))
        kept.sides = [side for *_, side in self._latest]

    def signatures(self) -> dict[str, Any]:
        wanted: dict[str, tuple[Any, ...]] = {
            "serving_default": (self.recommend, _USERS, _K),
            "recommend_from_likes": (self.recommend_from_likes, _LIKES, _K),
            "batch_recommend": (self.batch_recommend, _USERS, _EACH_K),
            "batch_recommend_from_likes": (self.batch_recommend_from_likes, _LIKES, _EACH_K),
        }
        if self.encoder:
            wanted |= self._encoding_signatures()
        return {
            name: tf.function(function, autograph=False).get_concrete_function(*specs)
            for name, (function, *specs) in wanted.items()
        }

    def _encoding_signatures(self) -> dict[str, tuple[Any, ...]]:
        reads, form = self.state.reads, self.state.catalogue.form
        text = tf.TensorSpec([None], tf.string, "text")
        if reads != "vectors":
            if not form.named:
                return {}
            self.kept.columns = _table(form.vocabulary.columns, form.vocabulary.columns.values())
        if form.vectors is None or "vectors" not in reads:
            return {"encode_text": (lambda text: self._code(**self._words(text)), text)}
        vectors = tf.TensorSpec([None, form.vectors.shape[1]], tf.float32, "content")
        if reads == "vectors":
            return {"encode_vectors": (lambda content: self._code(vectors=content), vectors)}
        return {"encode_text_and_vectors": (self.encode_both, text, vectors)}

    def recommend(self, user_id: tf.Tensor, k: tf.Tensor) -> Outputs:
        found = self.kept.user_rows.lookup(user_id)
        rows, kept = tf.maximum(found, 0), self.kept
        scores = tf.matmul(tf.gather(kept.users, rows), kept.ranked, transpose_b=True)
        if kept.neighbours:
            likes, table = kept.neighbours
            users, columns, places = likes.entries(rows)
            scores = table.added_to(scores, users, columns, tf.gather(likes.values, places))
        return self._lists(scores, tf.stack(kept.seen.entries(rows)[:2], axis=1), k, found >= 0)

    def recommend_from_likes(self, liked_item_id: tf.Tensor, k: tf.Tensor) -> Outputs:
        found = self.kept.item_rows.lookup(liked_item_id)
        counts, ages = graph_maths.first_places(found)
        visitors = self._visitors(tf.maximum(found, 0), counts, ages)
        scores = tf.matmul(visitors, self.kept.ranked, transpose_b=True)
        places = tf.where(counts)
        users, rows, live = places[:, 0], tf.gather_nd(found, places), self.state.live
        for block, (term, power) in enumerate(live.blocks() if live else ()):
            assert live is not None
            shapes = zip(term.shapes, live.weights_of(term, self._visiting)[:, 0], strict=True)
            weights = tf.add_n(
                [w * graph_maths.faded(counts, ages, fade) for (fade, p), w in shapes if p == power]
            )
            own = users, rows + block * len(self.state.item_ids), tf.gather_nd(weights, places)
            scores = self.kept.neighbours[1].added_to(scores, *own)
        lists = self._lists(scores, tf.stack([users, rows], axis=1), k, tf.reduce_any(counts, 1))
        return lists | {"known": found >= 0}

    def _visitors(self, rows: tf.Tensor, counts: tf.Tensor, ages: tf.Tensor) -> tf.Tensor:
        fold_in, calibration = self.state.fold_in, self.state.calibration
        weights, liked = tf.cast(counts, tf.float32), tf.gather(self.kept.items, rows)
        counted = fold_in.b * tf.cast(counts & (rows < self.state.swept), tf.float32)
        users = graph_maths.fold_in(self.kept.precision, liked, fold_in.a * weights, counted)
        if not calibration:
            return users

        def whitened(weights: tf.Tensor, vectors: tf.Tensor) -> tf.Tensor:
            return tf.reduce_sum(weights[..., None] * vectors, 1) @ fold_in.rough_inverse

        recent, added = None, 0.0
        if self.state.has_recent_taste:
            halvings = ages * (calibration.weights[VISIT_GAP] / HALF_LIFE)
            recent = whitened(weights * tf.pow(0.5, tf.minimum(halvings, 40)), liked)
        for weight, fade, side in self._latest:
            own = whitened(graph_maths.faded(counts, ages, fade), tf.gather(side, rows))
            added += weight * own / graph_maths.spreads(calibration, own)
        return graph_maths.calibrated(calibration, users, recent, added)

    def _lists(self, scores: tf.Tensor, seen: tf.Tensor, k: tf.Tensor, known: tf.Tensor) -> Outputs:
        scores += self.kept.barred
        rows, scores = graph_maths.top_k(scores, tf.maximum(k, 0), seen)
        rows = tf.where(known[:, None] & (rows != NOTHING), rows, self.kept.ranked.shape[0])
        scores = tf.where(known[:, None], scores, np.nan)
        return {"item_id": tf.gather(self.kept.item_ids, rows), "score": scores}

    def batch_recommend(self, user_id: tf.Tensor, k: tf.Tensor) -> Outputs:
        lists = self.recommend(user_id, self._longest(k))
        return _finite(lists, k) | {"known": self.kept.user_rows.lookup(user_id) >= 0}

    def batch_recommend_from_likes(self, liked_item_id: tf.Tensor, k: tf.Tensor) -> Outputs:
        lists = self.recommend_from_likes(liked_item_id, self._longest(k))
        return _finite(lists, k) | {"known": tf.reduce_any(lists["known"], axis=1)}

    def _longest(self, k: tf.Tensor) -> tf.Tensor:
        """Bounded, so that one request cannot take the memory of a whole batch."""
        return tf.clip_by_value(tf.reduce_max(k), 0, self.kept.ranked.shape[0])

    def encode_both(self, text: tf.Tensor, content: tf.Tensor) -> Outputs:
        return self._code(**self._words(text), vectors=content)

    def _code(self, **batch: Any) -> Outputs:
        assert self.encoder is not None
        return {"vector": self.encoder.code_of(batch)}

    def _words(self, text: tf.Tensor) -> dict[str, Any]:
        vocabulary = self.state.catalogue.form.vocabulary
        words = tokenize(text, vocabulary.rules)
        columns = words.with_values(self.kept.columns.lookup(words.values))
        columns = tf.ragged.boolean_mask(columns, columns >= 0)
        if self.state.reads == "tokens":
            tokens = tf.cast((columns[:, :MAX_TOKENS] + 1).to_tensor(), tf.int32)
            return {"tokens": tf.pad(tokens, [[0, 0], [0, tf.maximum(1 - tf.shape(tokens)[1], 0)]])}
        size = len(vocabulary)
        keys, _, counts = tf.unique_with_counts(
            tf.sort(columns.value_rowids() * size + columns.values)
        )
        indices = tf.stack([keys // size, keys % size], axis=1)
        shape = tf.stack([columns.nrows(), size])
        return {"bag": tf.SparseTensor(indices, tf.cast(counts, tf.float32), shape)}


def _finite(lists: Outputs, k: tf.Tensor) -> Outputs:
    """Cut each list to its own k, and pad it with values that JSON can hold."""
    scores = lists["score"]
    real = tf.math.is_finite(scores) & (tf.range(tf.shape(scores)[1]) < k[:, None])
    count = tf.reduce_sum(tf.cast(real, tf.int32), axis=1)
    items = tf.where(real, lists["item_id"], "")
    return {"item_id": items, "score": tf.where(real, scores, 0.0), "count": count}


def _variable(value: Any) -> tf.Variable:
    return tf.Variable(value, trainable=False)


def _table(keys: Iterable[str], values: Iterable[int]) -> tf.lookup.StaticHashTable:
    pairs = tf.constant(list(keys), tf.string), tf.constant(list(values), tf.int64)
    return tf.lookup.StaticHashTable(tf.lookup.KeyValueTensorInitializer(*pairs), -1)

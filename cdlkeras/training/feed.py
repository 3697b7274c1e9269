"""Item content as tensors, from which a graph takes any batch of items."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.data.content import Content
from cdlkeras.errors import CDLError

Batch = dict[str, Any]  # some items' content, by form
_HOW_TO_GET = {
    "tokens": "This encoder reads words in order, but the items are only a bag of words. "
    "Give the items' raw text in a table, or use the sdae encoder.",
    "vectors": "This encoder reads precomputed vectors, but the items have none. "
    "Give them with vectors= (--vectors), or use a text encoder.",
}


def forms_of(reads: str) -> list[str]:
    return reads.split("+")


def as_batch(content: Any, reads: str) -> Batch:
    return content if isinstance(content, dict) else {reads: content}


def width_of(content: Content, form: str) -> int:
    """The number of columns that `form` has. Refuses content that lacks the form."""
    if (values := getattr(content, form)) is None:
        raise CDLError(_HOW_TO_GET[form])
    return int(values.shape[1])


class Feed:
    """Some forms of the items' content, on the device."""

    def __init__(self, content: Content, forms: Iterable[str]) -> None:
        self.items = len(content)
        self.tensors: dict[str, Any] = {}
        for form in forms:
            width_of(content, form)
            values = getattr(content, form)
            self.tensors[form] = (
                _sparse_parts(values) if sp.issparse(values) else tf.constant(values)
            )

    def take(self, rows: tf.Tensor) -> Batch:
        return take(self.tensors, rows)


def _sparse_parts(matrix: sp.csr_array) -> tuple[tf.Tensor, ...]:
    # The last, empty part carries the width into a graph as a static shape.
    # TensorFlow keeps int32 tensors on the host, and would copy them to a GPU at every step.
    values = matrix.data.astype(np.int64 if matrix.dtype.kind == "i" else np.float32)
    parts = (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), values)
    return (*map(tf.constant, parts), tf.zeros([0, matrix.shape[1]]))


def take(tensors: dict[str, Any], rows: tf.Tensor) -> Batch:
    """Some items' content: a sparse bag, tokens padded to the longest, or dense vectors."""
    return {form: _take(own, form, rows) for form, own in tensors.items()}


def _take(tensors: Any, form: str, rows: tf.Tensor) -> Any:
    if form == "vectors":
        return tf.gather(tensors, rows)
    starts, columns, values, empty = tensors
    spans = tf.ragged.range(tf.gather(starts, rows), tf.gather(starts, rows + 1))
    entries = (spans.value_rowids(), tf.gather(columns, spans.values))
    indices, values = tf.stack(entries, axis=1), tf.gather(values, spans.values)
    count = tf.size(rows, tf.int64)
    if form == "tokens":
        longest = tf.maximum(tf.reduce_max(spans.row_lengths()), 1)
        return tf.cast(tf.scatter_nd(indices, values, tf.stack([count, longest])), tf.int32)
    return tf.SparseTensor(indices, values, tf.stack([count, empty.shape[1]]))


def _untuned() -> tf.data.Options:
    """There is nothing to tune, and closing an iterator can wait seconds for the tuner's thread."""
    options = tf.data.Options()
    options.autotune.enabled = False
    return options


def row_batches(items: int, batch_size: int) -> tf.data.Dataset:
    return tf.data.Dataset.range(items).batch(batch_size).with_options(_untuned())


def content_batches(content: Content, reads: str, batch_size: int) -> tf.data.Dataset:
    feed = Feed(content, forms_of(reads))
    batch_of = tf.autograph.experimental.do_not_convert(lambda rows: (feed.take(rows),))
    return row_batches(feed.items, batch_size).map(batch_of)


def shuffled_batches(
    items: int, batch_size: int, steps: int, seed: int, first_epoch: int
) -> tf.data.Dataset:
    """Endless batches of item rows, `steps` to an epoch. The order depends on the epoch alone.

    The last batch is filled up from the first, so that every replica always has work.
    """

    def epoch_batches(epoch: tf.Tensor) -> tf.data.Dataset:
        keys = tf.random.stateless_uniform([items], tf.stack([tf.cast(seed, tf.int64), epoch]))
        order = tf.gather(tf.argsort(keys), tf.range(steps * batch_size) % items)
        return tf.data.Dataset.from_tensor_slices(tf.reshape(order, [steps, batch_size]))

    options = _untuned()
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.DATA
    quiet = tf.autograph.experimental.do_not_convert(epoch_batches)
    return tf.data.Dataset.counter(first_epoch).flat_map(quiet).with_options(options)

"""Item content as tensors, from which a graph takes any batch of items."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.data.content import Content
from cdlkeras.data.parts import SPARSE_FORMS
from cdlkeras.data.pictures.files import USUAL_SHAPE, picture_batch
from cdlkeras.layers.contract import Batch, required_values


class Feed:
    """Some forms of the items' content, on the device. Pictures stay on the disk.

    Attributes:
        content: What it was made from.
        items: How many items there are.
        tensors: By form, a dense tensor or the parts of a sparse one.
    """

    def __init__(
        self, content: Content, forms: Iterable[str], picture_shape: Sequence[int] = USUAL_SHAPE
    ) -> None:
        self.content = content
        self.items = len(content)
        self.tensors: dict[str, Any] = {}
        for form in forms:
            values = required_values(content, form)
            if form == "picture":
                # The empty tensor carries the pictures' size into a graph as a static shape.
                self.tensors[form] = _strings(values), tf.zeros([0, *picture_shape])
            elif form == "text":
                self.tensors[form] = _strings(values)
            elif sp.issparse(values):
                self.tensors[form] = _sparse_parts(values)
            else:
                self.tensors[form] = tf.constant(values)

    def take(self, rows: tf.Tensor) -> Batch:
        return take(self.tensors, rows)


def _strings(texts: Sequence[str]) -> tf.Tensor:
    return tf.constant([text.encode(errors="replace") for text in texts], tf.string)


def _sparse_parts(matrix: sp.csr_array) -> tuple[tf.Tensor, ...]:
    # TensorFlow keeps int32 tensors on the host, and would copy them to a GPU at every step.
    starts = tf.constant(matrix.indptr.astype(np.int64))
    columns = tf.constant(matrix.indices.astype(np.int64))
    values = tf.constant(matrix.data.astype(np.int64 if matrix.dtype.kind == "i" else np.float32))
    # This carries the width into a graph as a static shape.
    no_rows = tf.zeros([0, matrix.shape[1]])
    return starts, columns, values, no_rows


def take(tensors: dict[str, Any], rows: tf.Tensor) -> Batch:
    """Gather some items' content: a sparse bag, tokens padded to the longest, or dense vectors."""
    return {form: _take_form(parts, form, rows) for form, parts in tensors.items()}


def _take_form(parts: Any, form: str, rows: tf.Tensor) -> Any:
    if form == "picture":
        paths, no_pictures = parts
        return _pictures(tf.gather(paths, rows), no_pictures.shape[1:].as_list())
    if form not in (*SPARSE_FORMS, "tokens"):
        return tf.gather(parts, rows)
    starts, columns, values, no_rows = parts
    entries = tf.ragged.range(tf.gather(starts, rows), tf.gather(starts, rows + 1))
    indices = tf.stack([entries.value_rowids(), tf.gather(columns, entries.values)], axis=1)
    values = tf.gather(values, entries.values)
    count = tf.size(rows, tf.int64)
    if form == "tokens":
        longest = tf.maximum(tf.reduce_max(entries.row_lengths()), 1)
        return tf.cast(tf.scatter_nd(indices, values, tf.stack([count, longest])), tf.int32)
    return tf.SparseTensor(indices, values, tf.stack([count, no_rows.shape[1]]))


def _pictures(paths: tf.Tensor, shape: list[int]) -> tf.Tensor:
    def read(encoded_paths: np.ndarray) -> np.ndarray:
        return picture_batch([path.decode() for path in encoded_paths], shape)

    return tf.ensure_shape(tf.numpy_function(read, [paths], tf.float32), [None, *shape])


def _untuned() -> tf.data.Options:
    """Turn autotuning off: there is nothing to tune, and its thread can take seconds to close."""
    options = tf.data.Options()
    options.autotune.enabled = False
    return options


def row_batches(items: int, batch_size: int) -> tf.data.Dataset:
    return tf.data.Dataset.range(items).batch(batch_size).with_options(_untuned())


def content_batches(feed: Feed, batch_size: int) -> tf.data.Dataset:
    batch_of = tf.autograph.experimental.do_not_convert(lambda rows: (feed.take(rows),))
    return row_batches(feed.items, batch_size).map(batch_of)


def shuffled_batches(
    items: int, batch_size: int, steps: int, seed: int, targets: Any, first_epoch: int
) -> tf.data.Dataset:
    """Make endless batches of item rows, `steps` to an epoch, with those rows of any `targets`.

    The order depends on the seed and the epoch alone. The last batch is filled up from the first,
    so that every replica always has work.
    """

    @tf.autograph.experimental.do_not_convert
    def epoch_batches(epoch: tf.Tensor) -> tf.data.Dataset:
        keys = tf.random.stateless_uniform([items], tf.stack([tf.cast(seed, tf.int64), epoch]))
        order = tf.gather(tf.argsort(keys), tf.range(steps * batch_size) % items)
        return tf.data.Dataset.from_tensor_slices(tf.reshape(order, [steps, batch_size]))

    @tf.autograph.experimental.do_not_convert
    def with_targets(rows: tf.Tensor) -> tuple[tf.Tensor, Any]:
        return rows, tf.nest.map_structure(lambda target: tf.gather(target, rows), targets)

    batches = tf.data.Dataset.counter(first_epoch).flat_map(epoch_batches)
    if targets is not None:
        batches = batches.map(with_targets)
    options = _untuned()
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.DATA
    return batches.with_options(options)

"""Logits for an item's own words and for a sample of the rest, so that no row is ever dense."""

from typing import NamedTuple

import tensorflow as tf

from cdlkeras.layers.sparse_products import products_at


class SampledLogits(NamedTuple):
    own: tf.Tensor  # [entries], one for each stored entry of the bag
    rows: tf.Tensor  # [entries], the item that each belongs to
    sampled: tf.Tensor  # [items, samples]
    weights: tf.Tensor  # [samples], how many columns each sampled one stands for
    own_weights: tf.Tensor  # [entries], the same where an item's own word is in the sample; else 0

    def sum_own(self, values: tf.Tensor) -> tf.Tensor:
        return tf.math.unsorted_segment_sum(values, self.rows, tf.shape(self.sampled)[0])

    def sum_others(self, on_sampled: tf.Tensor, on_own: tf.Tensor) -> tf.Tensor:
        """An unbiased estimate of each item's sum over the words that it lacks."""
        return tf.linalg.matvec(on_sampled, self.weights) - self.sum_own(self.own_weights * on_own)


def evenly_spaced(size: int, samples: int, draw: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Columns and their weights. `draw`, uniform in [0, 1), places the sample.

    As the vocabulary is sorted by weight, it always holds both common and rare words.
    """
    samples = min(samples, size)
    start = tf.minimum(tf.cast(draw * size, tf.int64), size - 1)
    columns = (start + tf.range(samples, dtype=tf.int64) * size) // samples
    return columns, tf.fill([samples], size / samples)


def by_frequency(
    size: int, samples: int, draw: tf.Tensor, bag: tf.SparseTensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The same, with a word's chance following its frequency in the batch.

    Common words hold most of a squared error. Sampled evenly, each would be pushed up at nearly
    every step and down at very few, and Adam would cut those few short.
    """
    if size <= samples:
        return evenly_spaced(size, samples, draw)
    counts = 0.1 + tf.math.unsorted_segment_sum(tf.ones_like(bag.values), bag.indices[:, 1], size)
    chances = tf.minimum(counts * samples / tf.reduce_sum(counts), 1)
    marks = tf.floor(tf.cumsum(tf.cast(chances, tf.float64)) + tf.cast(draw, tf.float64))
    columns = tf.where(marks > tf.pad(marks, [[1, 0]])[:-1])[:, 0]
    return columns, 1 / tf.gather(chances, columns)


def sampled_logits(
    hidden: tf.Tensor,
    table: tf.Tensor,
    bias: tf.Tensor | None,
    bag: tf.SparseTensor,
    sample: tuple[tf.Tensor, tf.Tensor],
) -> SampledLogits:
    """Parts of `hidden @ table.T + bias`."""
    table, (columns, weights) = tf.convert_to_tensor(table), sample
    rows, words = tf.unstack(bag.indices, num=2, axis=1)
    chosen = tf.cast(tf.gather(table, columns), hidden.dtype)
    sampled = tf.cast(tf.matmul(hidden, chosen, transpose_b=True), tf.float32)
    own = products_at(bag, tf.cast(hidden, tf.float32), table)
    if bias is not None:
        sampled, own = sampled + tf.gather(bias, columns), own + tf.gather(bias, words)
    by_word = tf.scatter_nd(columns[:, None], weights, [table.shape[0]])
    return SampledLogits(own, rows, sampled, weights, tf.gather(by_word, words))

"""Logits for an item's own words and for a sample of the rest, so that no row is ever dense."""

from typing import NamedTuple

import tensorflow as tf

from cdlkeras.layers.sparse_products import products_at


class SampledLogits(NamedTuple):
    own: tf.Tensor  # [entries], one for each stored entry of the bag
    rows: tf.Tensor  # [entries], the item that each belongs to
    sampled: tf.Tensor  # [items, samples]
    weight: tf.Tensor  # how many columns each sampled one stands for
    own_sampled: tf.Tensor  # [entries], 1 where an item's own word is also in the sample

    def sum_own(self, values: tf.Tensor) -> tf.Tensor:
        return tf.math.unsorted_segment_sum(values, self.rows, tf.shape(self.sampled)[0])

    def sum_others(self, on_sampled: tf.Tensor, on_own: tf.Tensor) -> tf.Tensor:
        """An unbiased estimate of each item's sum over the words that it lacks."""
        doubled = self.sum_own(self.own_sampled * on_own)
        return self.weight * (tf.reduce_sum(on_sampled, axis=1) - doubled)


def sampled_logits(
    hidden: tf.Tensor,
    table: tf.Tensor,
    bias: tf.Tensor | None,
    bag: tf.SparseTensor,
    samples: int,
    draw: tf.Tensor,
) -> SampledLogits:
    """Parts of `hidden @ table.T + bias`. `draw`, uniform in [0, 1), places the sample.

    The sample is evenly spaced, so every word is equally likely to be in it, and, as the
    vocabulary is sorted by weight, it always holds both common and rare words.
    """
    table = tf.convert_to_tensor(table)
    size = table.shape[0]
    samples = min(samples, size)
    start = tf.minimum(tf.cast(draw * size, tf.int64), size - 1)
    columns = (start + tf.range(samples, dtype=tf.int64) * size) // samples
    rows, words = tf.unstack(bag.indices, num=2, axis=1)
    chosen = tf.cast(tf.gather(table, columns), hidden.dtype)
    sampled = tf.cast(tf.matmul(hidden, chosen, transpose_b=True), tf.float32)
    own = products_at(bag, tf.cast(hidden, tf.float32), table)
    if bias is not None:
        sampled, own = sampled + tf.gather(bias, columns), own + tf.gather(bias, words)
    in_sample = tf.scatter_nd(columns[:, None], tf.ones(samples), [size])
    return SampledLogits(own, rows, sampled, size / samples, tf.gather(in_sample, words))

"""Logits for an item's own words and for a sample of the rest, so that no row is ever dense."""

from typing import NamedTuple

import tensorflow as tf

from cdlkeras.layers.sparse_products import products_at


class SampledLogits(NamedTuple):
    """The logits of the words that are present in each item, and of some columns for all."""

    present: tf.Tensor  # [entries], one for each stored entry of the bag
    rows: tf.Tensor  # [entries], the item that each belongs to
    sampled: tf.Tensor  # [items, samples]
    weights: tf.Tensor  # [samples], how many columns each sampled one stands for
    present_weights: tf.Tensor  # [entries], the same where a present word is in the sample; else 0

    def sum_present(self, values: tf.Tensor) -> tf.Tensor:
        """Sum a value of each entry for each item."""
        return tf.math.unsorted_segment_sum(values, self.rows, tf.shape(self.sampled)[0])

    def sum_absent(self, on_sampled: tf.Tensor, on_present: tf.Tensor) -> tf.Tensor:
        """Estimate, without bias, each item's sum over the words that it lacks."""
        over_all_words = tf.linalg.matvec(on_sampled, self.weights)
        return over_all_words - self.sum_present(self.present_weights * on_present)


def evenly_spaced(size: int, samples: int, draw: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Sample columns, and return them with their weights. `draw`, in [0, 1), places them.

    As the vocabulary is sorted by weight, it always holds both common and rare words.
    """
    samples = min(samples, size)
    start = tf.minimum(tf.cast(draw * size, tf.int64), size - 1)
    columns = (start + tf.range(samples, dtype=tf.int64) * size) // samples
    return columns, tf.fill([samples], size / samples)


def by_frequency(
    size: int, samples: int, draw: tf.Tensor, bag: tf.SparseTensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Do the same, with a word's chance following its frequency in the batch.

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
    """Compute only the needed parts of `hidden @ table.T + bias`."""
    table = tf.convert_to_tensor(table)
    columns, weights = sample
    rows, words = tf.unstack(bag.indices, num=2, axis=1)
    sampled_vectors = tf.cast(tf.gather(table, columns), hidden.dtype)
    sampled = tf.cast(tf.matmul(hidden, sampled_vectors, transpose_b=True), tf.float32)
    present = products_at(bag, tf.cast(hidden, tf.float32), table)
    if bias is not None:
        sampled += tf.gather(bias, columns)
        present += tf.gather(bias, words)
    weight_of_word = tf.scatter_nd(columns[:, None], weights, [table.shape[0]])
    return SampledLogits(present, rows, sampled, weights, tf.gather(weight_of_word, words))

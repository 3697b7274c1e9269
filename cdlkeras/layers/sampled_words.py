"""Logits for an item's own words and for a sample of the rest, so that no row is ever dense."""

from typing import NamedTuple

import numpy as np
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor


class Sample(NamedTuple):
    """Some columns, and how many columns each stands for. One that weighs 0 is padding."""

    columns: Tensor
    weights: Tensor


class SampledLogits(NamedTuple):
    """The logits of the words that are present in each item, and of some columns for all."""

    present: Tensor  # [entries], one for each stored entry of the bag
    rows: Tensor  # [entries], the item that each belongs to
    values: Tensor  # [entries], the bag's own
    sampled: Tensor  # [items, samples]
    weights: Tensor  # [samples], how many columns each sampled one stands for
    present_weights: Tensor  # [entries], the same where a present word is in the sample; else 0

    def sum_present(self, on_present: Tensor) -> Tensor:
        """Sum a value of each entry for each item."""
        without_padding = ops.where(self.values != 0, on_present, 0.0)
        return ops.segment_sum(without_padding, self.rows, ops.shape(self.sampled)[0])

    def sum_absent(self, on_sampled: Tensor, on_present: Tensor) -> Tensor:
        """Estimate, without bias, each item's sum over the words that it lacks."""
        over_all_words = ops.matmul(on_sampled, self.weights[:, None])[:, 0]
        return over_all_words - self.sum_present(self.present_weights * on_present)


def evenly_spaced(size: int, samples: int, draw: Tensor) -> Sample:
    """Sample columns at equal distances. `draw`, in [0, 1), places them.

    As the vocabulary is sorted by weight, it always holds both common and rare words.
    """
    samples = min(samples, size)
    start = ops.minimum(ops.cast(draw * size, backend.index_type), size - 1)
    # The n-th is (start + n size) // samples, divided beforehand so that int32 can hold it.
    whole, rest = np.array(np.divmod(np.arange(samples) * size, samples), backend.index_type)
    columns = ops.add(whole, ops.add(rest, start) // samples)
    return Sample(columns, ops.full((samples,), size / samples, "float32"))


def by_frequency(size: int, samples: int, draw: Tensor, bag: Tensor) -> Sample:
    """Do the same, with a word's chance following its frequency in the batch.

    Common words hold most of a squared error. Sampled evenly, each would be pushed up at nearly
    every step and down at very few, and Adam would cut those few short.
    """
    if size <= samples:
        return evenly_spaced(size, samples, draw)
    _, words, values = backend.entries(bag)
    counts = 0.1 + ops.segment_sum(ops.cast(values != 0, "float32"), words, size)
    chances = ops.minimum(counts * samples / ops.sum(counts), 1.0)
    # The words lie end to end, each as long as its chance. Marks one apart, from `draw` on, pick
    # some out: a mark's column is the number of words that end before it.
    next_marks = ops.cast(ops.ceil(ops.cumsum(chances) - draw), backend.index_type)
    words_ended = ops.segment_sum(ops.ones_like(chances), next_marks, samples + 2)
    columns = ops.cast(ops.cumsum(words_ended[:samples]), backend.index_type)
    is_on_a_word = columns < size
    columns = ops.minimum(columns, size - 1)
    return Sample(columns, ops.where(is_on_a_word, 1 / ops.take(chances, columns), 0.0))


def sampled_logits(
    hidden: Tensor, table: Tensor, bias: Tensor | None, bag: Tensor, sample: Sample
) -> SampledLogits:
    """Compute only the needed parts of `hidden @ table.T + bias`, for a sparse bag."""
    columns, weights = sample
    rows, words, values = backend.entries(bag)
    sampled_vectors = ops.cast(backend.rows_of(table, columns), hidden.dtype)
    sampled = ops.cast(ops.matmul(hidden, ops.transpose(sampled_vectors)), "float32")
    present = backend.products_at(bag, ops.cast(hidden, "float32"), table)
    if bias is not None:
        sampled = sampled + backend.rows_of(bias, columns)
        present = present + backend.rows_of(bias, words)
    weight_of_word = ops.segment_sum(weights, columns, table.shape[0])
    return SampledLogits(present, rows, values, sampled, weights, ops.take(weight_of_word, words))

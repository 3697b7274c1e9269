"""Encoders that read words in order."""

import os
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.data.corpus import Corpus
from cdlkeras.data.word_vectors import read_word_vectors
from cdlkeras.errors import require_choice, require_count
from cdlkeras.layers.encoder import Encoder
from cdlkeras.layers.registry import saveable
from cdlkeras.layers.word_table import WORD_LENGTH, WordTable, unit_length
from cdlkeras.system import PathLike

# The correction's weight beside the unit-length mean. Saved models depend on it.
_ORDER_WEIGHT = 0.2


class _SequenceEncoder(Encoder):
    """The idf-weighted mean of the word vectors, plus a correction from their order.

    The correction starts at zero, so training starts from a good bag-of-words encoder.
    """

    reads = "tokens"

    def __init__(
        self, embeddings: PathLike | None, width: int, max_length: int, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        require_count("width", width)
        require_count("max_length", max_length)
        self.embeddings = None if embeddings is None else os.fspath(embeddings)
        self.width = width
        self.max_length = max_length

    def build(self, input_shape: Any) -> None:
        factors = self._required("factors")
        size = self._required("vocabulary_size")
        self.words = WordTable(factors, name="words")
        self.words.build((None, size))
        self.idf = self.add_weight(
            name="idf", shape=(size,), initializer="ones", trainable=False, autocast=False
        )
        self.tokens = self.add_weight(
            name="tokens",
            shape=(size, self.width),
            initializer=keras.initializers.RandomNormal(stddev=WORD_LENGTH * self.width**-0.5),
            autocast=False,
        )
        self.correction = keras.layers.Dense(
            factors, kernel_initializer="zeros", name="correction", dtype=self.dtype_policy
        )
        self.correction.build((None, self._build_reader()))

    def _build_reader(self) -> int:
        """Build the layers that read order, and return the width of what they make of it."""
        raise NotImplementedError

    def _read(self, words: tf.Tensor, present: tf.Tensor, training: bool) -> tf.Tensor:
        """Make `[items, features]` of the items' words end to end, and their places."""
        raise NotImplementedError

    def initialize(self, corpus: Corpus) -> None:
        """Start from the catalogue's SVD, or from the `embeddings`. `adapt` calls it.

        Args:
            corpus: The catalogue's statistics.
        """
        # Stop words are in no bag. They count by their order, and not in the mean.
        counted = len(corpus.content.vocabulary) - corpus.content.vocabulary.uncounted
        self.idf.assign(corpus.idf() * (np.arange(self.idf.shape[0]) < counted))
        if self.embeddings is None:
            vectors = corpus.word_vectors(self.words.units)
        else:
            pretrained = read_word_vectors(self.embeddings, corpus.content.vocabulary)
            vectors = corpus.word_vectors_from(pretrained, self.words.units)
        self.words.start_from(vectors)
        # The random half tells apart words that always occur together.
        mixing = np.random.default_rng(corpus.seed).normal(size=(self.words.units, self.width))
        meaning = WORD_LENGTH * unit_length(vectors @ mixing)
        self.tokens.assign((self.tokens + meaning) / 2**0.5)

    def word_vectors(self) -> tf.Tensor:
        """Return the table that a tied decoder shares."""
        return self.words.kernel.value

    def call(self, tokens: tf.Tensor, training: bool = False) -> tf.Tensor:
        """Encode items.

        Args:
            tokens: `[items, length]`: a word's column plus one, or 0 for padding.
            training: Whether this is a training step.

        Returns:
            The codes, `[items, factors]`.
        """
        tokens = tf.cast(tokens, tf.int64)
        mean = unit_length(self._weighted_sum(tokens))

        first_tokens = tokens[:, : self.max_length]
        present = first_tokens != 0
        words = tf.gather_nd(first_tokens, tf.where(present)) - 1
        vectors = tf.gather(self.tokens.value, words)  # [words of all items, width]
        scaled = tf.cast(vectors * (self.width**0.5 / WORD_LENGTH), self.compute_dtype)
        correction = tf.cast(self.correction(self._read(scaled, present, training)), tf.float32)

        has_words = tf.reduce_any(present, axis=1, keepdims=True)
        return tf.where(has_words, unit_length(mean + _ORDER_WEIGHT * correction), 0.0)

    def _weighted_sum(self, tokens: tf.Tensor) -> tf.Tensor:
        """Sum each item's word vectors, weighed by idf, `[items, factors]`."""
        places = tf.where(tokens != 0)
        words = tf.gather_nd(tokens, places) - 1
        indices = tf.stack([places[:, 0], words], axis=1)
        shape = tf.stack([tf.shape(tokens, tf.int64)[0], self.idf.shape[0]])
        return self.words(tf.SparseTensor(indices, tf.gather(self.idf.value, words), shape))

    def get_config(self) -> dict[str, Any]:
        # The embeddings file is only a starting point: a saved model must not depend on it.
        sizes = {"width": self.width, "max_length": self.max_length}
        return (
            super().get_config() | sizes | {"embeddings": None if self.built else self.embeddings}
        )


@saveable
class CNNEncoder(_SequenceEncoder):
    """Convolutions of several widths over tokens, `[items, length]`, max-pooled. 0 is padding.

    Args:
        kernel_sizes: How many words each convolution spans.
        filters: The number of filters of each size.
        embeddings: A GloVe or word2vec text file to start from, instead of the catalogue's SVD.
        width: The length of the token vectors that the convolutions read.
        max_length: The order of only this many first words is read. All count in the mean.
        factors: The length of the output. `CDL` sets it.
        vocabulary_size: The largest token. `CDL` sets it.

    Example:
        >>> CNNEncoder(factors=50, vocabulary_size=9)(tf.constant([[4, 9, 2, 0]])).shape
        TensorShape([1, 50])
    """

    def __init__(
        self,
        kernel_sizes: Sequence[int] = (2, 3, 4),
        filters: int = 64,
        embeddings: PathLike | None = None,
        width: int = 64,
        max_length: int = 256,
        **kwargs: Any,
    ) -> None:
        super().__init__(embeddings, width, max_length, **kwargs)
        for size in (filters, *(kernel_sizes or [0])):
            require_count("filters and each of kernel_sizes", size)
        self.kernel_sizes = tuple(kernel_sizes)
        self.filters = filters

    def _build_reader(self) -> int:
        self.convolutions = [
            keras.layers.Conv1D(self.filters, size, activation="relu", dtype=self.dtype_policy)
            for size in self.kernel_sizes
        ]
        for convolution in self.convolutions:
            convolution.build((None, None, self.width))
        return self.filters * len(self.kernel_sizes)

    def _read(self, words: tf.Tensor, present: tf.Tensor, training: bool) -> tf.Tensor:
        # All items lie on one line with gaps of zeros between them, so no work goes on padding.
        rows = tf.where(present)[:, 0]
        items = tf.shape(present, tf.int64)[0]
        count = tf.size(rows, tf.int64)
        gap = max(self.kernel_sizes) - 1
        places = tf.range(count) + gap * rows
        length = count + gap * (items + 1) + 1
        line = tf.scatter_nd(places[:, None], words, tf.stack([length, self.width]))
        windows = [tf.gather(layer(line[None])[0], places) for layer in self.convolutions]
        return tf.maximum(tf.math.unsorted_segment_max(tf.concat(windows, 1), rows, items), 0)

    def get_config(self) -> dict[str, Any]:
        sizes = {"kernel_sizes": list(self.kernel_sizes), "filters": self.filters}
        return super().get_config() | sizes


@saveable
class RNNEncoder(_SequenceEncoder):
    """A bidirectional GRU or LSTM over tokens, `[items, length]`. 0 is padding, on the right.

    The cells keep Keras's defaults, which cuDNN needs.

    Args:
        units: The size of the state in each direction.
        cell: `"gru"` or `"lstm"`.
        embeddings: A GloVe or word2vec text file to start from, instead of the catalogue's SVD.
        width: The length of the token vectors that the cells read.
        max_length: The order of only this many first words is read. All count in the mean.
        factors: The length of the output. `CDL` sets it.
        vocabulary_size: The largest token. `CDL` sets it.

    Example:
        >>> RNNEncoder(factors=50, vocabulary_size=9)(tf.constant([[4, 9, 2, 0]])).shape
        TensorShape([1, 50])
    """

    def __init__(
        self,
        units: int = 64,
        cell: str = "gru",
        embeddings: PathLike | None = None,
        width: int = 64,
        max_length: int = 48,
        **kwargs: Any,
    ) -> None:
        super().__init__(embeddings, width, max_length, **kwargs)
        require_count("units", units)
        require_choice("cell", cell, ("gru", "lstm"))
        self.units = units
        self.cell = cell

    def _build_reader(self) -> int:
        cell = keras.layers.GRU if self.cell == "gru" else keras.layers.LSTM
        self.recurrent = keras.layers.Bidirectional(
            cell(self.units, dtype=self.dtype_policy), name="recurrent", dtype=self.dtype_policy
        )
        # They do apply the mask. Without this, Keras warns that they do not pass it on.
        for layer in (self.recurrent, self.recurrent.forward_layer, self.recurrent.backward_layer):
            layer.supports_masking = True
        self.recurrent.build((None, None, self.width))
        return 2 * self.units

    def _read(self, words: tf.Tensor, present: tf.Tensor, training: bool) -> tf.Tensor:
        # cuDNN refuses an empty sequence, so the first step is never masked.
        steps = tf.maximum(tf.shape(present, tf.int64)[1], 1)
        shape = tf.stack([tf.shape(present, tf.int64)[0], steps, self.width])
        padded = tf.scatter_nd(tf.where(present), words, shape)
        mask = tf.pad(present[:, 1:], [[0, 0], [1, 0]], constant_values=True)
        return self.recurrent(padded, mask=mask, training=training)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"units": self.units, "cell": self.cell}

"""Encoders that read words in order."""

import os
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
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
        self.correction.build((None, self._build_reader(input_shape[1])))

    def _build_reader(self, length: int | None) -> int:
        """Build the layers that read order, and return the width of what they make of it."""
        raise NotImplementedError

    def _read(self, tokens: Tensor, training: bool) -> Tensor:
        """Make `[items, features]` of the items' tokens."""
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
        meaning = WORD_LENGTH * unit_length((vectors @ mixing).astype(np.float32))
        self.tokens.assign((self.tokens.value + meaning) / 2**0.5)

    def word_vectors(self) -> Tensor:
        """Return the table that a tied decoder shares."""
        return self.words.kernel.value

    def call(self, tokens: Tensor, training: bool = False) -> Tensor:
        """Encode items.

        Args:
            tokens: `[items, length]`: a word's column plus one, or 0 for padding.
            training: Whether this is a training step.

        Returns:
            The codes, `[items, factors]`.
        """
        tokens = ops.cast(tokens, backend.index_type)
        mean = unit_length(self._weighted_sum(tokens))

        first_tokens = tokens[:, : self.max_length]
        correction = ops.cast(self.correction(self._read(first_tokens, training)), "float32")

        has_words = ops.any(first_tokens != 0, axis=1, keepdims=True)
        return ops.where(has_words, unit_length(mean + _ORDER_WEIGHT * correction), 0.0)

    def _weighted_sum(self, tokens: Tensor) -> Tensor:
        """Sum each item's word vectors, weighed by idf, `[items, factors]`."""
        table = self.words.kernel.value * self.idf.value[:, None]
        if backend.is_stateless:  # where a size cannot follow the number of words
            return ops.sum(_looked_up(table, tokens), axis=1)
        rows, words = backend.words_of(tokens)
        return ops.segment_sum(_looked_up(table, words), rows, ops.shape(tokens)[0])

    def _token_vectors(self, tokens: Tensor) -> Tensor:
        """Look up what the layers that read order get. Padding is zero."""
        table = self.tokens.value * (self.width**0.5 / WORD_LENGTH)
        return ops.cast(_looked_up(table, tokens), self.compute_dtype)

    def get_config(self) -> dict[str, Any]:
        # The embeddings file is only a starting point: a saved model must not depend on it.
        sizes = {"width": self.width, "max_length": self.max_length}
        return (
            super().get_config() | sizes | {"embeddings": None if self.built else self.embeddings}
        )


def _looked_up(table: Tensor, tokens: Tensor) -> Tensor:
    """Take each token's row of a table, and zeros for padding."""
    return ops.take(ops.pad(table, [[1, 0], [0, 0]]), tokens, axis=0)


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
        >>> tuple(CNNEncoder(factors=50, vocabulary_size=9)(np.array([[4, 9, 2, 0]])).shape)
        (1, 50)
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

    def _build_reader(self, length: int | None) -> int:
        self.convolutions = [
            keras.layers.Conv1D(self.filters, size, activation="relu", dtype=self.dtype_policy)
            for size in self.kernel_sizes
        ]
        for convolution in self.convolutions:
            convolution.build((None, None, self.width))
        return self.filters * len(self.kernel_sizes)

    def _read(self, tokens: Tensor, training: bool) -> Tensor:
        gap = max(self.kernel_sizes) - 1
        if backend.is_stateless:  # where a size cannot follow the number of words
            return self._read_padded(tokens, gap)
        # All items lie on one line with gaps of zeros between them, so no work goes on padding.
        rows, words = backend.words_of(tokens)
        items = ops.shape(tokens)[0]
        places = ops.cumsum(ops.ones_like(rows)) - 1 + gap * rows
        length = ops.shape(words)[0] + gap * items
        line = ops.segment_sum(self._token_vectors(words), places, length)
        windows = [ops.take(layer(line[None])[0], places, axis=0) for layer in self.convolutions]
        on_words = ops.where(words[:, None] != 0, ops.concatenate(windows, axis=1), 0)
        return ops.segment_max(on_words, rows, items)

    def _read_padded(self, tokens: Tensor, gap: int) -> Tensor:
        vectors = ops.pad(self._token_vectors(tokens), [[0, 0], [0, gap], [0, 0]])
        windows = [layer(vectors)[:, : tokens.shape[1]] for layer in self.convolutions]
        return ops.max(ops.where(tokens[..., None] != 0, ops.concatenate(windows, axis=2), 0), 1)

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
        >>> tuple(RNNEncoder(factors=50, vocabulary_size=9)(np.array([[4, 9, 2, 0]])).shape)
        (1, 50)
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

    def _build_reader(self, length: int | None) -> int:
        cell = keras.layers.GRU if self.cell == "gru" else keras.layers.LSTM
        self.recurrent = keras.layers.Bidirectional(
            cell(self.units, dtype=self.dtype_policy), name="recurrent", dtype=self.dtype_policy
        )
        # `_read` turns the words round itself, since JAX cannot export a backward scan to ONNX.
        self.recurrent.backward_layer.go_backwards = False
        # They do apply the mask. Without this, Keras warns that they do not pass it on.
        for layer in (self.recurrent.forward_layer, self.recurrent.backward_layer):
            layer.supports_masking = True
        self.recurrent.build((None, length and min(length, self.max_length), self.width))
        return 2 * self.units

    def _read(self, tokens: Tensor, training: bool) -> Tensor:
        places = ops.cumsum(ops.ones_like(tokens), axis=1) - 1
        # cuDNN refuses an empty sequence, so the first step is never masked.
        is_read = (tokens != 0) | (places == 0)
        last = ops.max(places * ops.minimum(tokens, 1), axis=1, keepdims=True)
        mirrored = ops.where(places <= last, last - places, places)
        # PyTorch cannot export `take_along_axis` to ONNX, so the rows are laid end to end.
        lengths = ops.max(places, axis=1, keepdims=True) + 1
        row_starts = ops.cumsum(lengths, axis=0) - lengths
        all_tokens = ops.reshape(tokens, (-1, 1))
        backwards = ops.take(all_tokens, row_starts + mirrored, axis=0)[:, :, 0]
        is_read_backwards = (backwards != 0) | (mirrored == 0)

        def state(layer: keras.layers.Layer, words: Tensor, mask: Tensor) -> Tensor:
            return layer(self._token_vectors(words), mask=mask, training=training)

        states = [
            state(self.recurrent.forward_layer, tokens, is_read),
            state(self.recurrent.backward_layer, backwards, is_read_backwards),
        ]
        return ops.concatenate(states, axis=1)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"units": self.units, "cell": self.cell}

"""An encoder that reads an item's words and its vector together."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.data.corpus import Corpus
from cdlkeras.errors import require_number
from cdlkeras.layers.dense import DenseEncoder
from cdlkeras.layers.encoder import Encoder
from cdlkeras.layers.registry import saveable
from cdlkeras.layers.sdae import SDAEEncoder
from cdlkeras.layers.word_table import unit_length

_ITEMS_TO_ALIGN = 20_000


@saveable
class JoinedEncoder(Encoder):
    """Encodes `{"bag": [items, vocabulary], "vectors": [items, dimensions]}` as `[items, factors]`.

    It adds the unit-length codes of an `SDAEEncoder` and a `DenseEncoder`.

    Args:
        hidden: The widths of the hidden layers that read the vectors.
        alone: The share of the items that train on only one of the two. Otherwise the words would
            learn the training items by heart, and leave the vectors nothing to learn.
        factors: The length of the output. `CDL` sets it.

    Example:
        >>> content = {"bag": np.ones((2, 99)), "vectors": np.ones((2, 8))}
        >>> tuple(JoinedEncoder(factors=50)(content).shape)
        (2, 50)
    """

    reads = "bag+vectors"

    def __init__(self, hidden: Sequence[int] = (512,), alone: float = 0.5, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_number("alone", alone, zero=True, below=1.0001)
        self.hidden = tuple(hidden)
        self.alone = alone
        self.seed_generator = keras.random.SeedGenerator(0)

    def build(self, input_shape: Any) -> None:
        factors = self._required("factors")
        self.of_words = SDAEEncoder(factors=factors, dtype=self.dtype_policy)
        self.of_vectors = DenseEncoder(self.hidden, factors=factors, dtype=self.dtype_policy)
        self.of_words.build(input_shape["bag"])
        self.of_vectors.build(input_shape["vectors"])

    def initialize(self, corpus: Corpus) -> None:
        """Start each part as if alone, and turn the vectors' code to match the words'.

        Args:
            corpus: The catalogue's statistics.
        """
        self.of_words.initialize(corpus)
        directions = corpus.vector_directions(self._required("factors"))
        mean, std = corpus.vector_moments()
        sample = slice(None, None, 1 + len(corpus.content) // _ITEMS_TO_ALIGN)
        assert corpus.content.vectors is not None
        by_vectors = np.nan_to_num((corpus.content.vectors[sample] - mean) / std) @ directions
        by_words = corpus.tfidf()[sample] @ backend.to_array(self.word_vectors())
        left, _, right = np.linalg.svd(by_vectors.T @ by_words)
        self.of_vectors.linear.kernel.assign(directions @ left @ right)

    def word_vectors(self) -> Tensor:
        """Return the table that a tied decoder shares."""
        return self.of_words.word_vectors()

    def call(self, inputs: dict[str, Any], training: bool = False) -> Tensor:
        """Encode items.

        Args:
            inputs: Their "bag" and their "vectors".
            training: Whether some items are given only one of the two.

        Returns:
            The codes, `[items, factors]`.
        """
        by_words = self.of_words(inputs["bag"], training=training)
        present = ops.any(inputs["vectors"] != 0, axis=1, keepdims=True)
        by_vectors = ops.where(present, self.of_vectors(inputs["vectors"]), 0.0)
        if training and self.alone:
            draws = keras.random.uniform(
                (ops.shape(by_words)[0], 1), dtype="float32", seed=self.seed_generator
            )
            by_words = by_words * ops.cast(draws > self.alone / 2, "float32")
            by_vectors = by_vectors * ops.cast(draws < 1 - self.alone / 2, "float32")
        return unit_length(by_words + by_vectors)

    def compute_output_shape(self, input_shape: Any) -> Any:
        return (input_shape["bag"][0], self.factors)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"hidden": list(self.hidden), "alone": self.alone}
